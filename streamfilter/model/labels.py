"""The pandas index and column names of the data, carried along so that results can be dated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamfilter.errors import InputError
from streamfilter.kernels.layout import Array


@dataclass(frozen=True, eq=False)
class Labels:
    """`index` labels the periods from `first` on."""

    index: Any
    columns: tuple[str, ...]
    first: int
    regressors: tuple[str, ...] = ()

    @staticmethod
    def of(
        y: Any, periods: int, first: int = 0, exog: Any = None, earlier: "Labels | None" = None
    ) -> "Labels | None":
        """The labels of a pandas object with one row per period; for anything else, the `earlier` ones.

        Values are read by position, so labels that show a mix-up are an error.
        """
        regressors = _names(exog, periods)
        if earlier is not None:
            _require_order("y", _names(y, periods), earlier.columns)
            _require_order("exog", regressors, earlier.regressors)
            regressors = regressors or earlier.regressors
        if not hasattr(y, "iloc") or len(y) != periods:
            return earlier
        if hasattr(exog, "iloc") and len(exog) == periods > 1:
            _require_aligned(y.index, exog.index)
        labels = Labels(y.index, _names(y, periods), first, regressors)
        # So few rows do not show their step, but the rows before them do.
        follows = earlier is not None and first == earlier.first + len(earlier.index)
        if earlier and follows and periods < 3 and getattr(y.index, "freq", None) is None:
            joined = earlier.between(earlier.first, first + periods)
            if joined is not None and joined[len(earlier.index) :].equals(y.index):
                return replace(labels, index=joined, first=earlier.first)
        return labels

    def between(self, start: int, stop: int) -> Any:
        """The index of periods start to stop, continued past the data; None if it has no regular step."""
        start, stop = start - self.first, stop - self.first
        if stop <= len(self.index):
            return self.index[start:stop]
        following = self._following(stop - len(self.index))
        if following is None:
            return None
        return self.index.append(following)[start:].rename(self.index.name)

    def _following(self, count: int) -> Any:
        import pandas as pd

        index = self.index
        if len(index) == 0:
            return None
        if isinstance(index, pd.PeriodIndex):
            steps = set(np.diff(index.asi8).tolist()) or {index.freq.n}
            stride = steps.pop() // index.freq.n if len(steps) == 1 else 0
            return index[-1:].repeat(count) + stride * np.arange(1, count + 1) if stride else None
        if isinstance(index, pd.DatetimeIndex):
            step = index.freq or pd.DatetimeIndex(index, freq="infer").freq
            return step and pd.date_range(index[-1], periods=count + 1, freq=step)[1:]
        if index.dtype.kind in "iu":
            steps = set(index[1:] - index[:-1]) or {1}
            if len(steps) == 1 and (step := int(steps.pop())):
                last = int(index[-1])
                return pd.RangeIndex(last + step, last + step * (count + 1), step)
        return None


def _names(data: Any, periods: int) -> tuple[str, ...]:
    """The names of a table's columns. A pandas Series is one column, or else one row."""
    if not hasattr(data, "iloc"):
        return ()
    if data.ndim == 1 and len(data) == periods:
        return ("y" if data.name is None else str(data.name),)
    return tuple(str(name) for name in (data.columns if data.ndim == 2 else data.index))


def _require_order(name: str, columns: tuple[str, ...], earlier: tuple[str, ...]) -> None:
    if columns != earlier and sorted(columns) == sorted(earlier):
        raise InputError(f"{name} has the columns {list(columns)}; keep the earlier order, {list(earlier)}")


def _require_aligned(index: Any, other: Any) -> None:
    """An index that only counts rows from 0 says nothing."""
    import pandas as pd

    counting = pd.RangeIndex(len(index))
    if not (index.equals(other) or counting.equals(index) or counting.equals(other)):
        raise InputError(
            "y and exog have different indices; align them, or pass exog.to_numpy() to pair rows by position"
        )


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
