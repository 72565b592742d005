"""The dates and column names of the data, carried along so that new data follow on and results are dated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamfilter.errors import InputError
from streamfilter.kernels.layout import Array
from streamfilter.model.dates import Grid, Ints, Kind


class Names(NamedTuple):
    """Of the observed values, the regressors and the inputs. Each is empty where they have none."""

    y: tuple[str, ...] = ()
    exog: tuple[str, ...] = ()
    control: tuple[str, ...] = ()


class Calendar(NamedTuple):
    """The dates that have been seen, as `keys` in time order, and the `periods` that they stand for."""

    kind: Kind
    keys: Ints
    periods: Ints
    grid: Grid | None
    settled: bool  # enough dates have shown the grid that later ones cannot change it

    def keys_of(self, periods: Ints) -> Ints | None:
        """Those that were seen and, for the other periods, the grid's."""
        places = np.searchsorted(self.periods, periods).clip(max=len(self.keys) - 1)
        keys: Ints = self.keys[places]
        if (unseen := self.periods[places] != periods).any():
            if self.grid is None:
                return None
            keys[unseen] = self.grid.keys(int(self.keys[-1]), periods[unseen] - self.periods[-1])
        return keys


@dataclass(frozen=True, eq=False)
class Labels:
    """`index` labels the periods from `first` on. It is None where only `calendar` can, or nothing."""

    index: Any
    columns: tuple[str, ...]
    first: int
    regressors: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    calendar: Calendar | None = None
    title: Any = None  # the name of the index

    @property
    def zoned(self) -> Calendar | None:
        """The calendar, if its dates carry a time zone."""
        calendar = self.calendar
        return calendar if calendar and calendar.kind.name == "date" and calendar.kind.detail else None

    @property
    def names(self) -> Names:
        return Names(self.columns, self.regressors, self.inputs)

    def between(self, start: int, stop: int) -> Any:
        """The index of periods start to stop, continued past the data; None if it has no regular step."""
        index = self.index
        if index is not None and self.first <= start and stop <= self.first + len(index):
            return index[start - self.first : stop - self.first]
        if self.calendar is None:
            following = None if index is None else _following(index, stop - self.first - len(index))
            if following is None:
                return None
            return index.append(following)[start - self.first :].rename(index.name)
        keys = self.calendar.keys_of(np.arange(start, stop))
        if keys is None:
            return None
        dates = self.calendar.kind.to_index(keys).rename(self.title)
        if hasattr(dates, "as_unit") and hasattr(index, "unit"):
            dates = type(dates)(dates.as_unit(index.unit), freq=index.freq and "infer")
        return dates


def _following(index: Any, count: int) -> Any:
    """Row numbers go on by their stride."""
    import pandas as pd

    if len(index) and index.dtype.kind in "iu":
        steps = set(np.diff(index.to_numpy(np.int64)).tolist()) or {1}
        if len(steps) == 1 and (step := steps.pop()):
            last = int(index[-1])
            return pd.RangeIndex(last + step, last + step * (count + 1), step)
    return None


def value_names(labels: Labels | None, count: int) -> tuple[str, ...]:
    if labels is not None and len(labels.columns) == count:
        return labels.columns
    return ("y",) if count == 1 else tuple(f"y{i}" for i in range(count))


def frame_by_value(labels: Labels | None, first: int, parts: Mapping[str, Array]) -> Any:
    """A `frame` of (n, p) arrays. With several values, each column's name starts with its value's."""
    names = value_names(labels, next(iter(parts.values())).shape[1])
    columns = {
        part if len(names) == 1 else f"{name}_{part}": array[:, i]
        for i, name in enumerate(names)
        for part, array in parts.items()
    }
    return frame(labels, first, columns)


def frame(labels: Labels | None, first: int, columns: Mapping[str, Array | Sequence[Any]]) -> Any:
    """A pandas table of periods from `first` on: dated where the data were, else numbered."""
    try:
        import pandas as pd
    except ImportError:
        raise InputError("tables need pandas; install it with `pip install pandas`") from None
    stop = first + len(next(iter(columns.values())))
    index = None if labels is None else labels.between(first, stop)
    return pd.DataFrame(
        dict(columns), index=pd.RangeIndex(first, stop, name="period") if index is None else index
    )
