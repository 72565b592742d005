"""Imports point one way between all files of the source, also those inside functions or for types only."""

from graphlib import CycleError, TopologicalSorter

import grimp
import pytest


def packages_around(module):
    parts = module.split(".")
    return {".".join(parts[:length]) for length in range(1, len(parts) + 1)}


def test_no_file_imports_itself_by_way_of_others():
    graph = grimp.build_graph("streamfilter", "offline", cache_dir=None)
    needs = {}
    for module in graph.modules:
        imported = graph.find_modules_directly_imported_by(module)
        # Importing a file from outside its package first runs that package's `__init__.py`.
        entered = set().union(*map(packages_around, imported)) - packages_around(module)
        needs[module] = imported | entered
    assert "streamfilter.model.model" in needs["streamfilter.kalman.inputs"]
    try:
        TopologicalSorter(needs).prepare()
    except CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))
