"""Readings that are still to be combined, or turned into a counter's increases.

They are Readings whose `y` is in the data's units, and has p + 1 more columns. So they can be picked and
sorted like any others. The columns are: p values | what float64 has cut off each | the moment.
"""

from typing import Any

import numpy as np

from streamfilter.engine.decode.values import invalid
from streamfilter.engine.layout import HUGE, Floats, Ints
from streamfilter.engine.outcome import NUMERICAL
from streamfilter.errors import Problem, Problems
from streamfilter.text.numbers import LARGEST_EXACT, with_all_digits


def raw_values(y: Floats, cells: list[list[Any]], moments: Ints | None) -> Floats:
    """(n, 2p + 1) from values (n, p), and the `cells` of each value column if large totals must be exact."""
    count, p = y.shape
    raw = np.zeros((count, 2 * p + 1))
    raw[:, :p], raw[:, -1] = y, 0 if moments is None else moments
    raw[:, p:-1][np.isnan(y)] = np.nan
    for row, column in np.argwhere(y >= LARGEST_EXACT).tolist() if cells else ():
        cell = cells[column][row] if len(cells) == p else cells[0][row]
        if isinstance(cell, list | tuple | np.ndarray):
            cell = cell[column if len(cells) < p else 0]
        raw[row, p + column] = int(with_all_digits(y[row, column], cell)) - int(y[row, column])
    return raw


def values_of(raw: Floats) -> Floats:
    """A view of the (n, p) values."""
    return raw[:, : raw.shape[1] // 2]


def refuse_numbers(y: Floats, exog: Floats, counter: bool, problems: Problems) -> None:
    """Once taken in, these would spoil the other readings of their period."""
    for position in np.flatnonzero((np.abs(np.hstack([y, exog])) >= HUGE).any(axis=1)).tolist():
        problems.setdefault(
            position, Problem(NUMERICAL, "the filter would overflow on this reading: check its size")
        )
    for position in np.flatnonzero((y < 0).any(axis=1)).tolist() if counter else ():
        reason = f"{np.nanmin(y[position]):g} is below zero, and the model reads a running total"
        problems.setdefault(position, invalid(f"{reason}: correct it, or fit without --counter"))
