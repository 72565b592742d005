"""A structural model with unknown dynamics, at many parameter points at once.

A damping, a frequency or a lag coefficient moves only its own small block of the matrices and of the
stationary start. Building a whole model for each point would cost ten times as much as filtering it.
"""

from typing import NamedTuple

import numpy as np

from offline.estimation.sweep import Systems
from streamfilter.kernels.layout import STATE, SYSTEM, Array
from streamfilter.model.families.components import Dynamics
from streamfilter.model.families.structural import StructuralFamily
from streamfilter.model.family import Family
from streamfilter.model.initial import UNIT_ROOT, stationary_cov
from streamfilter.model.model import Model

#: Beyond this a product of two parameters may overflow.
_LARGEST = 1e150


class _Block(NamedTuple):
    """`own` and `shocks` are places among the family's parameters."""

    states: slice
    dynamics: Dynamics
    own: list[int]
    shocks: list[int]


class MovingBlocks:
    """The blocks of `model` that have unknown dynamics."""

    @staticmethod
    def suit(family: Family) -> bool:
        return isinstance(family, StructuralFamily) and family.dims[1] == 1

    def __init__(self, model: Model) -> None:
        assert isinstance(model.family, StructuralFamily)
        self._values, self._unknown, self._dims = model.values, np.isnan(model.values), model.family.dims
        parameters = model.family.parameters
        names, reference, first = [each.name for each in parameters], np.zeros(len(parameters)), 0
        self._blocks = []
        for block in model.family.structure.blocks():
            own = [names.index(each.name) for each in block.parameters]
            if self._unknown[own].any():
                shocks = [names.index(name) for name in block.shocks]
                self._blocks.append(
                    _Block(slice(first, first + len(block.states)), block.dynamics, own, shocks)
                )
                reference[own] = 0.5 / len(own)
            first += len(block.states)
        #: Dynamics that are stable if they can be, and leave no chance zeros; 0 for the other unknowns.
        self.reference = reference[self._unknown]
        self._limits = np.clip([each.range for each in model.parameters], -_LARGEST, _LARGEST).T

    def fill(self, systems: Systems, values: Array) -> Array:
        """Move the blocks of `systems` from `reference` to each row of `values`.

        Marks the rows for which that was possible: the values are valid, and the same states are diffuse.
        """
        low, high = self._limits
        done = np.asarray(((low <= values) & (values <= high)).all(axis=1))
        filled = np.tile(self._values, (len(values), 1))
        filled[:, self._unknown] = np.where(done[:, None], values, self.reference)
        T, W = (SYSTEM.view(systems.rows[:, 0], name, self._dims) for name in "TW")
        P = STATE.view(systems.states, "P", self._dims)
        diffuse = np.asarray(STATE.view(systems.states[0], "A", self._dims).any(axis=0))
        for states, dynamics, own, shocks in self._blocks:
            # Most points of a gradient differ only in their variances.
            distinct: dict[tuple[float, ...], int] = {}
            same = [distinct.setdefault(tuple(each), len(distinct)) for each in filled[:, own].tolist()]
            transition, selection = map(np.array, zip(*map(dynamics, np.array(list(distinct))), strict=True))
            unit_roots = (abs(np.linalg.eigvals(transition)) >= 1 - UNIT_ROOT).sum(axis=1)
            done &= unit_roots[same] == diffuse[states].sum()
            transition, selection = transition[same], selection[same]
            cov = (selection * filled[:, None, shocks]) @ selection.swapaxes(1, 2)
            T[:, states, states], W[:, states, states] = transition, (cov + cov.swapaxes(1, 2)) / 2
            stable = states.start + np.flatnonzero(~diffuse[states])
            places = np.ix_(np.flatnonzero(done), stable, stable)
            P[places] = stationary_cov(T[places], W[places])
        return done
