"""How a file writes its numbers and dates. Each question is settled once, from the file's own evidence."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import date, datetime, time
from functools import cache, partial
from typing import Any

from streamfilter.errors import InputError
from streamfilter.tables.options import Note, ReadOptions, Wanted
from streamfilter.tables.source import Block, Source
from streamfilter.text import UnreadableError, dates
from streamfilter.text.numbers import is_missing, possible_marks, read_time_number

_DATE_NAME = re.compile("date|datum|fecha|month", re.IGNORECASE)


class Conventions:
    """Answers are kept in `pinned`, which is stored with the position: a grown file is read the same way."""

    def __init__(
        self, source: Source, options: ReadOptions, wanted: Wanted, pinned: dict[str, Any], note: Note
    ) -> None:
        self._source, self._options, self._wanted, self._note = source, options, wanted, note
        self._pinned = pinned
        self._searched: set[str] = set()  # questions that the rest of the file does not answer

    def _pin(self, topic: str, column: str, answer: str) -> str:
        self._pinned[topic] = {**self._pinned.get(topic, {}), column: answer}  # positions share the old map
        return answer

    def _from(self, block: Block) -> Iterator[Block]:
        yield block
        if not self._source.live and not block.last:
            yield from self._source.blocks(block.end)

    def decimal_mark(self, column: str, columns: Sequence[str], block: Block) -> str | None:
        """`columns` are all that hold numbers: one with no evidence of its own follows the others."""
        known = self._options.decimal or self._pinned.get("decimal", {}).get(column)
        if known or "decimal" in self._searched:
            return known
        texts = {cell for cell in self._source.cells(block, column) if isinstance(cell, str)}
        if not any(("." in text or "," in text) and possible_marks(text) for text in texts):
            return None
        doubtful = ""
        for ahead in self._from(block):
            tallies = {name: self._tally(self._source.cells(ahead, name)) for name in columns}
            if mark := self._majority(sum(tallies.values(), Counter())):
                own = {name: self._majority(tally) or mark for name, tally in tallies.items()}
                self._pinned["decimal"] = own | self._pinned.get("decimal", {})
                if "," in own.values():
                    self._note(f"{self._source.name}: reading a comma as the decimal mark (see --decimal)")
                return own[column]
            doubtful = doubtful or self._first_doubtful(ahead, column)
        return self._without_evidence(column, doubtful)

    def _tally(self, cells: Iterable[Any]) -> Counter[str]:
        """Votes for "." and ",", and "?." for cells like 1.234 that fit both."""
        votes: Counter[str] = Counter()
        for cell in cells:
            if isinstance(cell, float) and self._source.self_describing:
                votes["."] += 1
            elif isinstance(cell, str) and ("." in cell or "," in cell):
                marks = possible_marks(cell)
                votes["?." if len(marks) == 2 and "." in cell else marks] += 1
        return votes

    def _majority(self, votes: Counter[str]) -> str | None:
        # Semicolons are the mark of a country where 1.234 may well be a whole number.
        semicolons = self._source.delimiter == ";" and len(self._source.columns) > 1
        points = votes["."] + (0 if semicolons else votes["?."])
        if not points and not votes[","]:
            return None
        return "." if points >= votes[","] else ","

    def _first_doubtful(self, block: Block, column: str) -> str:
        for line, cell in zip(block.lines, self._source.cells(block, column), strict=True):
            if isinstance(cell, str) and ("." in cell or "," in cell) and possible_marks(cell):
                return f"{self._source.name}, line {line}: '{cell.strip()}' in column '{column}'"
        return ""

    def _without_evidence(self, column: str, doubtful: str) -> str | None:
        if self._source.delimiter == ",":  # where commas part the cells, they are not decimal marks
            self._note(f"{doubtful} is read with a thousands comma; if that is wrong, add --decimal comma")
            return self._pin("decimal", column, ".")
        if self._source.live:
            return None
        if self._source.self_describing:
            self._searched.add("decimal")
            return None
        raise InputError(
            f"{doubtful} may have a decimal mark or a thousands mark, and no other number shows which; "
            "add --decimal point or --decimal comma"
        )

    def date_order(self, column: str, block: Block | None, cells: Sequence[Any]) -> str | None:
        """Whether day, month or year comes first. `block` is None for dates in the header."""
        if self._options.date_format in dates.ORDERS:
            return self._options.date_format
        known: str | None = self._pinned.get("order", {}).get(column)
        if known or column in self._searched:
            return known
        spelled = [cell for cell in cells if isinstance(cell, str) and dates.possible_orders(cell)]
        if not spelled:
            return None
        votes = Counter(dict.fromkeys(dates.ORDERS, 0))
        parts = [cells] if block is None else (self._source.cells(b, column) for b in self._from(block))
        for part in parts:
            for cell in {cell for cell in part if isinstance(cell, str)}:
                votes.update(dates.possible_orders(cell).keys())
            (best, most), (_, second) = votes.most_common(2)
            if most > second:
                return self._pin("order", column, best)
        if re.match(r"\s*\d+\.", spelled[0]) and votes["dmy"] == max(votes.values()):
            self._note(f"{self._source.name}: reading '{spelled[0]}' with the day first (see --date-format)")
            return self._pin("order", column, "dmy")
        if self._source.live:
            return None
        if 2 * len(spelled) <= len(cells):  # a few odd rows are rejected one by one
            self._searched.add(column)
            return None
        line = f", line {block.lines[list(cells).index(spelled[0])]}" if block else ""
        raise InputError(
            f"{self._source.name}{line}: '{spelled[0]}' in column '{column}' may have the day or the month "
            "first, and the other dates do not show which; add --date-format dmy or --date-format mdy"
        )

    def _are_serials(self, column: str, numbers: Sequence[float]) -> bool:
        """Whether a time column's numbers are a spreadsheet's count of days."""
        known: str | None = self._pinned.get("numbers", {}).get(column)
        if self._options.date_format in ("excel", "number"):
            known = self._options.date_format
        if known or not numbers:
            return known == "excel"
        # Endless fractions that are all whole seconds of a day, like .041667, are no coincidence.
        of_days = any(round(n, 7) != n for n in numbers) and all(
            (n * 86400 + 0.001) % 1 < 0.002 for n in numbers
        )
        expected = self._wanted.whole_days or (self._wanted.dated and (of_days or _DATE_NAME.search(column)))
        serial = bool(expected) and sum(10_000 <= number < 80_000 for number in numbers) >= 0.9 * len(numbers)
        if serial:
            self._note(
                f"{self._source.name}: reading numbers such as {numbers[0]} in column '{column}' as "
                "spreadsheet dates; if they are not, add --date-format number"
            )
        self._pin("numbers", column, "excel" if serial else "number")
        return serial

    def times(
        self, column: str, cells: Sequence[Any], block: Block | None, mark: Callable[[], str | None]
    ) -> tuple[Sequence[Any], dict[int, str]]:
        """Each cell as a number or ISO 8601 (None if empty), and the faults by position."""
        pattern = self._options.date_format if "%" in (self._options.date_format or "") else None
        values = None if pattern else _plain_times(cells)
        faults: dict[int, str] = {}
        if values is None:
            order, decimal = (None, None) if pattern else (self.date_order(column, block, cells), mark())
            days_only = all(cell.time() == time() for cell in cells if isinstance(cell, datetime))
            read: Callable[[Any], Any] = partial(
                self._time, order=order, mark=decimal, pattern=pattern, days_only=days_only
            )
            # Many series share each time. Equal instants in different zones are not the same time.
            if all(type(c) is str or (type(c) is datetime and c.tzinfo is None) for c in cells):
                read = cache(read)
            values = each(cells, read, faults)
        if values and isinstance(values[0], str) and set(map(type, values)) == {str}:
            return values, faults
        numbers = [value for value in values if isinstance(value, int | float)]
        if self._are_serials(column, numbers):
            values = each(values, lambda v: dates.from_serial(v) if isinstance(v, int | float) else v, faults)
        return values, faults

    def _time(
        self, cell: Any, order: str | None, mark: str | None, pattern: str | None, days_only: bool
    ) -> Any:
        if is_missing(cell):
            return None
        if isinstance(cell, date):
            naive = isinstance(cell, datetime) and cell.tzinfo is None
            return cell.isoformat()[:10] if days_only and naive else cell.isoformat()
        if isinstance(cell, bool) or not isinstance(cell, str | int | float):
            raise UnreadableError("is not a date or a number")
        if pattern:
            return dates.from_pattern(str(cell), pattern)
        if isinstance(cell, str):
            text = cell.strip()
            if dates.ISO.fullmatch(text):
                return text
            cell = read_time_number(text, mark)
            if cell is None:
                return self._date(text, order)
        if isinstance(cell, float) and not math.isfinite(cell):
            raise UnreadableError("is not a finite number")
        return int(cell) if cell == int(cell) and abs(cell) < 2**53 else cell

    def _date(self, text: str, order: str | None) -> str:
        iso = dates.parse_date(text, order)
        if "short years" not in self._searched and dates.has_short_year(text):
            self._searched.add("short years")
            last = dates.LAST_SHORT_YEAR
            self._note(
                f"{self._source.name}: '{text}' is read as {iso}; two-digit years mean {last - 99} to {last}"
            )
        return iso


def each(cells: Sequence[Any], read: Callable[[Any], Any], faults: dict[int, str]) -> list[Any]:
    """Read every cell; one that fails gives None, and its reason goes to `faults`."""
    values = []
    for index, cell in enumerate(cells):
        try:
            values.append(read(cell))
        except UnreadableError as error:
            faults[index] = str(error)
            values.append(None)
    return values


def _plain_times(cells: Sequence[Any]) -> Sequence[Any] | None:
    kinds = set(map(type, cells))
    if kinds <= {int, type(None)}:
        return cells
    if kinds != {str}:
        return None
    if all(map(dates.ISO.fullmatch, set(cells))):
        return cells
    if "".join(cells).isdecimal() and "" not in cells and max(map(len, cells)) < 20:
        return list(map(int, cells))
    return None
