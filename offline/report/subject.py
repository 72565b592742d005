"""What a report is about."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from offline.estimation.result import Estimates
from offline.report.backtest import seasons_of
from streamfilter.kalman.inputs import discrete_system, observations, regressors
from streamfilter.kernels.layout import Array
from streamfilter.model.labels import Labels, value_names
from streamfilter.model.model import Model


@dataclass(frozen=True, eq=False)
class Subject:
    """One series and its model, which has every parameter set.

    y: as fitted, so already logged when `log` says to show it in its own units.
    fit: gives the standard errors and fit statistics.
    times: a label for each row, or a function from any row, past the end too, to its label. By default,
    the pandas index of y.
    """

    name: str
    model: Model
    y: Any
    exog: Any = None
    fit: Estimates | None = None
    times: Callable[[int], Any] | Sequence[Any] | None = None
    value_names: Sequence[str] = ()
    log: bool = False
    exog_names: Sequence[str] = ()

    @cached_property
    def values(self) -> Array:
        return observations(self.y, discrete_system(self.model).dims[1])

    @cached_property
    def inputs(self) -> Array:
        return regressors(self.exog, len(self.values), self.model.exog_dim)

    @cached_property
    def labels(self) -> Labels | None:
        return Labels.of(self.y, len(self.values))

    @property
    def names(self) -> tuple[str, ...]:
        p = self.model.obs_dim
        return tuple(self.value_names) if len(self.value_names) == p else value_names(self.labels, p)

    @property
    def seasons(self) -> tuple[float, ...]:
        return seasons_of(self.fit.model if self.fit else self.model)

    def shown(self, values: Array) -> Array:
        """In the data's own units."""
        with np.errstate(over="ignore"):
            return np.exp(values) if self.log else values
