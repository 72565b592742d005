"""The docstrings of the public names are complete, and their examples run."""

import doctest
import inspect
import re
from functools import cached_property
from importlib import import_module

import numpy as np
import pytest

import offline
import streamfilter as sf

PACKAGES = (
    "streamfilter",
    "streamfilter.engine",
    "streamfilter.local",
    "streamfilter.model.clock",
    "streamfilter.model.document",
    "streamfilter.tables",
    "offline",
)
#: Public too, though no package exports them: what the manual imports, and parts of results.
OTHERS = (
    ("streamfilter.kafka.connection", "Connection"),
    ("streamfilter.kafka.failures", "run"),
    ("streamfilter.kafka.models", "current_models"),
    ("streamfilter.kafka.topics", "App"),
    ("streamfilter.kalman.forecasting", "Interval"),
    ("streamfilter.kalman.results", "Moments"),
    ("streamfilter.model.family", "Parameter"),
    ("offline.estimation.residuals", "ResidualTest"),
)
#: Users receive these, and never call their constructors.
RECEIVED = {"Fit", "PooledFit", "Steps", "Table"}


def members(cls):
    """The public methods and properties, the inherited ones too."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith(("streamfilter.", "offline."))]
    for name in sorted({name for base in ours for name in vars(base) if not name.startswith("_")}):
        member = getattr(cls, name)
        if (
            inspect.isfunction(member)
            or inspect.ismethod(member)
            or isinstance(member, property | cached_property)
        ):
            yield name, member


def public_things():
    exported = [(package, name) for package in PACKAGES for name in import_module(package).__all__]
    for module, name in [*exported, *OTHERS]:
        thing = getattr(import_module(module), name)
        if inspect.isfunction(thing) or inspect.isclass(thing):
            yield module, name, thing
        for member_name, member in members(thing) if inspect.isclass(thing) else ():
            yield module, f"{name}.{member_name}", member


DOCSTRINGS = {
    f"{module}.{name}": (module, thing, thing.__doc__ or "") for module, name, thing in public_things()
}


def arguments(thing):
    if inspect.isclass(thing) and (thing.__name__ in RECEIVED or issubclass(thing, Exception | dict)):
        return []
    if not callable(thing) or getattr(thing, "_is_protocol", False):
        return []
    return [name for name in inspect.signature(thing).parameters if name != "self" and name[0] != "_"]


def test_each_public_name_has_a_docstring_that_names_its_arguments():
    gaps = {}
    for name, (_, thing, text) in DOCSTRINGS.items():
        # Dataclasses and named tuples make up a docstring from their signature.
        if not text or text.startswith(name.rpartition(".")[2] + "("):
            gaps[name] = "no docstring"
        elif missing := [
            each
            for each in arguments(thing)
            if not re.search(rf"`{each}\b|\({each}\)|^ +\**{each}:", text, re.M)
        ]:
            gaps[name] = missing
    assert {"streamfilter.filter", "offline.Fit.summary"} <= DOCSTRINGS.keys()
    assert not gaps, "\n".join(f"{name}: {gap}" for name, gap in gaps.items())


@pytest.mark.parametrize("name", [name for name, (*_, text) in DOCSTRINGS.items() if ">>>" in text])
def test_an_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module, _, text = DOCSTRINGS[name]
    # What the reference takes as imported.
    names = vars(import_module(module)) | {"np": np, "offline": offline, "sf": sf}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, None)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed
