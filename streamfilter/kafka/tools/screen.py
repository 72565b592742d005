"""Results, dead letters and alerts as the rows of a table that fits a terminal, printed as they come."""

import json
import re
import textwrap
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

from streamfilter.model.clock.times import epoch_seconds
from streamfilter.terminal import cells, fitting, printable, shortened

_GAP = "  "
_NARROWEST_ID = 20
_WIDEST_CELL = 40
_NARROWEST_REMARK = 40
_LONGEST_TEXT = 400  # of a cell or a remark, so that a huge record costs no time
_LONGEST_VALUE = 120
#: A result's fields in the order shown, and their rank: the highest go first where there is no room.
_RANKS = {
    "series": 0,
    "t": 0,
    "status": 5,
    "value": 1,
    "expected": 4,
    "estimate": 2,
    "p_value": 3,
    "rarity": 3,
    "forecast": 6,
    "forecast_lower": 7,
    "forecast_upper": 7,
}
_LAST_RANK = 8
_FIELD = re.compile(r"(forecast_(?:lower|upper|var|t)|expected_var|p_value|[a-z]+)(?:_(\d+))?(?:_.*)?")
_TIMES = ("t", "forecast_t", "crosses_at")
_CHANCES = ("p_value", "rarity")


class Cell(NamedTuple):
    text: str
    rank: int = 0
    is_number: bool = False


class Row(NamedTuple):
    """The cells by their headings, and a `remark` of any length after them."""

    cells: dict[str, Cell]
    remark: str = ""


def _text(value: Any, digits: int = 6) -> str:
    if value is None:
        return "-"
    if isinstance(value, list):
        return " ".join(_text(each, digits) for each in value[:_WIDEST_CELL] if not isinstance(each, list))
    if isinstance(value, float):
        return f"{value:.0f}" if 10**digits <= abs(value) < 1e15 else f"{value:.{digits}g}"
    return _safe(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))


def _safe(text: str) -> str:
    half = _LONGEST_TEXT // 2
    return printable(text if len(text) <= _LONGEST_TEXT else f"{text[:half]}..{text[-half:]}")


def _date(epoch: float) -> str | None:
    """In any unit. A number that is no time in this century is a step, and stays as it is."""
    try:
        seconds = epoch_seconds(epoch)
    except (ValueError, OverflowError, TypeError):
        return None
    if not 1e9 <= seconds < 4.1e9:
        return None
    moment = datetime.fromtimestamp(seconds, UTC).replace(tzinfo=None)
    return moment.isoformat(timespec="milliseconds" if moment.microsecond else "seconds") + "Z"


def _of_field(field: str, value: Any) -> str:
    if field in _TIMES and isinstance(value, int | float):
        return _date(value) or _safe(repr(value))
    return _text(value, 2 if field in _CHANCES else 6)


def unreadable_row(key: str, record: Any) -> Row:
    return Row({"series": Cell(_safe(key))}, shortened(_text(record), _LONGEST_VALUE))


def result_row(key: str, result: Any) -> Row:
    """Of a whole result the main fields, and one step of its forecast. Of chosen `--fields`, all."""
    if not isinstance(result, dict) or result.keys() == {"base64"}:
        return unreadable_row(key, result)
    is_whole = result.keys() >= {"version", "revision", "loglik"}
    found = {"series": ("series", Cell(_safe(key)))}
    for name, value in result.items():
        field, step = match.groups() if (match := _FIELD.fullmatch(name)) else (name, None)
        later = field.startswith("forecast") and step not in (None, "1")
        if is_whole and (later or field not in _RANKS):
            continue
        if field.startswith("forecast") and isinstance(value, list):
            value = value[0] if value else None
        is_number = field not in _TIMES and not isinstance(value, str | dict)
        rank = _LAST_RANK if later else _RANKS.get(field, _LAST_RANK)
        if field == "p_value" and "rarity" in result:  # which says the same, better
            rank = _RANKS["forecast"]
        found[_safe(name)] = field, Cell(_of_field(field, value), rank, is_number)
    order = sorted(found, key=lambda name: list(_RANKS).index(found[name][0])) if is_whole else found
    return Row({name: found[name][1] for name in order})


def alert_row(key: str, alert: Any) -> Row:
    if not isinstance(alert, dict) or "kind" not in alert:
        return unreadable_row(key, alert)
    alert = {"series": key} | alert
    row = {name: Cell(_of_field(name, alert.get(name))) for name in ("series", "t", "kind", "state")}
    facts = (
        f"{_safe(name)} {_of_field(name, fact)}"
        for name, fact in alert.items()
        if name not in row and fact is not None
    )
    return Row(row, ", ".join(facts)[:_LONGEST_TEXT])


def dead_letter_row(key: str, letter: dict[str, Any]) -> Row:
    stamp = _date((letter["timestamp"] or 0) // 1000) or "-"
    row = {
        "series": Cell(_safe(key) or "-"),
        "timestamp": Cell(stamp, 2),
        "code": Cell(_text(letter["exception"])),
    }
    value = (
        letter["value"]
        if isinstance(letter["value"], str)
        else json.dumps(letter["value"], ensure_ascii=False)
    )
    return Row(row, f"{_text(letter['message'])}. Value: {shortened(_safe(value), _LONGEST_VALUE)}")


class StreamedTable:
    """Columns only ever grow. The headings are printed again whenever they move."""

    def __init__(self, width: Callable[[], int], remark_heading: str = "") -> None:
        self._width, self._remark_heading = width, remark_heading
        self._wanted: dict[str, int] = {}
        self._kinds: dict[str, Cell] = {}
        self._layout: dict[str, int] = {}

    def lines(self, rows: Sequence[Row]) -> Iterator[str]:
        if not rows:
            return
        self.make_room(rows)
        width = self._width()
        layout = self._fitted(width)
        if layout != self._layout:
            if self._layout:
                yield ""
            self._layout = layout
            headings = {name: self._kinds[name]._replace(text=name.upper()) for name in layout}
            yield from self._lines_of(headings, self._remark_heading * self._remarks_beside(width), width)
        for row in rows:
            yield from self._lines_of(row.cells, row.remark, width)

    def make_room(self, rows: Sequence[Row]) -> None:
        for name, cell in (each for row in rows for each in row.cells.items()):
            if name not in self._kinds and len(self._kinds) < 100:  # a topic may have any number of names
                self._kinds[name] = cell
                # Room for the usual number at once, so that the headings seldom move.
                self._wanted[name] = max(cells(name), 8 if cell.is_number or name == "state" else 0)
            if name in self._kinds:
                self._wanted[name] = max(self._wanted[name], cells(cell.text))

    def _fitted(self, width: int) -> dict[str, int]:
        """A long id gets a third of the line, the least needed columns go, and the id takes what is left."""
        layout = {name: min(wanted, _WIDEST_CELL) for name, wanted in self._wanted.items()}
        layout["series"] = min(self._wanted["series"], max(_NARROWEST_ID, width // 3))

        def spare() -> int:
            return width - sum(layout.values()) - len(_GAP) * (len(layout) - 1)

        while spare() < 0 and (rank := max(self._kinds[name].rank for name in layout)):
            same = [name for name in layout if self._kinds[name].rank == rank]
            least = len("series") if rank == 1 and not same[1:] else _NARROWEST_ID
            if rank <= _RANKS["rarity"] and layout["series"] + spare() >= least:
                break
            for name in same if rank == _RANKS["forecast_lower"] else same[-1:]:  # bounds come in pairs
                del layout[name]
        layout["series"] = max(min(self._wanted["series"], layout["series"] + spare()), len("series"))
        return layout

    def _indent(self) -> int:
        return sum(self._layout.values()) + len(_GAP) * len(self._layout)

    def _remarks_beside(self, width: int) -> bool:
        return width - self._indent() >= _NARROWEST_REMARK

    def _lines_of(self, row: dict[str, Cell], remark: str, width: int) -> Iterator[str]:
        parts = []
        for name, room in self._layout.items():
            text = shortened(row[name].text, room) if name in row else ""
            padding = " " * (room - cells(text))
            parts.append(padding + text if self._kinds[name].is_number else text + padding)
        line, indent = _GAP.join(parts), self._indent() if self._remarks_beside(width) else 4
        rest = list(_wrapped(remark, max(width - indent, 2)))
        if rest and self._remarks_beside(width):
            line += _GAP + rest.pop(0)
        if cells(line := line.rstrip()) > width:  # too narrow for what no row can do without
            yield from _wrapped(_GAP.join(filter(None, map(str.strip, parts))), max(width, 2))
        elif line:
            yield line
        yield from (" " * indent + each for each in rest)


def _wrapped(text: str, width: int) -> Iterator[str]:
    for line in textwrap.wrap(text, width, break_on_hyphens=False):
        while line:  # textwrap counts characters, some of which take two cells
            yield (part := fitting(line, width))
            line = line[len(part) :]
