"""Models that take turns on a schedule."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, cast

import numpy as np

from streamfilter.errors import InputError
from streamfilter.kernels.layout import Array
from streamfilter.model.arrays import padded, whole_number
from streamfilter.model.family import AXES, DerivedFamily, Family, Matrices
from streamfilter.model.model import Model
from streamfilter.model.system import varying_length


class RegimeFamily(DerivedFamily):
    def __init__(self, starts: Sequence[int], families: Sequence[Family]) -> None:
        super().__init__(families[0])
        self.starts, self.families = tuple(starts), tuple(families)
        for number, family in enumerate(families):
            if family.dims != self.dims:
                raise InputError(
                    f"regime {number} has (states, values, regressors) = {family.dims}; "
                    f"it needs those of the first, {self.dims}"
                )
            if family.controls != self.controls:
                raise InputError(f"regime {number} needs as many inputs as the first, {self.controls}")
            if family.continuous:
                raise InputError(f"regime {number} is continuous; regimes count whole periods")
        self.parameters = tuple(
            replace(
                parameter, name=f"regime{number}.{parameter.name}", group=f"regime{number}.{parameter.group}"
            )
            for number, family in enumerate(families)
            for parameter in family.parameters
        )

    def split(self, values: Array) -> list[tuple[Family, Array]]:
        stops = np.cumsum([len(family.parameters) for family in self.families])
        return list(zip(self.families, np.split(values, stops[:-1]), strict=True))

    def build(self, values: Array) -> Matrices:
        each = [family.build(own) for family, own in self.split(values)]
        for number, matrices in enumerate(each):
            if varying_length(matrices) is not None:
                raise InputError(
                    f"regime {number} varies over time itself; give each regime constant matrices"
                )
            if not np.array_equal(np.asarray(matrices.exog_states), np.asarray(each[0].exog_states)):
                raise InputError(
                    f"regime {number} keeps its regression coefficients in other states than the first"
                )
        stacks: dict[str, Any] = {
            name: padded([getattr(matrices, name) for matrices in each]) for name in AXES
        }
        return replace(each[0], **stacks, starts=np.array(self.starts))

    def spec(self, values: Array) -> dict[str, Any]:
        pairs = zip(self.starts, self.split(values), strict=True)
        regimes = [{"start": start} | family.spec(own) for start, (family, own) in pairs]
        return {"kind": "regimes", "regimes": regimes}


class Regimes(Model):
    """Models that take turns. The matrix attributes have one leading entry per regime.

    Args:
        regimes: Pairs of a first period, rising from 0, and the model that applies from then on,
            the transition into that period included. The first model gives the start. Parameters
            are named `regime0.obs_var` and so on.

    Raises:
        InputError: The models differ in size, are continuous or vary over time.
    """

    def __init__(self, regimes: Sequence[tuple[int, Model]]) -> None:
        try:
            starts, models = zip(*regimes, strict=True)
        except (TypeError, ValueError):
            raise InputError("Regimes takes a list of (first period, model) pairs") from None
        if not all(isinstance(model, Model) for model in models):
            raise InputError("Regimes takes a list of (first period, model) pairs")
        firsts = [whole_number(start, "a regime's first period", 0, 2**62) for start in starts]
        if firsts[0] != 0 or any(later <= earlier for earlier, later in pairwise(firsts)):
            raise InputError(f"regimes must start at period 0 and in rising order, not at {firsts}")
        family = RegimeFamily(firsts, [model.family for model in models])
        self._set(family, np.concatenate([model.values for model in models]))
        if not self.param_names:
            _ = self.matrices

    @property
    def regimes(self) -> list[tuple[int, Model]]:
        """The pairs of a first period and its model."""
        family = cast(RegimeFamily, self.family)
        return [
            (start, Model.of(*part))
            for start, part in zip(family.starts, family.split(self.values), strict=True)
        ]
