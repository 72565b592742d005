"""Reading a result's fields, whether it is nested or flat and whichever of them it has."""

import math
from collections.abc import Sequence
from typing import Any

from streamfilter.engine.fields import AXES, FORECAST_T

Result = dict[str, Any]

# A flat result of several values names them after these.
_PER_VALUE = ("value_", "estimate_", "expected_", "forecast_1_", "forecast_lower_1_")
_OWN_FIELDS = (*(name for name in AXES if name not in ("value", "state")), "revision", "gap", "state_level")


def number(cell: object) -> float | None:
    """A finite number, also from text."""
    if cell is None:
        return None
    try:
        found = float(cell)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return None
    return found if math.isfinite(found) else None


def is_result(row: Result) -> bool:
    """Whether a row has a field that no table of readings would have, or only those that both could."""
    plain = {"series", "t", "value", "status", "model", "version", "state"}
    return any(name.startswith(_OWN_FIELDS) for name in row) or all(
        name in plain or name.startswith(("value_", "state_")) for name in row
    )


def surprise(result: Result) -> float:
    """The `rarity`, else the `p_value`. Infinity, which sorts last, where there is neither."""
    found = number(result.get("rarity"))
    if found is None:
        found = number(result.get("p_value"))
    return math.inf if found is None else found


def first_reading(result: Result) -> float | None:
    cell = result.get("value")
    if cell is None:
        named = (cell for name, cell in result.items() if name[:6] == "value_")
        cell = next((cell for cell in named if cell is not None), None)
    return number(cell[0] if isinstance(cell, list) and cell else cell)


def value_names(results: Sequence[Result], columns: Sequence[str] = ()) -> list[str]:
    """A name for each observed value; a single value has "". Lists take theirs from the model's `columns`."""
    last = results[-1]
    lists = [last.get(name) for name in ("value", "estimate", "expected")]
    if isinstance(forecast := last.get("forecast"), list):
        lists += forecast[:1]
    if size := max((len(cells) for cells in lists if isinstance(cells, list)), default=0):
        numbered = [str(place + 1) for place in range(size)]
        return [""] if size == 1 else list(columns) if len(columns) == size else numbered
    # A table has the columns of all its models, and a series fills only those of its own.
    filled = {name for result in results[-20:] for name, cell in result.items() if cell is not None}
    for start in _PER_VALUE:
        names = [name for name in last if name.startswith(start) and not name.startswith("expected_var")]
        if names := [name for name in names if name in filled]:
            return [name.removeprefix(start) for name in names]
    return [""]


class Value:
    """One of a series' observed values, by its place in a list and its name in a flat result."""

    def __init__(self, place: int, name: str) -> None:
        self._place, self._suffix = place, f"_{name}" if name else ""

    def now(self, result: Result, field: str) -> float | None:
        cells = result.get(field)
        return number(
            _item(cells, self._place) if isinstance(cells, list) else result.get(field + self._suffix)
        )

    def ahead(self, result: Result, field: str, step: int) -> float | None:
        """`step` counts from 1."""
        steps = result.get(field)
        if isinstance(steps, list):
            return number(_item(_item(steps, step - 1), self._place))
        return number(result.get(f"{field}_{step}{self._suffix}"))

    def horizon(self, result: Result) -> int:
        """How many steps the result forecasts."""
        steps, fields = 0, ("forecast", "forecast_lower", "forecast_upper")
        while any(self.ahead(result, field, steps + 1) is not None for field in fields):
            steps += 1
        return steps


def forecast_times(result: Result, steps: int) -> list[Any] | None:
    """Those that the result itself gives."""
    given = result.get(FORECAST_T)
    if isinstance(given, list):
        times = [_item(given, step) for step in range(steps)]
    else:
        times = [result.get(f"{FORECAST_T}_{step + 1}") for step in range(steps)]
    return times if any(time is not None for time in times) else None


def _item(cells: object, place: int) -> Any:
    return cells[place] if isinstance(cells, list) and 0 <= place < len(cells) else None
