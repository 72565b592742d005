"""Numbers as people write them."""

import json
import math
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "(null)", "none"}
    | {"nil", "missing", "\\n", "-", "--", "---", "–", "—", ".", "..", "...", "…", ":", "?"}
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


class CellError(ValueError):
    """A cell that cannot be read. The message continues a sentence that starts with the cell."""


def _unsigned(text: str) -> tuple[int, str]:
    """The sign, and the digits without it, a currency symbol or accountants' brackets."""
    if not text.isascii():
        if any(character in text for character in "¹²³"):  # NFKC would turn 10² into 102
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


def parse_number(text: str, mark: str | None) -> float | None:
    """`mark` is the decimal mark, or None when the file does not show which it is."""
    if is_missing(text):
        return None
    sign, digits = _unsigned(text)
    marks = possible_marks(text)
    if not marks:
        if text.startswith("="):
            raise CellError("is a formula with no saved result; open the file in a spreadsheet and save it")
        raise CellError("is not a finite number; correct it, or leave it empty if it is missing")
    if mark is None:
        if len(marks) == 2 and ("," in digits or "." in digits):
            raise CellError("has a decimal mark or a thousands mark; say which with --decimal point or comma")
        mark = marks[0]
    if mark not in marks:
        raise CellError(f"does not fit the column's decimal mark '{mark}'; correct it or set --decimal")
    return sign * float(re.sub(rf"[^\deE+\-{mark}]", "", digits).replace(",", "."))


def read_number(cell: object, mark: str | None) -> Any:
    """A finite number, None, or a list of them."""
    if isinstance(cell, str):
        cell = read_structure(cell) if cell.lstrip().startswith("[") else parse_number(cell, mark)
    if cell is None:
        return None
    if isinstance(cell, list):
        if any(isinstance(item, list) and any(isinstance(x, list) for x in item) for item in cell):
            raise CellError("is nested too deeply to be a value")
        return [read_number(item, mark) for item in cell]
    if isinstance(cell, bool) or not isinstance(cell, int | float | Decimal):
        raise CellError("is not a number")
    try:
        number = float(cell)
    except OverflowError:
        number = math.inf
    if math.isinf(number):
        raise CellError("is not a finite number; correct it, or leave it empty if it is missing")
    return None if math.isnan(number) else number


def read_regressor(cell: object, mark: str | None) -> Any:
    """A flag such as `holiday` counts as 0 or 1."""
    flag = _FLAGS.get(str(cell).strip().lower()) if isinstance(cell, str | bool) else None
    return read_number(cell, mark) if flag is None else flag


def read_structure(text: str) -> Any:
    """A list or map written in one cell as JSON, or as Python prints it."""
    try:
        return json.loads(re.sub(r"\b(?:nan|None|NA)\b", "null", text))
    except (ValueError, RecursionError):
        raise CellError("is not valid JSON; write a list as [1.5, 2.5]") from None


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
