"""A quick way to the packed matrices of a fleet's models, which differ only in their variances."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamfilter.engine.decode.readings import Index
from streamfilter.model.families.structural import StructuralFamily, Structure
from streamfilter.model.model import Model
from streamfilter.model.system import System

_LARGEST = 1e300  # above this, packing itself must decide whether the matrices overflow


class _Stencil(NamedTuple):
    """Entry `entries[i]` of the system's row is parameter `parameters[i]`, and the rest never changes."""

    system: System
    entries: Index
    parameters: Index


@lru_cache(maxsize=64)
def _stencil(structure: Structure) -> _Stencil | None:
    """Found by packing two sets of distinct variances. None where they do more than fill in entries."""
    family = StructuralFamily(structure)
    if any(parameter.kind != "variance" for parameter in family.parameters):
        return None
    probes = [np.pi * scale * np.arange(1, len(family.parameters) + 1) ** 0.5 for scale in (1.0, 0.1)]
    first, second = (Model.of(family, probe).system for probe in probes)
    entries, parameters = np.nonzero(first.rows[0, :, None] == probes[0])
    stencil = _Stencil(first, entries, parameters)
    exact = np.array_equal(_fill(stencil, probes[1]).rows, second.rows)
    return stencil if exact and np.array_equal(first.initial, second.initial) else None


def _fill(stencil: _Stencil, values: np.ndarray) -> System:
    rows = stencil.system.rows.copy()
    rows[0, stencil.entries] = values[stencil.parameters]
    return replace(stencil.system, rows=rows)


def system_of(model: Model) -> System:
    """`model.system` to the last bit, in a tenth of the time for most built-in models."""
    family = model.family
    stencil = _stencil(family.structure) if isinstance(family, StructuralFamily) else None
    if stencil and all(0 <= value < _LARGEST for value in model.values.tolist()):
        return _fill(stencil, model.values)
    return model.system
