"""How delimited text is written: its delimiter, where its names are, and the habits of its rows."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from streamfilter.errors import InputError
from streamfilter.tables.header import (
    HEAD_ROWS,
    JUDGED_CELLS,
    TIME_NAMES,
    count_names,
    filled_width,
    find_header,
    is_data,
)
from streamfilter.tables.options import Wanted
from streamfilter.text.dates import is_date
from streamfilter.text.numbers import is_missing, is_number, split_unit

DELIMITERS = "\t;,| "  # of equally good ones the first wins: a comma may be a decimal mark
_COMMENT = re.compile(r"\s*(?:#+|//|%+)\s*(?:(?:columns|fields|names)\s*:\s*)?", re.IGNORECASE)
_RULE = re.compile(r"[-_=+|]{5,}\s*")
_CREDIT = re.compile(r'"?(sources?:|notes?:|quelle:|©|\(\d+ rows?\))', re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#(N/?[AV]|[A-Z/0]+[!?]|#+)$")


def split_line(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def leading_comments(lines: Sequence[str]) -> int:
    return next((i for i, line in enumerate(lines) if line.strip() and not _COMMENT.match(line)), len(lines))


def is_rule(line: str) -> bool:
    return bool(_RULE.fullmatch(line))


def is_footnote(line: str, delimiter: str, width: int) -> bool:
    """Words that do not fill a row, and do not begin with a date as a cut row does."""
    if not line.strip() or is_rule(line):
        return True
    row = split_line(line, delimiter)
    worded = re.search(r"[^\W\d]{2}(:|\W? +\S)", line) or _CREDIT.match(line)
    return bool(worded) and len(row) != width and not is_date(row[0])


def footnotes_start(lines: Sequence[str], delimiter: str, width: int) -> int:
    """Where notes end a file: after a blank line or a rule, or from a credit on. Else the number of lines."""
    start = len(lines)
    for index in reversed(range(len(lines))):
        if not is_footnote(line := lines[index], delimiter, width):
            break
        if not line.strip() or is_rule(line) or _CREDIT.match(line):
            start = index
    return start


def names_after_row_names(lines: Sequence[str], delimiters: str) -> tuple[str, list[str]] | None:
    """The delimiter and the names, if the header has none for the quoted row numbers, as R writes it."""
    if len(lines) < 2 or lines[0][:1] != '"' or not all(re.match(r'"\d+"', line) for line in lines[1:6]):
        return None
    for delimiter in delimiters:
        names, *rows = (split_line(line, delimiter) for line in lines[:6])
        if all(len(row) == len(names) + 1 for row in rows) and all(names) and not any(map(is_data, names)):
            return delimiter, ["rownames", *names]
    return None


def _judged(line: str, delimiter: str) -> list[str]:
    """The first cells of a line, which show enough of a very wide table."""
    return split_line(line[: 256 * JUDGED_CELLS], delimiter)[:JUDGED_CELLS]


def find_delimiter(lines: Sequence[str], names: Sequence[str]) -> str:
    if declared := re.fullmatch(r'"?sep=(.)"?[\r\n]*', lines[0], re.IGNORECASE):
        return declared[1]

    def merit(delimiter: str) -> tuple[bool, int, float, bool]:
        rows = [_judged(line, delimiter) for line in lines if line.strip()]
        index = find_header(rows, names)
        if index is None:
            return False, 0, 0.0, False
        width = filled_width(rows[index])
        fits = sum(len(row) >= width >= filled_width(row) for row in rows[index:])
        short = sum(1 < len(row) < width for row in rows[index:]) if delimiter != " " else 0
        share = (fits + short / 2) / len(rows[index:])
        splits = width > 1 and (share > 0.5 if delimiter == " " else True)
        return splits, count_names(rows[index], names), share, rows[index][-1] == ""

    merits = {delimiter: merit(delimiter) for delimiter in DELIMITERS}
    if any(merits[delimiter][0] and merits[delimiter][2] > 0.5 for delimiter in DELIMITERS[:-1]):
        del merits[" "]
    return max(merits, key=merits.__getitem__)


class Body(NamedTuple):
    """The rows of data at the start of a file, found without a header."""

    delimiter: str
    first: int  # the index of their first line
    rows: list[list[str]]


def _body(lines: Sequence[str], delimiter: str) -> Body:
    rows = {i: _judged(line, delimiter) for i, line in enumerate(lines) if not _COMMENT.match(line)}
    rows = {index: row for index, row in rows.items() if any(map(is_data, row))}
    widths = Counter(map(filled_width, rows.values()))
    width = max(widths, key=widths.__getitem__, default=0)
    first = next((index for index, row in rows.items() if len(row) >= width), 0)
    return Body(
        delimiter, first, [row[:width] for i, row in rows.items() if i >= first and len(row) >= width]
    )


def headless_body(lines: Sequence[str], delimiter: str, given: bool, wanted: Wanted) -> Body | None:
    """The data, if no ordinary row of names stands above them. `given` says that the delimiter is certain."""
    rows = [_judged(line, delimiter) for line in lines]
    index = find_header(rows, wanted.names)
    header = [] if index is None else rows[index][: filled_width(rows[index])]
    comment = index is not None and bool(_COMMENT.match(lines[index]))
    if not comment and count_names(header, wanted.names):
        return None

    def merit(body: Body) -> tuple[bool, float]:
        cells = [cell for row in body.rows for cell in row]
        data = sum(map(is_data, cells))
        return len(cells) > len(body.rows), data / max(len(cells), 1) - (body.delimiter == " ") / 2

    body = max((_body(lines, each) for each in (delimiter if given else DELIMITERS)), key=merit)
    if index is None or not body.rows:
        return body if body.rows else None
    own = _body(lines, delimiter)
    # With no delimiter, the row "1 103.0" passes for one number, and "0 100.0" for a name.
    if len(header) == 1 < len(body.rows[0]) and all(map(is_data, body.rows[0])):
        counted = comment and _counts_steps([row[0] for row in body.rows], len(body.rows))
        if counted or index == body.first:
            return body
    if comment:
        fits = own.rows and len(header) == len(own.rows[0]) and not (delimiter == " " and header[0] == "#")
        longer = delimiter != " " and header[0] != "#" and len(header) > 1 and count_names(header, TIME_NAMES)
        return None if fits or longer else body
    if index < body.first or len(header) == 1:  # a title, unless it names a single column
        numbers = own.rows or any(split_unit(line.strip())[1] for line in lines[body.first :])
        return body if len(header) == 1 and not numbers and len(body.rows[0]) > 1 else None
    # The names of a wide table are not like the cells under them, as a first row of data is.
    top, *below = body.rows
    alike = any(
        is_date(row[place])
        if is_date(cell)
        else cell == row[place] and not is_data(cell) and not is_missing(cell)
        for row in below
        for place, cell in enumerate(top)
    )
    return body if alike and index == body.first else None


def body_as_in_history(lines: Sequence[str], delimiter: str | None, wanted: Wanted) -> Body | None:
    """The first row, if the models' history had no header and the lines begin as its rows did."""
    names, delimiter = wanted.read_as.get("columns"), delimiter or wanted.read_as.get("delimiter") or ""
    first = leading_comments(lines)
    if not names or not wanted.has_models or len(delimiter) != 1 or first == len(lines):
        return None
    splits = [
        split_line(_COMMENT.sub("", line).strip(), each) for line in lines[:first] for each in DELIMITERS
    ]
    row = split_line(lines[first].strip(" \r\n"), delimiter)
    if len(row) != len(names) or any(count_names(cells, wanted.values) for cells in (*splits, row)):
        return None
    if len(row) == 1 and any(each in row[0] for each in DELIMITERS):
        return None
    read = [cell for cell, name in zip(row, names, strict=True) if count_names([name], wanted.names)]
    fits = any(map(is_data, read)) or all(map(is_missing, read))
    return Body(delimiter, first, [row]) if fits and not count_names(row, wanted.names) else None


def names_in_comment(lines: Sequence[str], body: Body, wanted: Wanted) -> list[str]:
    """From the comment above the data that has a word for each column, as NumPy and gnuplot write it."""
    width, found = len(body.rows[0]), []
    for line in lines[: body.first]:
        if marker := _COMMENT.match(line):
            splits = (split_line(line[marker.end() :].strip(), each) for each in body.delimiter + DELIMITERS)
            found += [row for row in splits if len(row) == width and not any(map(is_data, row))][:1]

    def merit(row: list[str]) -> tuple[int, int]:
        return count_names(row, wanted.names), count_names(row, TIME_NAMES)

    return max(reversed(found), key=merit, default=[])


def names_by_content(file: str, body: Body, wanted: Wanted) -> list[str]:
    """A lone column of times and a lone one of numbers get the wanted names. Others go by their place."""
    columns = [[cell for cell in cells if not is_missing(cell)] for cells in zip(*body.rows, strict=True)]
    names = [f"column {place}" for place in range(1, len(columns) + 1)]
    dates = [place for place, cells in enumerate(columns) if 2 * sum(map(is_date, cells)) > len(cells)]
    numbers = [place for place, cells in enumerate(columns) if 2 * sum(map(is_number, cells)) > len(cells)]
    # A model of one value leaves a first column of long numbers little else to be.
    short = wanted.has_models and len(columns) == 2 == len((*wanted.times, *wanted.values, *wanted.exog))
    stamped = short and len(body.rows) < 3 and all(re.fullmatch(r"\d{8,}", cell) for cell in columns[0])
    if not dates and len(columns) > 1 and (stamped or _counts_steps(columns[0], len(body.rows))):
        dates, numbers = [0], numbers[1:]
    placed = count_names(names, wanted.names)
    numbered = body.rows[0] == list(map(str, range(len(columns))))  # as pandas names columns
    if len(columns) >= JUDGED_CELLS or not (placed or ((dates or len(columns) == 1) and not numbered)):
        raise InputError(
            f"{file} has no row of column names; add one, point to it with --header-row, "
            "or name columns by their place, as in --value 'column 2'"
        )
    for places, known in (dates, wanted.times or ("t",)), (numbers, (*(wanted.values or "y"), *wanted.exog)):
        free = len(places) == len(known) == 1 and not count_names(names, known)
        if free and not count_names([names[places[0]]], wanted.names):
            names[places[0]] = known[0]
    return names


def _counts_steps(cells: list[str], rows: int) -> bool:
    if len(cells) < max(rows, 3):
        return False
    try:
        steps = [after - before for before, after in pairwise(map(float, cells))]
    except ValueError:
        return False
    return min(steps) > 0 and 2 * steps.count(min(steps)) > len(steps)


class RowHabits:
    """What a file's first rows show: whether it leaves off empty cells at the end, and what # means in it."""

    def __init__(self, columns: list[str], delimiter: str, wanted: Wanted) -> None:
        self._columns, self._delimiter, self._wanted = columns, delimiter, wanted
        self._firsts: list[str] = []  # the first cell of each row
        self._short: list[int] = []  # the length of each that is short

    def learn(self, row: list[str] | None) -> None:
        if row and len(self._firsts) < HEAD_ROWS and not row[0].startswith("#") and any(map(is_data, row)):
            self._firsts.append(row[0].strip())
            if (
                1 < len(row) < len(self._columns) and self._delimiter != " "
            ):  # spaces hide which cell is empty
                self._short.append(len(row))

    def completed(self, row: list[str]) -> list[str]:
        """A short row among whole ones has been cut, or has lost a cell anywhere, and stays short."""
        if len(row) >= len(self._columns) or len(row) < min(self._short, default=len(self._columns)):
            return row
        unread = self._wanted.values and not count_names(self._columns[len(row) :], self._wanted.names)
        usual = 2 * len(self._short) >= len(self._firsts) and (unread or not self._wanted.values)
        habit = len(self._short) >= 3 and (unread or 5 * len(self._short) >= len(self._firsts))
        return row + [""] * (len(self._columns) - len(row)) if habit or usual else row

    def is_commented(self, row: list[str]) -> bool:
        """For a whole row that begins with #. Among names, #1 is one more; among numbers, it is no data."""
        cell = row[0].strip()
        rest = cell.lstrip("# ")
        if _SPREADSHEET_ERROR.match(cell):
            return False
        if is_date(rest) or rest in self._firsts:
            return True
        return bool(self._firsts) and (cell[:2] == "# " or all(map(is_data, filter(None, self._firsts))))
