"""Numbers as people write them, and their words for a missing one.

`mark` is the decimal mark: "." or ",", None in a file that does not show which, or ALONE for a value with no
file around it. Alone, a point is a decimal mark, and so is a comma that cannot part thousands.
"""

import json
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

from streamfilter.text import AmbiguousError, UnreadableError

ALONE = "alone"
LARGEST_EXACT = 2.0**53  # a float holds every whole number up to this
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "(null)", "none"}
    | {"nil", "missing", "\\n", "-", "--", "---", "–", "—", ".", "..", "...", "…", ":", "?"}
    | {"unavailable", "unknown", "undefined", "not available", "no data", "nodata", "no value", "n/d", "n.d."}
    | {"(na)", "(missing)", "<null>", "<nil>", "(blank)", "(empty)", "n/e", "k.a.", "#nv"}
)
_CURRENCY = " $€£¥"
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'"})
_GROUPED = r"[1-9]\d{0,2}(?P<gap>[GROUP '])(?:\d{2,3}(?P=gap))*\d{3}"
_SPELLING = {
    mark: re.compile(
        rf"(?:(?:{_GROUPED.replace('GROUP', group)}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, group in ((".", ","), (",", "."))
}
_FLAGS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_PLAIN_TYPES = {int, float, type(None)}
_REAL_TYPES = (float, int, Real, Decimal)
_DIGITS = re.compile(r"[+-]?\d{1,19}(\.\d+)?")
# A unit has digits only as powers (m3/s, s-1), so that 1e5, 2026Q1 and 3h20 have none.
_WORD = r"(?:[^\W\d_]|[%‰°℃℉$€£¥])+"
_WITH_UNIT = re.compile(
    rf"\s*([^\w]{{0,3}}\d[\d.,'’\s]*?(?:[eE][-+]?\d+)?)\s*"
    rf"((?![eE](?![^\W\d])){_WORD}(?:(?:\^?-?[1-3])?[/·*. ]{_WORD}){{0,3}}(?:(?<=[ms])\^?-?[1-3]|\.)?)\s*"
)
_NOT_FINITE = "is not a finite number; correct it, or leave it empty if it is missing"


def _unsigned(text: str) -> tuple[int, str]:
    """The sign, and the digits without it, a currency symbol or accountants' brackets."""
    if not text.isascii():
        if any(each.isdigit() and not each.isdecimal() for each in text):  # NFKC would turn 10² into 102
            return 1, text
        text = unicodedata.normalize("NFKC", text).translate(_SIGNS)
    text = text.strip().strip(_CURRENCY)
    if text[:1] == "(" and text[-1:] == ")":
        return -1, text[1:-1].strip(_CURRENCY)
    if text[:1] in ("-", "+"):
        return (-1 if text[0] == "-" else 1), text[1:].strip(_CURRENCY)
    if text[-1:] == "-":
        return -1, text[:-1].strip(_CURRENCY)
    return 1, text


def is_missing(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and cell.strip().lower() in MISSING)


def possible_marks(text: str) -> str:
    """The decimal marks under which the text is a number: both, one or none."""
    digits = _unsigned(text)[1]
    return "".join(mark for mark, spelling in _SPELLING.items() if spelling.fullmatch(digits))


def is_number(cell: object) -> bool:
    if isinstance(cell, str):
        return bool(possible_marks(cell)) or cell.lstrip().startswith(
            ("[[", *(f"[{d}" for d in "-0123456789"))
        )
    return isinstance(cell, int | float | Decimal | list)


def split_unit(cell: Any) -> tuple[Any, str]:
    """The number and the unit of a text such as "12.5 kW". Any other cell comes back whole, with no unit."""
    found = _WITH_UNIT.fullmatch(cell) if isinstance(cell, str) and len(cell) < 64 else None
    if found and possible_marks(found[1]) and not possible_marks(cell):
        return found[1], found[2]
    return cell, ""


def units_of(cells: Iterable[object]) -> set[str]:
    """The units of the numbers among the cells, up to the first number that has none, which gives ""."""
    units: set[str] = set()
    for cell in cells:
        if is_number(cell):
            return units | {""}
        if unit := split_unit(cell)[1]:
            units.add(unit)
    return units


def read_number(cell: object, mark: str | None = ALONE) -> float | None:
    """A finite number, or None for a missing one."""
    if isinstance(cell, str):
        number = _parse(cell, mark)
    elif cell is None:
        return None
    elif isinstance(cell, bool) or not isinstance(cell, _REAL_TYPES):
        raise UnreadableError("is not a number")
    else:
        try:
            number = float(cell)
        except (OverflowError, ValueError):
            number = math.inf
    if math.isinf(number):
        raise UnreadableError(_NOT_FINITE)
    return None if math.isnan(number) else number


def _parse(text: str, mark: str | None) -> float:
    if "_" not in text and (mark in (ALONE, ".") or "." not in text):  # float() takes 1_000
        try:
            return float(text)
        except ValueError:
            pass
    if is_missing(text):
        return math.nan
    marks = possible_marks(text)
    if not marks:
        if unit := split_unit(text)[1]:
            raise UnreadableError(f"is not a plain number; remove '{unit}', or give all numbers one unit")
        formula = "is a formula with no saved result; open the file in a spreadsheet and save it"
        raise UnreadableError(formula if text.startswith("=") else _NOT_FINITE)
    sign, digits = _unsigned(text)
    if mark is None or mark == ALONE:
        if len(marks) == 2 and ("," in digits or (mark is None and "." in digits)):
            raise AmbiguousError(
                "has a decimal mark or a thousands mark; say which with --decimal point or comma"
            )
        mark = marks[0]
    if mark not in marks:
        raise UnreadableError(f"does not fit the column's decimal mark '{mark}'; correct it or set --decimal")
    return sign * float(re.sub(rf"[^\deE+\-{mark}]", "", digits).replace(",", "."))


def with_all_digits(number: Any, cell: object) -> Any:
    """The `number` that was read from `cell`, or the cell's own whole number where a float has rounded it."""
    if not (isinstance(number, float) and number >= LARGEST_EXACT):
        return number
    if isinstance(cell, str):
        return int(cell) if cell.strip().isdecimal() and len(cell) < 99 else number
    return int(cell) if isinstance(cell, Integral | Decimal) else number


def read_time_number(text: str, mark: str | None = ALONE) -> int | float | None:
    """A step or epoch time, in which a whole number keeps all its digits. None if the text is no number."""
    digits = _DIGITS.fullmatch(text)
    if digits and (not digits[1] or mark in (ALONE, ".")):
        return float(text) if digits[1] else int(text)
    return read_number(text, mark) if possible_marks(text) else None


def read_value(cell: object, mark: str | None = ALONE) -> Any:
    """As `read_number`, but a list or matrix of them too, also one that is written as text."""
    if isinstance(cell, str) and cell.lstrip().startswith("["):
        cell = read_structure(cell)
    if not isinstance(cell, list):
        return read_number(cell, mark)
    if any(isinstance(item, list) and any(isinstance(x, list) for x in item) for item in cell):
        raise UnreadableError("is nested too deeply to be a value")
    return [read_value(item, mark) for item in cell]


def flag_as_number(cell: object) -> Any:
    """In a regressor such as `holiday`, true, yes, false and no are 1 and 0. Other cells stay as they are."""
    return _FLAGS.get(str(cell).strip().lower(), cell) if isinstance(cell, str | bool) else cell


def read_structure(text: str) -> Any:
    """A list or map written in one cell as JSON, or as Python prints it."""
    try:
        return json.loads(re.sub(r"\b(?:nan|None|NA)\b", "null", text))
    except (ValueError, RecursionError):
        raise UnreadableError("is not valid JSON; write a list as [1.5, 2.5]") from None


def plain_numbers(cells: Sequence[Any], mark: str | None) -> Sequence[Any] | None:
    """The whole column at once when no cell needs thought; else None."""
    kinds = set(map(type, cells))
    try:
        if kinds <= _PLAIN_TYPES:
            return cells if math.isfinite(sum(filter(None, cells))) else None
        if kinds != {str}:
            return None
        text = "".join(cells)
        if "_" in text or (mark != "." and "." in text):  # float() takes 1_000
            return None
        if mark == ",":
            cells = [cell.replace(",", ".") for cell in cells]
        numbers = [None if cell in ("", "NA") else float(cell) for cell in cells]
        return numbers if math.isfinite(sum(filter(None, numbers))) else None
    except (ValueError, OverflowError):
        return None
