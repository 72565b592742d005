"""What a report is about."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from offline.estimation.result import Estimates
from offline.estimation.series import seasons_of
from streamfilter.kalman.data import Data, on_local_dates, read_data
from streamfilter.kalman.inputs import discrete_system
from streamfilter.kernels.layout import Array
from streamfilter.model.labels import Labels, value_names
from streamfilter.model.model import Model
from streamfilter.model.transforms import in_data_units, transform_named


@dataclass(frozen=True, eq=False)
class Subject:
    """One series of a report.

    Args:
        name: The series' id.
        model: A discrete model with every parameter set.
        y: (n, p), as fitted.
        exog: (n, k) regressors.
        fit: Gives the standard errors and the fit's statistics.
        times: A label for each row, or a function from any row, past the end too, to its label.
            By default the pandas index of y.
        value_names: A name for each value; by default the pandas columns of y.
        log: Whether y holds logarithms, to be shown in the data's own units; "log1p" for those of 1 + y.
        exog_names: A name for each regressor, unless `exog` has named columns.
        control: (n, q) known inputs to the state.
        adaptive: Whether the intervals follow the scale and tails that a stream would learn.
    """

    name: str
    model: Model
    y: Any
    exog: Any = None
    fit: Estimates | None = None
    times: Callable[[int], Any] | Sequence[Any] | None = None
    value_names: Sequence[str] = ()
    log: bool | str = False
    exog_names: Sequence[str] = ()
    control: Any = None
    adaptive: bool = False

    @cached_property
    def _data(self) -> Data:
        discrete_system(self.model)
        return read_data(self.model, self.y, self.exog, self.control)

    @cached_property
    def dated_model(self) -> Model:
        """`model` for `values` and the forecasts after them, across any change of the clocks."""
        return on_local_dates(self.model, self.labels, 0, 2 * len(self.values), 0)

    @property
    def _row_times(self) -> Any:
        """`times` belong to the rows given, so they hold only where those are the periods."""
        return self.times if self._data.rows is None else None

    @cached_property
    def values(self) -> Array:
        """`y` as an array with a row for each period."""
        return self._data.y

    @cached_property
    def inputs(self) -> Array:
        """`exog` and then `control`, likewise."""
        return self._data.exog

    @cached_property
    def labels(self) -> Labels | None:
        """The pandas index and column names of `y`, if it has any."""
        return self._data.labels

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each observed value."""
        p = self.model.obs_dim
        return tuple(self.value_names) if len(self.value_names) == p else value_names(self.labels, p)

    @property
    def seasons(self) -> tuple[float, ...]:
        """The lengths of a built-in model's seasons."""
        return seasons_of(self.fit.model if self.fit else self.model)

    def shown(self, values: Array) -> Array:
        """`values` in the data's own units."""
        return in_data_units(values, transform_named(self.log))
