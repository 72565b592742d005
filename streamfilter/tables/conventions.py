"""How a file writes its numbers and dates. Each question is settled once, from the file's own evidence."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from streamfilter.errors import InputError
from streamfilter.tables.formats.base import RawBlock, TableFile
from streamfilter.tables.layout import Layout
from streamfilter.tables.options import Note, ReadOptions, Wanted
from streamfilter.text import dates
from streamfilter.text.numbers import possible_marks, split_unit

_DATE_NAME = re.compile("date|datum|fecha|month", re.IGNORECASE)


@dataclass
class Conventions:
    """Answers are kept in `pinned`, which is stored with the position: a grown file is read the same way."""

    file: TableFile
    layout: Layout
    options: ReadOptions
    wanted: Wanted
    pinned: dict[str, Any]
    note: Note
    _searched: set[str] = field(default_factory=set)  # questions that the rest of the file does not answer

    def pin(self, topic: str, column: str, answer: str) -> str:
        self.pinned[topic] = {**self.pinned.get(topic, {}), column: answer}  # positions share the old map
        return answer

    def _blocks_from(self, block: RawBlock) -> Iterator[RawBlock]:
        yield block
        if not self.file.live and not block.last:
            yield from self.file.blocks(block.end)

    def decimal_mark(self, column: str, block: RawBlock) -> str | None:
        """A column with no evidence of its own follows the others that hold numbers."""
        known = self.options.decimal or self.pinned.get("decimal", {}).get(column)
        if known or "decimal" in self._searched:
            return known
        doubtful = self._first_with_mark(block, column)
        if not doubtful:
            return None
        for ahead in self._blocks_from(block):
            tallies = {name: self._tally(self._numbers(ahead, name)) for name in self.layout.numeric}
            if mark := self._majority(sum(tallies.values(), Counter())):
                own = {name: self._majority(tally) or mark for name, tally in tallies.items()}
                self.pinned["decimal"] = own | self.pinned.get("decimal", {})
                if "," in own.values():
                    self.note(f"{self.file.name}: reading a comma as the decimal mark (see --decimal)")
                return own[column]
        return self._without_evidence(column, doubtful)

    def _numbers(self, block: RawBlock, column: str) -> list[Any]:
        cells = self.file.cells(block, column)
        return [split_unit(cell)[0] for cell in cells] if column in self.pinned.get("unit", ()) else cells

    def _tally(self, cells: Iterable[Any]) -> Counter[str]:
        """Votes for "." and ",", and "?." for cells like 1.234 that fit both."""
        votes: Counter[str] = Counter()
        for cell in cells:
            if isinstance(cell, float) and self.file.holds_messages:
                votes["."] += 1
            elif isinstance(cell, str) and ("." in cell or "," in cell):
                marks = possible_marks(cell)
                votes["?." if len(marks) == 2 and "." in cell else marks] += 1
        return votes

    def _majority(self, votes: Counter[str]) -> str | None:
        # Semicolons are the mark of a country where 1.234 may well be a whole number.
        semicolons = self.file.delimiter == ";" and len(self.file.columns) > 1
        points = votes["."] + (0 if semicolons else votes["?."])
        if not points and not votes[","]:
            return None
        return "." if points >= votes[","] else ","

    def _first_with_mark(self, block: RawBlock, column: str) -> str:
        for line, cell in zip(block.lines, self._numbers(block, column), strict=True):
            if isinstance(cell, str) and ("." in cell or "," in cell) and possible_marks(cell):
                return f"{self.file.name}, line {line}: '{cell.strip()}' in column '{column}'"
        return ""

    def _without_evidence(self, column: str, doubtful: str) -> str | None:
        if self.file.delimiter == ",":  # where commas part the cells, they are not decimal marks
            self.note(f"{doubtful} is read with a thousands comma; if that is wrong, add --decimal comma")
            return self.pin("decimal", column, ".")
        if self.file.live:
            return None
        if self.file.holds_messages:
            self._searched.add("decimal")
            return None
        raise InputError(
            f"{doubtful} may have a decimal mark or a thousands mark, and no other number shows which; "
            "add --decimal point or --decimal comma"
        )

    def date_order(self, column: str, block: RawBlock | None, cells: Sequence[Any]) -> str | None:
        """Whether day, month or year comes first. `block` is None for dates in the header."""
        if self.options.date_format in dates.ORDERS:
            return self.options.date_format
        known: str | None = self.pinned.get("order", {}).get(column)
        if known or column in self._searched:
            return known
        spelled = [cell for cell in cells if isinstance(cell, str) and dates.possible_orders(cell)]
        if not spelled:
            return None
        votes = Counter(dict.fromkeys(dates.ORDERS, 0))
        parts = [cells] if block is None else (self.file.cells(b, column) for b in self._blocks_from(block))
        two_ways = False
        for part in parts:
            for cell in {cell for cell in part if isinstance(cell, str)}:
                days = dates.possible_orders(cell)
                votes.update(days.keys())
                two_ways = two_ways or len(set(days.values())) > 1
            (best, most), (_, second) = votes.most_common(2)
            if most > second:
                return self.pin("order", column, best)
        if re.match(r"\s*\d+\.", spelled[0]) and votes["dmy"] == max(votes.values()):
            self.note(f"{self.file.name}: reading '{spelled[0]}' with the day first (see --date-format)")
            return self.pin("order", column, "dmy")
        if self.file.live:
            return None
        # A few odd rows are rejected one by one, and 01/01/2026 needs no order.
        if not two_ways or 2 * len(spelled) <= len(cells):
            self._searched.add(column)
            return None
        line = f", line {block.lines[list(cells).index(spelled[0])]}" if block else ""
        raise InputError(
            f"{self.file.name}{line}: '{spelled[0]}' in column '{column}' may have the day or the month "
            "first, and the other dates do not show which; add --date-format dmy or --date-format mdy"
        )

    def are_serials(self, column: str, numbers: Sequence[float]) -> bool:
        """Whether a time column's numbers are a spreadsheet's count of days."""
        known: str | None = self.pinned.get("numbers", {}).get(column)
        if self.options.date_format in ("excel", "number"):
            known = self.options.date_format
        if known or not numbers:
            return known == "excel"
        # Endless fractions that are all whole seconds of a day, like .041667, are no coincidence.
        of_days = any(round(n, 7) != n for n in numbers) and all(
            (n * 86400 + 0.001) % 1 < 0.002 for n in numbers
        )
        expected = self.wanted.whole_days or (self.wanted.dated and (of_days or _DATE_NAME.search(column)))
        serial = bool(expected) and sum(10_000 <= number < 80_000 for number in numbers) >= 0.9 * len(numbers)
        if serial:
            self.note(
                f"{self.file.name}: reading numbers such as {numbers[0]} in column '{column}' as "
                "spreadsheet dates; if they are not, add --date-format number"
            )
        self.pin("numbers", column, "excel" if serial else "number")
        return serial
