"""The data of a call as arrays with a row for each period. Every function that takes data reads it here.

Dates say which period a row is, and names which value, regressor or input a column is.
"""

import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streamfilter.errors import InputError, LabelWarning
from streamfilter.kernels.layout import Array
from streamfilter.model.arrays import is_ragged, numbers, padded, whole_number
from streamfilter.model.containers import Table, as_table, has_labels
from streamfilter.model.dates import Dates, Ints
from streamfilter.model.family import Family
from streamfilter.model.labels import Calendar, Labels, Names
from streamfilter.model.model import Model, names_of
from streamfilter.model.placing import Placed, in_given_order, place

_PLAIN = frozenset({float, np.float64, int, type(None)})
_OWN_FRAMES = ("streamfilter", "offline", "functools")  # a cached property is called through the last
_BY_POSITION = "Plain arrays, as from .to_numpy(), go by position."


class Rows(NamedTuple):
    """`periods` (n,) places each row that was given, or is negative. `index` is None without pandas."""

    periods: Ints
    index: Any
    dates: Dates


class Data(NamedTuple):
    """y (periods, p) and exog (periods, k), inputs last. `rows` is None where they are the rows given."""

    y: Array
    exog: Array
    labels: Labels | None = None
    rows: Rows | None = None
    notes: Sequence[str] = ()

    def presample(self, count: Any) -> int:
        """How many periods the `count` earliest rows take up."""
        if self.rows is None:
            return whole_number(count, "presample", 0, len(self.y))
        periods = np.sort(self.rows.periods)
        count = whole_number(count, "presample", 0, len(periods))
        return max(int(periods[count - 1]) + 1, 0) if count else 0

    def _shown(self, presample: int) -> Ints:
        assert self.rows is not None
        return np.sort(np.argsort(self.rows.periods, kind="stable")[presample:])

    def given(self, array: Array, presample: int = 0, fill: float = np.nan, axis: int = 0) -> Array:
        """From an entry for each period, one for each row after the presample; `fill` for one left out."""
        if self.rows is None:
            return array[(slice(None),) * axis + (slice(presample, None),)]
        periods, array = self.rows.periods[self._shown(presample)], array.swapaxes(0, axis)
        result = np.full((len(periods), *array.shape[1:]), fill, array.dtype)
        result[periods >= 0] = array[periods[periods >= 0]]
        return result.swapaxes(0, axis)

    def time_order(self, presample: int = 0) -> Ints:
        """The places, among what `given` gives, of the rows that were taken, from the earliest on."""
        assert self.rows is not None
        periods = self.rows.periods[self._shown(presample)]
        return np.argsort(periods)[(periods < 0).sum() :]

    def given_labels(self, first: int, presample: int = 0) -> Labels | None:
        """The labels of what `given` gives, as if its rows were the periods from `first` on."""
        if self.rows is None or self.labels is None:
            return self.labels
        shown, (_, index, dates) = self._shown(presample), self.rows
        if index is not None:
            return replace(self.labels, index=index[shown], first=first, calendar=None)
        calendar = Calendar(dates.kind, dates.keys[shown], first + np.arange(len(shown)), None, False)
        return replace(self.labels, index=None, first=first, calendar=calendar if len(shown) else None)

    def spread(self, array: Array) -> Array:
        """From an entry for each row given, one for each period, with NaN in the gaps."""
        return array if self.rows is None else _spread(array, self.rows.periods)

    @property
    def given_count(self) -> int:
        return len(self.y if self.rows is None else self.rows.periods)


def _spread(array: Array, periods: Ints) -> Array:
    result = np.full((periods.max(initial=-1) + 1, *array.shape[1:]), np.nan)
    result[periods[periods >= 0]] = array[periods >= 0]
    return result


def observations(y: Any, p: int) -> Array:
    """(n, p). A flat `y` is n periods when p is 1, else one period. Short rows end in missing values."""
    if type(y) is np.ndarray and y.dtype == np.float64 and y.flags.carray:
        array = y
    else:
        try:
            array = numbers(y, "y")
        except InputError:
            if not is_ragged(y):
                raise
            array = padded([numbers(row, "y").ravel() for row in y], np.nan)
    if array.ndim < 2 and (p == 1 or array.size in (0, p)):
        return array.reshape(-1, p)
    if array.ndim != 2 or array.shape[1] != p:
        raise InputError(f"y has shape {array.shape}; the model needs (periods, {p}), with time first")
    return array


def regressors(exog: Any, n: int, k: int, name: str = "exog") -> Array:
    """(n, k), of "exog" or "control"."""
    if exog is None and not (k and n):
        return np.empty((n, k))
    what = "regressors" if name == "exog" else "inputs"
    if exog is None:
        raise InputError(f"the model has {k} {what}; pass {name} with shape ({n}, {k})")
    array = numbers(exog, name)
    if array.ndim < 2 and array.size == n * k and 1 in (n, k):
        return array.reshape(n, k)
    if array.shape != (n, k):
        need = f"it needs ({n}, {k}): a row per period" if k else f"the model has no {what}"
        raise InputError(f"{name} has shape {array.shape}; {need}")
    return array


def warn(notes: Sequence[str]) -> None:
    """At the line of the caller's own code."""
    if notes:
        frame, level = sys._getframe(), 1
        while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _OWN_FRAMES:
            frame, level = frame.f_back, level + 1
        text = "; ".join(notes)
        warnings.warn(f"Labels: {text}. {_BY_POSITION}", LabelWarning, level)


def _are_names(names: tuple[str, ...]) -> bool:
    """pandas numbers the columns that have no name, and polars and model documents nearly so."""
    numbered = (("", 0), ("column_", 0), ("x", 1), ("u", 1))
    return len(set(names)) == len(names) and all(
        names != tuple(f"{stem}{i + first}" for i in range(len(names))) for stem, first in numbered
    )


def _by_name(table: Table, name: str, known: tuple[str, ...], strict: bool, notes: list[str]) -> Table:
    """The columns in the order `known`. With `strict`, names that show a mix-up are an error."""
    given = table.names
    if not known or not given or given == known:
        return table
    if len(set(known)) == len(known) and all(given.count(each) == 1 for each in known):
        if given[: len(known)] != known and len(given) == len(known):
            notes.append(f"the columns of {name} are taken by name, as {list(known)}")
        return table.select(known)
    shared = not set(given).isdisjoint(known)
    if _are_names(known) and _are_names(given) and (shared or (strict and name != "y")):
        moved = any(each in known and given.index(each) != known.index(each) for each in given)
        if shared and (strict or moved) and name != "y":
            raise InputError(f"{name} has the columns {list(given)}; it needs {list(known)}, or no names")
        notes.append(f"{name} has the columns {list(given)}, which are taken for {list(known)} in that order")
    return table


def _look_up(keys: Ints, wanted: Ints) -> Ints:
    """Where each of `wanted` first is among `keys`, or -1."""
    distinct, firsts = np.unique(keys, return_index=True)
    places = np.searchsorted(distinct, wanted).clip(max=len(distinct) - 1)
    return np.where(distinct[places] == wanted, firsts[places], -1)


def _counts_rows(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


class _Reader:
    """Reads y, and then the columns that go with its rows."""

    def __init__(self, y: Table, values: Array, family: Family | None, period: int, past: Calendar | None):
        self.y, self.n, self.period, self.past = y, len(values), period, past
        placed = Placed(None, None, [])
        if y.dates is not None:
            placed = place(y.dates, values, period, past, y.index is not None)
            meaning = family.rows_are if family and (placed.rows is not None or placed.notes) else "periods"
            if meaning != "periods":
                note = "the matrices vary over time, so each row is taken as their next period, not by date"
                changes = meaning == "entries" and placed.rows is not None
                placed = in_given_order(y.dates, period, [note] * changes)
        self.rows, self.calendar, self.notes = placed
        self.values = values if self.rows is None else _spread(values, self.rows)

    def _after_state(self, table: Table, name: str) -> Ints | None:
        """For rows without dates of their own, such as a forecast's: those of the periods to come."""
        dates, past, count = table.dates, self.past, len(table.dates.keys) if table.dates else 0
        if dates is None:
            return None
        wanted = None
        if past is not None and past.kind.goes_with(dates.kind):
            wanted = past.keys_of(self.period + np.arange(self.n))
        # Readings without dates keep the regressors that they were given beside.
        paired = count == self.n and not np.isnan(self.values).all()
        if wanted is None or past is None or past.grid is None:
            backwards = count == self.n > 1 and not paired and (np.diff(dates.keys) < 0).all()
            return np.arange(count)[::-1] if backwards else None
        order = np.argsort(dates.keys)
        steps = past.grid.steps(int(past.keys[-1]), dates.keys[order])
        if steps is None:
            found = _look_up(dates.keys, wanted)
        else:
            found = _look_up(steps + past.periods[-1], self.period + np.arange(self.n))
            found = np.where(found < 0, -1, order[found])
        if (found >= 0).all() and not (paired and (np.diff(found) < 0).any()):
            return found
        if count != self.n:
            raise InputError(
                f"{name} lacks dates of the {self.n} period(s) after the state; give a row for each"
            )
        self.notes.append(f"{name} is not dated as the periods after the state, but is taken for them")
        return None

    def _beside_y(self, table: Table, name: str) -> Ints | None:
        """For each row of y, the row of `table` with its label. None to pair them by position."""
        y, found = self.y, None
        if y.dates is not None and table.dates is not None and y.dates.kind.goes_with(table.dates.kind):
            if np.array_equal(y.dates.keys, table.dates.keys):
                return None
            found = _look_up(table.dates.keys, y.dates.keys)
        elif (
            y.index is None
            or table.index is None
            or y.index.equals(table.index)
            or (len(table.index) == self.n and (_counts_rows(y.index) or _counts_rows(table.index)))
        ):
            return None
        elif table.index.is_unique:
            found = table.index.get_indexer(y.index)
        if found is not None and ((found >= 0) | np.isnan(self._as_given()).all(axis=1)).all():
            return found
        if self.n == 1:
            self.notes += [f"{name} has another date than y, but is taken for it"] * bool(
                y.dates and table.dates
            )
            return None
        raise InputError(
            f"y and {name} have different indices; align them, or pass {name}.to_numpy() to pair rows by "
            "position"
        )

    def _as_given(self) -> Array:
        return (
            self.values
            if self.rows is None
            else np.vstack([self.values, self.values[:1] * np.nan])[self.rows]
        )

    def columns(self, table: Table, name: str, width: int) -> Array:
        """(periods, width)."""
        labelled = self.y.dates is not None or (self.y.index is not None and not _counts_rows(self.y.index))
        found = self._beside_y(table, name) if labelled else self._after_state(table, name)
        if found is None:
            array = regressors(table.array(name), self.n, width, name)
            return array if self.rows is None else _spread(array, self.rows)
        whole = regressors(table.array(name), len(table.values), width, name)
        if len(whole) == self.n and not np.array_equal(found, np.arange(self.n)):
            self.notes.append(f"the rows of {name} are taken by their labels")
        whole = np.vstack([whole, np.full((1, width), np.nan)])
        if self.rows is None:
            return np.asarray(whole[found])
        array = _spread(whole[found], self.rows)
        gaps = np.setdiff1d(np.arange(len(array)), self.rows)
        keys = (
            self.calendar.keys_of(self.period + gaps) if self.calendar and len(whole) > self.n + 1 else None
        )
        if keys is not None and table.dates is not None:
            array[gaps] = whole[_look_up(table.dates.keys, keys)]
        return array

    def labels(self, names: Names, earlier: Labels | None) -> Labels | None:
        y, first = self.y, self.period
        if (y.index is None and y.dates is None) or (earlier and not self.n):
            if earlier is None:
                return Labels(None, names.y, first, names.exog, names.control) if any(names) else None
            return replace(earlier, columns=names.y, regressors=names.exog, inputs=names.control)
        index = y.index if self.rows is None else None
        # So few row numbers do not show their stride, but those before them do.
        if earlier and earlier.index is not None and y.dates is None and 0 < self.n < 3:
            joined = earlier.between(earlier.first, first + self.n) if earlier.calendar is None else None
            if joined is not None and joined[first - earlier.first :].equals(index):
                index, first = joined, earlier.first
        return Labels(index, names.y, first, names.exog, names.control, self.calendar, y.title)


def _with_inputs(y: Array, exog: Array, count: int, ahead: bool) -> Array:
    """Inputs are 0 in a period that has neither them nor a reading."""
    inputs = exog[:, -count:]
    missing = np.isnan(inputs)
    if missing.any():
        if ahead or (missing.any(axis=1) & ~np.isnan(y).all(axis=1)).any():
            where = "a period to come" if ahead else "a period that has a reading"
            raise InputError(f"control is missing in {where}; give every input, and 0 for none")
        inputs[missing] = 0.0
    return exog


def _is_plain(data: Any) -> bool:
    return type(data) in _PLAIN or not has_labels(data)


def read_values(y: Any, p: int, period: int = 0, earlier: Labels | None = None) -> Data:
    """The data of something that is no `Model`."""
    return _read(y, None, None, (p, 0, 0), None, period, earlier, None)


def _read(
    y: Any,
    exog: Any,
    control: Any,
    widths: tuple[int, int, int],
    family: Family | None,
    period: int,
    earlier: Labels | None,
    fitted: Names | None,
) -> Data:
    notes: list[str] = []
    tables, names = [], []
    for i, (name, given) in enumerate(zip(Names._fields, (y, exog, control), strict=True)):
        seen = earlier.names[i] if earlier else ()
        known = seen or (fitted[i] if fitted else ())
        known = known if len(known) == widths[i] else ()
        tables.append(table := _by_name(as_table(given, widths[i]), name, known, bool(seen), notes))
        if name == "y":
            names.append(table.names or (seen if table.index is None else ("y",)))
        else:
            names.append(table.names if table.names and (_are_names(table.names) or not known) else known)
    values = observations(tables[0].array("y"), widths[0])
    if tables[0].index is not None and len(tables[0].index) != len(values):
        tables[0] = Table(values)
    reader = _Reader(tables[0], values, family, period, earlier.calendar if earlier else None)
    columns = reader.columns(tables[1], "exog", widths[1])
    if widths[2] or control is not None:
        columns = np.hstack([columns, reader.columns(tables[2], "control", widths[2])])
    rows = None
    if reader.rows is not None and tables[0].dates is not None:
        rows = Rows(reader.rows, tables[0].index, tables[0].dates)
    warn(notes := notes + reader.notes)
    return Data(reader.values, columns, reader.labels(Names(*names), earlier), rows, notes)


def on_local_dates(model: Model, labels: Labels | None, first: int, count: int, start: int) -> Model:
    """`model` in `count` periods from `first`, numbered from `start`: its daily seasons follow the clocks."""
    if labels is None or (calendar := labels.zoned) is None:
        return model
    from streamfilter.model.clock_changes import across_changes  # Other data need not load the clock.

    family = across_changes(model.family, calendar, first, count, start)
    if family is model.family:
        return model
    warn(["the clocks change, and daily seasons move with them (dates in UTC keep to fixed periods)"])
    return Model.of(family, model.values)


def read_data(
    model: Model,
    y: Any,
    exog: Any,
    control: Any = None,
    period: int = 0,
    earlier: Labels | None = None,
    ahead: bool = False,
) -> Data:
    """The data from `period` on, after a state with the labels `earlier`; `ahead` for a forecast's.

    Without `control`, the inputs may be the last columns of a plain `exog`, as they are in the result.
    """
    family = model.family
    (_, p, k), q = family.dims, family.controls
    if not q and control is None and _is_plain(y) and _is_plain(exog):
        values = observations(y, p)
        return Data(values, regressors(exog, len(values), k), earlier)
    if q and control is None and type(exog) is np.ndarray and exog.shape[1:] == (k,):
        exog, control = exog[:, : k - q], exog[:, k - q :]
    if any(map(has_labels, (y, exog, control))):
        data = _read(y, exog, control, (p, k - q, q), family, period, earlier, names_of(model))
    else:
        n = len(values := observations(y, p))
        data = Data(
            values, np.hstack([regressors(exog, n, k - q), regressors(control, n, q, "control")]), earlier
        )
    if q:
        _with_inputs(data.y, data.exog, q, ahead)
    return data
