"""What the smoothers return."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from streamfilter.errors import InputError
from streamfilter.kalman.forecasting import Interval, interval_width
from streamfilter.kernels.layout import Array
from streamfilter.model.labels import Labels, frame, value_names


class Band(NamedTuple):
    """A `mean` and a `std`, each (n, p). The `std` is infinite where the data say nothing."""

    mean: Array
    std: Array

    def interval(self, level: float = 0.95) -> Interval:
        """The `lower` and `upper` bounds, each (n, p), that hold the quantity with probability `level`."""
        half = interval_width(level) * self.std
        return Interval(self.mean - half, self.mean + half)


@dataclass(frozen=True, eq=False, repr=False)
class Smoothed:
    """Each of the n rows after the presample, given all the data.

    Attributes:
        mean: (n, m), of the state.
        std: (n, m); infinite for a state that the data do not determine.
        shocks: (n, r): the mean of the shock that moved the state into each period.
        signal: y without its noise.
        filled: y where it was seen; elsewhere its estimate, with the noise in `std`.
        components: By name, those that the model has, such as "level", "season" and "regression".
        state_names: A name for each state.
        first_period: The period of the first row, counted from 0.
        labels: The pandas index and column names of the data, if they had any.
    """

    mean: Array
    std: Array
    shocks: Array
    signal: Band
    filled: Band
    components: Mapping[str, Band]
    state_names: tuple[str, ...]
    first_period: int
    labels: Labels | None
    _covs: tuple[Array, Array] | None

    def _kept(self) -> tuple[Array, Array]:
        if self._covs is None:
            raise InputError("the covariances were not kept; smooth with keep_cov=True")
        return self._covs

    @property
    def cov(self) -> Array:
        """(n, m, m), of the state. An `InputError` without `keep_cov`."""
        return self._kept()[0]

    @property
    def shock_cov(self) -> Array:
        """(n, r, r), of the shocks. An `InputError` without `keep_cov`."""
        return self._kept()[1]

    def interval(self, level: float = 0.95) -> Interval:
        """The `lower` and `upper` bounds, each (n, m), that hold a state with probability `level`."""
        return Band(self.mean, self.std).interval(level)

    def to_frame(self, level: float = 0.95) -> Any:
        """A pandas table under the data's index: filled values, signal and components, bounded at `level`.

        A model without named components gives its states instead.
        """
        values = value_names(self.labels, self.signal.mean.shape[1])
        parts = {"signal": self.signal, **self.components}
        bands = [(values, self.filled)]
        bands += [
            (tuple(part if len(values) == 1 else f"{value}_{part}" for value in values), band)
            for part, band in parts.items()
        ]
        if not self.components.keys() - {"regression"}:
            bands.append((self.state_names, Band(self.mean, self.std)))
        columns: dict[str, Array] = {}
        for names, band in reversed(bands):
            lower, upper = band.interval(level)
            own: dict[str, Array] = {}
            for i, name in enumerate(names):
                # Data named like a component, such as "level", must not take its column.
                while name in columns:
                    name += "_filled" if band is self.filled else "_"
                own |= {name: band.mean[:, i], f"{name}_lower": lower[:, i], f"{name}_upper": upper[:, i]}
            columns = own | columns
        return frame(self.labels, self.first_period, columns)

    def __repr__(self) -> str:
        periods, states = self.mean.shape
        return f"Smoothed(periods={periods}, states={states}, components={list(self.components)})"


@dataclass(frozen=True, eq=False, repr=False)
class Draws:
    """Whole paths given the data: `states` (draws, n, m) and the `shocks` (draws, n, r) that led to them.

    `state_names`, `first_period` and `labels` are as in `Smoothed`. `signal` (draws, n, p) is y without its
    noise. It may be known where its states are not: what the data never determine is NaN.
    """

    states: Array
    shocks: Array
    state_names: tuple[str, ...]
    first_period: int
    labels: Labels | None
    signal: Array | None = None

    def to_frame(self, state: str | int = 0) -> Any:
        """A pandas table of one `state`, by name or number, under the data's index: a column per draw."""
        names = self.state_names
        if state not in (*names, *range(len(names))):
            raise InputError(f"the model has no state {state!r}; it has: {', '.join(names)}")
        paths = self.states[:, :, names.index(state) if isinstance(state, str) else state]
        return frame(self.labels, self.first_period, {f"draw{i}": path for i, path in enumerate(paths)})

    def __repr__(self) -> str:
        return "Draws(draws={}, periods={}, states={})".format(*self.states.shape)
