"""From the Python values of a message to numbers, or to the reason why not."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import msgspec
import numpy as np

from streamfilter.engine.columns import Column
from streamfilter.engine.decode.messages import ABSENT
from streamfilter.engine.layout import Floats
from streamfilter.engine.outcome import INVALID_VALUE
from streamfilter.errors import InputError, Problem, Problems
from streamfilter.text import AmbiguousError, UnreadableError, quoted
from streamfilter.text.numbers import flag_as_number, read_number, read_value

_ROUNDING = 1e-10  # relative slack for a covariance that was computed by the sender


def number(cell: Any, name: str) -> float:
    """A finite number, or NaN for a missing one. Text that spells a number counts as that number."""
    try:
        value = None if cell is ABSENT else read_number(cell)
    except UnreadableError as error:
        cause = f", which {error.cause}" if isinstance(error, AmbiguousError) else ""
        cure = "send a finite number, or null if it is missing"
        raise InputError(f"{name!r} is {quoted(cell)}{cause}: {cure}") from None
    return math.nan if value is None else value


def _as_list(cell: Any) -> Any:
    """The list that a text such as "[1.5, 2.5]" spells. Any other cell stays as it is."""
    if isinstance(cell, str) and "[" in cell:
        with suppress(UnreadableError):
            return read_value(cell)
    return cell


def invalid(message: str) -> Problem:
    return Problem(INVALID_VALUE, message)


def number_column(cells: Column, name: str, width: int, problems: Problems) -> Floats:
    """(n, width) numbers. With a width above 1, each cell is a list."""
    if isinstance(cells, np.ndarray) and width == 1 and not np.isinf(cells).any():
        return cells.astype(np.float64).reshape(len(cells), 1)
    if not isinstance(cells, list | tuple):
        cells = cells.tolist()
    try:
        if width == 1:
            column = np.fromiter(msgspec.convert(cells, list[float]), np.float64, len(cells))
        else:
            column = np.array(msgspec.convert(cells, list[list[float]]), np.float64)
        if column.size == len(cells) * width and not np.isinf(column).any():
            return column.reshape(len(cells), width)
    except (ValueError, OverflowError, msgspec.ValidationError):
        pass
    rows = []
    for position, cell in enumerate(cells):
        try:
            rows.append(_vector(cell, name, width))
        except InputError as error:
            problems.setdefault(position, invalid(str(error)))
            rows.append([math.nan] * width)
    return np.array(rows).reshape(len(cells), width)


def _is_list(cell: Any) -> bool:
    return isinstance(cell, list | tuple) or (isinstance(cell, np.ndarray) and cell.ndim > 0)


def _vector(cell: Any, name: str, width: int) -> list[float]:
    if width == 1 and type(cell) is float and not math.isinf(cell):
        return [cell]
    if cell is None or cell is ABSENT:
        return [math.nan] * width
    cell = _as_list(cell)
    items = cell if _is_list(cell) else [cell]
    if len(items) == width:
        return [number(item, name) for item in items]
    if not _is_list(cell) and math.isnan(number(cell, name)):
        return [math.nan] * width
    wanted = "one number" if width == 1 else f"a list of {width} numbers"
    raise InputError(f"{name!r} is {quoted(cell)}: the model takes {wanted}")


def matrix(cell: Any, name: str, rows: int, columns: int) -> Floats:
    """A matrix with no missing entry. One with a single row may come as a flat list."""
    nested = _is_list(cell) and len(cell) > 0 and _is_list(cell[0])
    lines = cell if nested else [cell]
    if len(lines) == rows:
        values = np.array([_vector(line, name, columns) for line in lines])
        if not np.isnan(values).any():
            return values
    raise InputError(f"{name!r} is {quoted(cell)}: send {rows} lists of {columns} numbers")


def noise_cov(cell: Any, size: int) -> Floats:
    """`obs_var` as a covariance: one variance for all values, one each, or the whole matrix.

    A missing variance gives NaN entries, which stand for the model's own.
    """
    cell = _as_list(cell)
    if _is_list(cell) and len(cell) > 0 and _is_list(cell[0]):
        cov = matrix(cell, "obs_var", size, size)
        unit = cov / (np.abs(cov).max() or 1.0)
        if np.abs(unit - unit.T).max() > _ROUNDING or np.linalg.eigvalsh(unit)[0] < -_ROUNDING:
            raise InputError("'obs_var' is no covariance: send a symmetric, semidefinite matrix")
        return cov / 2 + cov.T / 2
    variances = _vector(cell, "obs_var", size) if _is_list(cell) else [number(cell, "obs_var")] * size
    if any(variance < 0 for variance in variances):
        raise InputError(f"'obs_var' is {quoted(cell)}: send variances of zero or more")
    cov = np.diag(variances)
    if any(by_model := list(map(math.isnan, variances))):
        cov[np.ix_(by_model, by_model)] = math.nan
    return cov


def regressor(cell: Any) -> Any:
    """A flag such as `holiday` is a regressor of 0 or 1."""
    return float(cell) if isinstance(cell, bool | np.bool_) else flag_as_number(cell)


def future_exog(cell: Any, names: Sequence[str], horizon: int) -> Floats:
    """(horizon, k) regressors, NaN where the message does not reach."""
    if not isinstance(cell, Mapping):
        raise InputError(f"'future' is {quoted(cell)}: send a map from regressor name to values")
    future = np.full((horizon, len(names)), np.nan)
    for column, name in enumerate(names):
        given: Any = cell.get(name)
        values = [
            number(regressor(item), f"future.{name}") for item in (given if _is_list(given) else [given])
        ]
        future[: len(values), column] = values[:horizon]
    return future
