"""The pandas index and column names of the data, carried along so that results can be dated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from streamfilter.errors import InputError
from streamfilter.kernels.layout import Array


@dataclass(frozen=True, eq=False)
class Labels:
    """`index` labels the periods from `first` on."""

    index: Any
    columns: tuple[str, ...]
    first: int

    @staticmethod
    def of(y: Any, periods: int, first: int = 0) -> "Labels | None":
        """The labels of a pandas object with one row per period; None for anything else."""
        if not hasattr(y, "iloc") or len(y) != periods:
            return None
        names = y.columns if y.ndim == 2 else ["y" if y.name is None else y.name]
        return Labels(y.index, tuple(str(name) for name in names), first)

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
            return pd.period_range(index[-1] + 1, periods=count)
        if isinstance(index, pd.DatetimeIndex):
            step = index.freq or pd.DatetimeIndex(index, freq="infer").freq
            return step and pd.date_range(index[-1], periods=count + 1, freq=step)[1:]
        if index.dtype.kind in "iu":
            steps = set(index[1:] - index[:-1]) or {1}
            if len(steps) == 1 and (step := int(steps.pop())):
                return pd.RangeIndex(index[-1] + step, index[-1] + step * (count + 1), step)
        return None


def value_names(labels: Labels | None, count: int) -> tuple[str, ...]:
    if labels is not None and len(labels.columns) == count:
        return labels.columns
    return ("y",) if count == 1 else tuple(f"y{i}" for i in range(count))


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
