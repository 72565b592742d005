"""Daily and weekly seasons that follow the local clock.

The state keeps standard time. While the clocks are k periods ahead, a reading sees the season k periods
on: the season's part of the design is Z Tᵏ. So no period is skipped or repeated when the clocks change.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from streamfilter.kernels.layout import Array
from streamfilter.model.clock.shifts import ClockShifts
from streamfilter.model.families.custom import custom_spec
from streamfilter.model.families.structural import StructuralFamily
from streamfilter.model.family import DerivedFamily, Family, Matrices


def daily_seasons(family: Family, day: float) -> list[str]:
    """The components that repeat after a whole number of days, or a whole number of times a day."""
    if not isinstance(family, StructuralFamily):
        return []
    names = [name for name in family.components if name.startswith("season")]
    ratios = [max(season / day, day / season) for season in family.structure.season]
    return [name for name, ratio in zip(names, ratios, strict=True) if math.isclose(ratio, round(ratio))]


def states_of(family: Family, season: str) -> Array:
    """A mask (m,)."""
    return np.array(
        [name.startswith((f"{season}_", f"{season}[")) or name == season for name in family.state_names]
    )


@lru_cache(maxsize=256)
def shifted_design(family: Family, day: float, shift: int) -> Array:
    """(p, m): the design while the local clock is `shift` periods ahead."""
    matrices = family.build(np.zeros(len(family.parameters)))
    design = matrices.design.copy()
    for season in daily_seasons(family, day):
        own = states_of(family, season)
        design[:, own] = design[:, own] @ np.linalg.matrix_power(matrices.transition[np.ix_(own, own)], shift)
    # A diffuse start would take the rounding error of a zero for information.
    design[abs(design) < 1e-12] = 0.0
    return design


class LocalSeasonsFamily(DerivedFamily):
    """A structural family over periods in which the clocks differ from standard time."""

    def __init__(self, base: StructuralFamily, shifts: ClockShifts) -> None:
        super().__init__(base)
        self.structure, self._starts = base.structure, shifts.starts
        self._seasons = daily_seasons(base, shifts.day)
        self._designs = np.array([shifted_design(base, shifts.day, k) for k in shifts.shifts.tolist()])

    def build(self, values: Array) -> Matrices:
        if len(self._starts) == 1:
            return replace(self.base.build(values), design=self._designs[0])
        return replace(self.base.build(values), design=self._designs, starts=self._starts)

    def components_under(self, design: Array) -> Mapping[str, Array]:
        return {**self.components, **{name: design * states_of(self, name) for name in self._seasons}}

    def spec(self, values: Array) -> dict[str, Any]:
        matrices = self.base.build(values)
        regimes = [
            {"start": start, **custom_spec(replace(matrices, design=design))}
            for start, design in zip(self._starts.tolist(), self._designs, strict=True)
        ]
        return {"kind": "regimes", "regimes": regimes}


def on_local_clock(family: Family, shifts: ClockShifts | None) -> Family:
    """The family under these shifts, whose `starts` count from 0; itself where they change nothing."""
    if shifts is None or not shifts.shifts.any() or not daily_seasons(family, shifts.day):
        return family
    assert isinstance(family, StructuralFamily)
    return LocalSeasonsFamily(family, shifts)
