"""Finding the row of column names, and the wanted columns in it."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import date
from functools import lru_cache

from streamfilter.errors import InputError
from streamfilter.limits import MAX_COLUMNS
from streamfilter.text.dates import is_date
from streamfilter.text.numbers import is_missing, is_number

HEAD_ROWS = 100  # the header is looked for in this many
JUDGED_CELLS = 256  # of each row, in looking for it
TIME_NAMES = (
    *("t", "time", "timestamp", "datetime", "date", "ds", "ts", "step", "period", "epoch", "datum", "zeit"),
    *("fecha", "day", "week", "month", "quarter", "year"),
)

Row = Sequence[object]


def text_of(cell: object) -> str:
    """A cell as a name: trimmed, with accents composed, and a whole number without its point."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    if isinstance(cell, date):
        cell = cell.isoformat().removesuffix("T00:00:00")
    return "" if cell is None else unicodedata.normalize("NFC", str(cell)).strip().strip("\0\ufeff").strip()


@lru_cache(maxsize=2 * MAX_COLUMNS)
def folded(name: str) -> str:
    """What is left of a name when case and spacing do not count."""
    return re.sub(r"[\s_\-]+", "", unicodedata.normalize("NFKC", name).casefold()).lstrip("#")


def filled_width(row: Row) -> int:
    width = len(row)
    while width and not text_of(row[width - 1]):
        width -= 1
    return width


def count_names(row: Row, names: Iterable[str]) -> int:
    return len({folded(text_of(cell)) for cell in row} & {folded(name) for name in names})


def find_header(rows: Sequence[Row], names: Sequence[str]) -> int | None:
    """The row with most of the wanted names; else the likeliest row of words above the data."""
    rows = [row[:JUDGED_CELLS] if any(map(is_data, row[:JUDGED_CELLS])) else row for row in rows]
    counts = [count_names(row, names) for row in rows]
    rows = [row[:JUDGED_CELLS] for row in rows]
    likeliest = _above_data(rows, names)
    if any(counts) and (likeliest is None or max(counts) > counts[likeliest]):
        best = counts.index(max(counts))
        # One name alone may be a word of the title, or a value in the data.
        if likeliest is None or counts[best] > 1 or filled_width(rows[best]) > filled_width(rows[likeliest]):
            return best
        # Parted by spaces, a sentence above the table has more cells than the names that fit its rows.
        below = Counter(filled_width(row) for row in rows[best:] if any(map(is_data, row))).most_common(1)
        fits = below and below[0][0] == filled_width(rows[best]) < filled_width(rows[likeliest])
        if fits and best > likeliest and not any(map(is_data, rows[best])):
            return best
    return likeliest


def is_data(cell: object) -> bool:
    return is_number(cell) or is_date(cell)


def _above_data(rows: Sequence[Row], names: Sequence[str]) -> int | None:
    filled = [sum(bool(text_of(cell)) for cell in row) for row in rows]
    if not any(filled):
        return None
    data = [sum(map(is_data, row)) for row in rows]
    widths = Counter(filled_width(row) for row, count in zip(rows, data, strict=True) if count)
    width = max(widths, key=lambda w: (widths[w], w)) if widths else max(filled)
    words = [index for index, count in enumerate(filled) if count and not data[index]]
    # Export details such as "Date: 2026-03-01" may stand above the header, and notes below the data.
    last_data = max((index for index, count in enumerate(data) if count), default=len(rows))
    candidates = [index for index in words if index < last_data and filled_width(rows[index]) >= width]
    if not candidates:  # a wide table's names may be numbers or dates, after a word in the corner
        wide = (index for index, row in enumerate(rows) if filled_width(row) >= max(width, 2))
        return next((index for index in wide if not is_data(rows[index][0])), None)

    if width == 1:  # a title looks just like the name of a single column, but stands further up
        first_data = next((index for index, count in enumerate(data) if count), 1)
        above = {i: rows[i][0] for i in candidates if i < first_data and filled_width(rows[i]) == 1}
        named = [i for i in above if count_names(rows[i], names)]
        worded = [i for i, cell in above.items() if text_of(cell)[0].isalpha() and not is_missing(cell)]
        if named or worded:
            return (named or worded)[-1]

    def merit(index: int) -> tuple[bool, bool, int, bool]:
        distinct = {text_of(cell) for cell in rows[index]} - {""}
        below_data = sum(count > 0 for count in data[:index]) > sum(count > 0 for count in data[index:])
        timed = count_names(rows[index], TIME_NAMES) > 0
        return not below_data, timed and len(distinct) == width, len(distinct), timed

    best = max(candidates, key=merit)
    # A block of metadata is a small table of another shape, above the real one.
    for later in (index for index in candidates if index > best):
        upper = [rows[index] for index in range(best, later) if data[index]]
        lower = [rows[index] for index in range(later, len(rows)) if data[index]]
        if upper and len(lower) > len(upper) and _differ(upper[-1], lower[0]):
            return later + (_above_data(rows[later:], names) or 0)
    return best


def _differ(row: Row, other: Row) -> bool:
    pairs = [pair for pair in zip(row, other, strict=False) if not any(map(is_missing, pair))]
    kinds = ({(is_date(cell), is_number(cell)) for cell in pair} for pair in pairs)
    return any(len(each) > 1 for each in kinds) or (len(row) != len(other) and not any(map(is_date, row)))


def stacked_names(rows: Sequence[Row], names: Sequence[str]) -> tuple[int, list[str]] | None:
    """How many rows a header takes that has levels as pandas writes them, and a name for each column.

    Under the levels, a row may name only the columns of the index. The name of another column is that of
    one level if this tells them all apart, else those of all levels together.
    """
    count = next((i for i, row in enumerate(rows[:6]) if any(map(is_data, row[:JUDGED_CELLS]))), 0)
    if count < 2 or len({len(row) for row in rows[: count + 1]}) > 1:
        return None
    levels = [list(map(text_of, row)) for row in rows[:count]]
    index = levels.pop()[: filled_width(rows[count - 1])] if not levels[-1][-1] else [""]
    left = len(index)
    if len(levels) < 2 or not left or not all(cell for level in levels for cell in level[left:]):
        return None
    corners = [cell for level in levels for cell in level[:left]]
    if count_names(corners, TIME_NAMES) or (any(corners) and not all(index)):
        return None
    index = next((level[:left] for level in levels if count_names(level[:left], names)), index)
    joined = [" ".join(cells) for cells in zip(*(level[left:] for level in levels), strict=True)]
    choices = [levels[0][left:], joined, *(level[left:] for level in levels[1:])]
    distinct = [choice for choice in choices if len(set(choice)) == len(choice)] or [joined]
    return count, index + max(distinct, key=lambda choice: count_names(choice, names))


def choose_header(name: str, rows: Sequence[Row], names: Sequence[str], header_row: int | None) -> int:
    if header_row is not None:
        if header_row > len(rows) or not filled_width(rows[header_row - 1]):
            raise InputError(f"{name} has no column names in row {header_row}; correct --header-row")
        return header_row - 1
    index = find_header(rows, names)
    if index is None:
        raise InputError(f"{name} has no row of column names; add one, or point to it with --header-row")
    return index


def check_width(file: str, width: int) -> None:
    if width > MAX_COLUMNS:
        raise InputError(
            f"{file} has over {MAX_COLUMNS:,} columns; split it, or write one reading on each row"
        )


def column_names(row: Row) -> list[str]:
    """Columns with no name are called by their place; repeated names stay, for `find_column` to refuse."""
    return [text_of(cell) or f"column {place}" for place, cell in enumerate(row[: filled_width(row)], 1)]


def find_column(file: str, columns: Sequence[str], name: str) -> str | None:
    """The column spelled like `name`, else the one that differs only in case or spacing."""
    found = [column for column in columns if column == name]
    found = found or [column for column in columns if folded(column) == folded(name)]
    if len(found) > 1:
        raise InputError(f"{file} has {len(found)} columns called '{name}'; rename or remove all but one")
    return found[0] if found else None


def listing(names: Iterable[str], limit: int = 12) -> str:
    names = list(names)
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(repr(name[:40]) for name in names[:limit]) + more
