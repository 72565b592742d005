"""How a file writes its numbers and dates. Each question is settled once, from the file's own evidence."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, time
from itertools import filterfalse
from typing import Any

from streamfilter.errors import InputError
from streamfilter.tables import packed
from streamfilter.tables.formats.base import RawBlock, TableFile
from streamfilter.tables.header import HEAD_ROWS, text_of
from streamfilter.tables.layout import Layout
from streamfilter.tables.options import Note, ReadOptions, Wanted
from streamfilter.text import dates
from streamfilter.text.durations import HOUR, parse_period
from streamfilter.text.numbers import is_number, possible_marks, split_unit

DASHED_CLOCKS = re.compile(r"(?<![\d:])(\d\d?):(\d\d)(?::00)?-(\d\d?):(\d\d)(?::00)?$")
_PACKED_SAMPLE = 1500  # distinct numbers; a day of minutes has fewer
_WEEK = str(parse_period("1w"))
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

    def known_mark(self, column: str) -> str | None:
        """The column's decimal mark, if that is settled."""
        return self.options.decimal or self.pinned.get("decimal", {}).get(column)

    def has_settled(self, column: str, cells: Sequence[str]) -> bool:
        """Whether these times raise no open question, and so may be read apart from their block."""
        given = self.options.date_format

        def pinned(topic: str) -> bool:
            return column in self.pinned.get(topic, ())

        if given is None and not pinned("pattern") and "%" in self.wanted.read_as.get("date_format", ""):
            return False
        if self.pattern(column, cells):
            return True
        if (not pinned("ranges") and DASHED_CLOCKS.search(cells[0])) or self.has_ranges(column, cells):
            return False
        numbers_known = pinned("numbers") or given in ("excel", "number")
        if "".join(cells).isdecimal():
            return numbers_known
        others = list(filterfalse(dates.ISO.fullmatch, cells))
        if not (numbers_known and self.known_mark(column)) and any(map(is_number, others)):
            return False
        return (
            given in dates.ORDERS
            or pinned("order")
            or not any(map(dates.possible_orders, cells if others else ()))
        )

    def decimal_mark(self, column: str, block: RawBlock) -> str | None:
        """A column with no evidence of its own follows the others that hold numbers."""
        known = self.known_mark(column)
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
        points = votes["."] + (0 if semicolons or self._history_mark() in (",", "?") else votes["?."])
        if not points and not votes[","]:
            return None
        return "." if points >= votes[","] else ","

    def _history_mark(self) -> str | None:
        """A history with other delimiters says nothing of a file whose commas part its cells or fields."""
        same_kind = self.wanted.read_as.get("delimiter") == (self.file.delimiter or "")
        applies = same_kind or not (self.file.delimiter == "," or self.file.holds_messages)
        return self.wanted.read_as.get("decimal") if applies else None

    def _first_with_mark(self, block: RawBlock, column: str) -> str:
        for line, cell in zip(block.lines, self._numbers(block, column), strict=True):
            if isinstance(cell, str) and ("." in cell or "," in cell) and possible_marks(cell):
                return f"{self.file.name}, line {line}: '{cell.strip()}' in column '{column}'"
        return ""

    def _without_evidence(self, column: str, doubtful: str) -> str | None:
        if (mark := self._history_mark()) in (".", ","):
            return self.pin("decimal", column, mark)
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
        remembered = self.wanted.read_as.get("date_format")
        if remembered == "ymd" and all(map(dates.year_first, set(spelled))):
            return self.pin("order", column, "ymd")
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
                break
        if remembered in dates.ORDERS and votes[remembered] == most:
            return self.pin("order", column, remembered)
        if not self.file.live and self._year_first(column, set(spelled), best):
            return self.pin("order", column, "ymd")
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

    def _year_first(self, column: str, spelled: Collection[str], order: str) -> bool:
        """Whether dates such as 26/03/31 are evenly spaced with their year first, and not in `order`."""
        days = [dates.year_first(cell) for cell in spelled]
        if None in days or len(set(days)) < 4 or order == "ymd":
            return False
        others = {day for cell in spelled if (day := dates.possible_orders(cell).get(order))}
        first, last = (
            packed.evenness(datetime.combine(day, time()) for day in each if day) for each in (days, others)
        )
        if first >= packed.EVEN and first > last:
            self.note(f"{self.file.name}: reading '{min(spelled)}' with the year first (see --date-format)")
            return True
        annual = len({day.year for day in others}) == len(others) and {day.day for day in others} <= {
            1,
            30,
            31,
        }
        if first < last or annual or 2 * len({day.year for day in others}) <= len(others):
            return False
        raise InputError(
            f"{self.file.name}: '{min(spelled)}' in column '{column}' may have the year first or last; "
            f"add --date-format ymd or --date-format {order}"
        )

    def pattern(self, column: str, cells: Sequence[Any]) -> str | None:
        """The option's pattern, or the history's unless the file's dates are plainly written otherwise."""
        given = self.options.date_format or self.pinned.get("pattern", {}).get(column)
        remembered = self.wanted.read_as.get("date_format", "")
        if given is None and "%" in remembered:
            texts = [text for text in map(text_of, cells[:HEAD_ROWS]) if text]
            odd = [text for text in texts if not dates.fits_pattern(text, remembered)]
            otherwise = any(map(dates.possible_orders, odd)) or 2 * len(odd) > len(texts)
            if self.file.live and not any(map(dates.is_date, odd)):  # a bad first row shows nothing
                otherwise = False
            given = self.pin("pattern", column, "" if otherwise else remembered) if texts else None
        return given if given and "%" in given else None

    def has_ranges(self, column: str, cells: Sequence[Any]) -> bool:
        """Whether 10:00-11:00 is a range. It is if the end moves with the start, as no UTC offset does."""
        known = self.pinned.get("ranges", {}).get(column)
        if known is None and cells and isinstance(cells[0], str) and DASHED_CLOCKS.search(cells[0]):
            found = {each.groups() for cell in cells if (each := DASHED_CLOCKS.search(str(cell)))}
            lengths = Counter(
                (60 * (int(h2) - int(h1)) + int(m2) - int(m1)) % 1440 for h1, m1, h2, m2 in found
            )
            if len(found) > 1:
                moves = 3 * max(lengths.values()) > 2 * len(found)
                known = self.pin("ranges", column, "range" if moves else "offset")
            elif self.wanted.read_as.get("time_ranges"):
                known = self.pin("ranges", column, "range")
        return bool(known == "range")

    def numbers_as(self, column: str, block: RawBlock | None, numbers: Sequence[float]) -> str:
        """What a time column's numbers are: "number", "excel" for serial days, or a date's pattern."""
        known: str | None = self.pinned.get("numbers", {}).get(column)
        if self.options.date_format in ("excel", "number"):
            known = self.options.date_format
        if known or not numbers:
            return known or "number"
        remembered = self.wanted.read_as.get("date_format")
        if remembered == "number" or (remembered == "excel" and 61 <= numbers[0] < 100_000):
            return self.pin("numbers", column, remembered)
        found = self._packed_readings(column, block, numbers)
        forms = packed.shown_forms(found)
        if not forms and self._are_serials(column, numbers):
            return self.pin("numbers", column, "excel")
        forms = forms or packed.named_forms(found, column + " week" * (self.wanted.periods == (_WEEK,)))
        return self.pin("numbers", column, self._chosen_form(column, forms, numbers))

    def _packed_readings(
        self, column: str, block: RawBlock | None, numbers: Sequence[float]
    ) -> list[packed.Reading]:
        as_on_a_topic = self.file.holds_messages and self.wanted.has_models
        whole = {number for number in numbers if isinstance(number, int)}
        if len(whole) < len(set(numbers)):
            if not self.wanted.has_models and (pattern := packed.dotted_pattern(numbers)):
                raise InputError(
                    f"{self.file.name}: the fractions in column '{column}', as in {numbers[0]}, seem to "
                    f"count periods; add --date-format {pattern}, or --date-format number if they do not"
                )
            return []
        if as_on_a_topic or not self.wanted.dated:
            return []
        forms = packed.possible_forms(sorted(whole), column)
        if not forms or packed.DAYS in forms:
            return []
        for ahead in self._blocks_from(block) if block else ():
            texts = map(text_of, set(map(str, self.file.cells(ahead, column))))
            whole.update(int(text) for text in texts if text.isdecimal() and len(text) < 15)
            if len(whole) > _PACKED_SAMPLE:
                break
        # Ten digits are also an epoch time of the 2030s.
        brief = any(parse_period(period).length < HOUR for period in self.wanted.periods)
        if len(str(max(whole))) == 10 and (len(whole) < 3 or (brief and self.wanted.has_models)):
            return []
        return packed.readings(sorted(whole)[:_PACKED_SAMPLE], forms)

    def _chosen_form(self, column: str, forms: Sequence[packed.Form], numbers: Sequence[float]) -> str:
        if not forms or (forms == [packed.MONTHS] and max(numbers) - min(numbers) > 12):
            return "number"  # the clock reads months that span a new year
        example = f"{self.file.name}: numbers such as {numbers[0]} in column '{column}'"
        if forms[0] in packed.CLOCKS and self.wanted.has_models:
            return "number"
        if len(forms) > 1 or forms[0] in packed.CLOCKS:
            patterns = " or ".join(form.pattern for form in forms)
            raise InputError(
                f"{example} may be times in the pattern {patterns}; "
                "give the right one with --date-format, or --date-format number if they are none"
            )
        self.note(f"{example} are read as dates in the pattern {forms[0].pattern} (see --date-format)")
        return forms[0].pattern

    def _are_serials(self, column: str, numbers: Sequence[float]) -> bool:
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
        return serial

    def to_remember(self, sample: RawBlock) -> dict[str, Any]:
        """The answers that a short file or a pipe might not give by itself."""
        topics = ("pattern", "numbers", "order")
        forms = (form for topic in topics for form in self.pinned.get(topic, {}).values())
        found = {
            "date_format": self.options.date_format or next((f for f in forms if f and f != "number"), None),
            "time_ranges": "range" in self.pinned.get("ranges", {}).values(),
            "time_columns": self.layout.time_parts,
            "missing": list(self.options.missing),
        }
        read_as: dict[str, Any] = {key: value for key, value in found.items() if value}
        if not self.layout.times and self.wanted.read_as.get("time_columns") == {}:
            read_as["time_columns"] = {}
        if self.file.headless:
            read_as |= {"columns": list(self.file.columns), "delimiter": self.file.delimiter}
        if mark := self.options.decimal or self._unusual_mark(sample):
            read_as |= {"decimal": mark, "delimiter": self.file.delimiter or ""}
        return read_as

    def _unusual_mark(self, sample: RawBlock) -> str | None:
        """The decimal mark, unless it is a point that would be assumed anyway."""
        columns = [column for column in self.layout.numeric if column not in self.layout.times.values()]
        marks: set[str] = {mark for c in columns if (mark := self.pinned.get("decimal", {}).get(c))}
        if marks == {"."} and self.file.delimiter != ";":
            cells = (cell for column in columns for cell in self.file.cells(sample, column))
            if self.file.delimiter == "," or not any(isinstance(c, str) and "," in c for c in cells):
                return None
        return marks.pop() if len(marks) == 1 else "?" if marks else None
