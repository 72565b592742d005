"""Which column holds the time when nobody has said, and which columns complete it."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

from streamfilter.errors import InputError
from streamfilter.tables import packed
from streamfilter.tables.formats.base import RawBlock, TableFile
from streamfilter.tables.header import HEAD_ROWS, TIME_NAMES, folded, listing, text_of
from streamfilter.tables.options import Wanted
from streamfilter.tables.steps import PERIOD_CODE, are_even, texts_are_even, yearless_seconds
from streamfilter.tables.time_parts import (
    WITHIN_A_DAY,
    Parts,
    has_time_of_day,
    holds_days,
    hour_fractions,
    month_and_day,
    names_a_year,
    needed_parts,
    number_of,
    possible_parts,
    words_of,
    yearless_parts,
)
from streamfilter.text import UnreadableError, dates
from streamfilter.text.durations import HOUR, MINUTE, parse_period
from streamfilter.text.numbers import is_missing, read_number

_TIME_WORD = re.compile(
    r"^(ts|at|when|unix|epoch|tid|dt|ym|wk|kw)$|time|date|datum|zeit|stamp|fecha|week|month|quarter|yy"
)
_JULIAN = re.compile(r"[bhm]?jd|julian(da(y|te))?")
# The least count before a new start.
_CYCLES = {"day": 28, "week": 52, "month": 12, "quarter": 4, "period": 4}
_LIKE_A_DATE = re.compile(
    r"(\d\D+\d+\D+|\b[A-Z][a-z]{2} +\d\d? )\d\d?:\d\d|\d:\d\d.*\b(19|20)\d\d\b"
    r"|^(19|20)\d\d(?P<gap>[-/.])[01]?\d(?P=gap)[0-3]?\d\b"
    r"|^(19|20)\d\d[01]\d[0-3]\d([ :][012]\d|[012]\d:)"
    rf"|^{PERIOD_CODE}$"
)
_LIKE_A_NAMED_TIME = re.compile(
    rf"{_LIKE_A_DATE.pattern}|(?<!\d)(19|20)\d\d(\d{{4}})?(?!\d)|\d+[-/.]\w+[-/.]\d+|^\d\d?[a-z]{{3}}\d\d"
    r"|^\d\d?:\d\d:\d\d",
    re.IGNORECASE,
)


class Time(NamedTuple):
    column: str | None  # None if there is none, or if only `parts` make one
    parts: Parts


def guess_time(kinds: dict[str, str]) -> str | None:
    """The only column of dates, else the one with the most telling name."""
    dated = [column for column, kind in kinds.items() if kind == "date"]
    if len(dated) == 1:
        return dated[0]
    pool = dated or [column for column, kind in kinds.items() if kind != "text"]
    return next((column for name in TIME_NAMES for column in pool if folded(column) == name), None)


class TimeFinder:
    """Judges by a file's first block. `ids` are the columns that name a series, and `values` hold no time."""

    def __init__(
        self, file: TableFile, sample: RawBlock, ids: Collection[str], values: Collection[str]
    ) -> None:
        self._file, self._sample, self._ids = file, sample, [name for name in ids if name in file.columns]
        self._values, taken = values, {*ids, *values}
        self._free = [column for column in dict.fromkeys(file.columns) if column not in taken]

    def texts(self, column: str, count: int | None = None) -> list[str]:
        return list(map(text_of, self._file.cells(self._sample, column)[:count]))

    def guess(self, kinds: dict[str, str], date_format: str | None, needs_values: bool) -> Time:
        """The time among the columns of `kinds`. With `needs_values`, one of their numbers is no time."""
        if date_format and "%" in date_format:
            tried = ("text",) if guess_time(kinds) else ("text", "number")
            kinds = kinds | {c: "date" for c in kinds if kinds[c] in tried and self._fits(c, date_format)}
        # The day of an export stands on every row. It is the time only if nothing else is.
        if fixed := [c for c, kind in kinds.items() if kind == "date" and self._is_fixed(c)]:
            found = self.guess({c: kind for c, kind in kinds.items() if c not in fixed}, None, needs_values)
            if found.column or found.parts:
                return found
        # A column t or T may as well be a temperature.
        letter = next((c for c in ("t", *kinds) if c in kinds and folded(c) == "t"), None)
        others = {column: kind for column, kind in kinds.items() if column != letter}
        column = guess_time(others)
        parts = self._possible(None) if kinds.get(column or "") != "date" else {}
        rival = bool(column or parts)
        if letter and (
            self.counts_time(letter, rival)
            if kinds[letter] == "number"
            else kinds[letter] == "date" or not rival
        ):
            return self._completed(letter)
        if parts and (column is None or column in parts.values()):
            annual = len(needed_parts(parts, self.texts, self._ids, 1)) == 1 and len(self._sample.records) > 2
            if annual and len(set(self.texts(parts["year"]))) > 2:
                return Time(parts["year"], {})
            return Time(None, self._needed(parts, _day_parts(parts)))
        numbers = [name for name, kind in others.items() if kind == "number"]
        if column and folded(column) in ("month", "day"):
            for month in (name for name in numbers[:12] if month_and_day(name, self._free, self.texts)):
                if (found := self._completed(month)).parts:
                    return found
            if column in self._yearless().values():
                return Time(None, {})
        if column is None and "date" not in others.values() and len(numbers) + bool(letter) > needs_values:
            column = next(filter(self._holds_stamps, numbers), None)
        for day in (name for name in numbers if column and folded(column) in ("time", "zeit")):
            dated = day != column and holds_days(day, self.texts(day, HEAD_ROWS))
            if dated and column in (found := self._completed(day)).parts.values():
                return found
        return self._completed(column) if column else Time(None, {})

    def _completed(self, column: str) -> Time:
        return Time(column, self._found(column, Wanted()))

    def _is_fixed(self, column: str) -> bool:
        if folded(column) in TIME_NAMES or len(set(texts := self.texts(column))) > 1:
            return False
        series = set(zip(*map(self.texts, self._ids), strict=True))
        return len(texts) > 2 * max(len(series), 1) and not self._completed(column).parts

    def _fits(self, column: str, pattern: str) -> bool:
        texts = self.texts(column, HEAD_ROWS)
        return 2 * sum(dates.fits_pattern(text, pattern) for text in texts) > len(texts)

    def _runs(self, columns: Iterable[str], whole: bool) -> list[list[tuple[str, ...]]]:
        """Each series' cells in the order of the file: from its first block, or from the `whole` of it."""
        found: dict[tuple[str, ...], list[tuple[str, ...]]] = {}
        names, ids = [*self._ids, *columns], len(self._ids)
        for block in self._file.blocks(self._file.start) if whole and not self._file.live else [self._sample]:
            for row in zip(*(map(text_of, self._file.cells(block, name)) for name in names), strict=True):
                found.setdefault(row[:ids], []).append(row[ids:])
        return list(found.values())

    def _numbers(self, column: str, whole: bool = False) -> list[list[float]]:
        runs = ([_number(text) for (text,) in own] for own in self._runs([column], whole))
        return [known for own in runs if (known := [number for number in own if number is not None])]

    def _yearless(self) -> Parts:
        """The columns of month and day, if the rows pass through several months by them and have no year."""
        if not (parts := yearless_parts(self._free, self.texts)) or self._possible(None):
            return {}
        months, days = self.texts(parts["month"]), self._numbers(parts["day"])
        counts_on = all(own in (sorted(set(own)), sorted(set(own), reverse=True)) for own in days)
        return parts if 1 < len(set(months)) < len(months) and _one_way(days) and not counts_on else {}

    def counts_time(self, column: str, has_rival: bool) -> bool:
        """Whether the numbers of a column t or T move as time does: one way, or in any order over a grid."""
        if column == "t" and not has_rival:
            return True
        numbers = self._numbers(column)
        distinct = sorted({number for own in numbers for number in own})
        if not distinct or distinct[0] > 1500:  # a year, or an epoch time
            return True
        one_way = _one_way(numbers) and len(distinct) > 1
        repeats = sum(len(own) - len(set(own)) for own in numbers)
        on_grid = repeats <= sum(map(len, numbers)) // 10 and _on_grid(distinct)
        if column == "t" or not has_rival:
            return one_way or on_grid
        return on_grid and one_way and set(_gaps(distinct)) == {1} and distinct[0] in (0, 1)

    def _holds_stamps(self, column: str) -> bool:
        """Whether a column under an unknown name has years, packed dates or epoch times."""
        numbers = self._numbers(column)
        distinct = sorted({number for own in numbers for number in own})
        named = any(map(_TIME_WORD.search, words_of(column)))
        once = len(distinct) > 2 and all(len(own) == len(set(own)) for own in numbers)
        years = len(distinct) > 2 and distinct[0] >= 1500 and distinct[-1] <= 2200
        if years and names_a_year(column):
            return once
        # Under a name such as "Time (s)", a count matters where the rows skip or run backwards.
        if once and {*words_of(column)[:1]} & {*TIME_NAMES} and _one_way(numbers) and _on_grid(distinct):
            as_steps = len(set(_gaps(distinct))) == 1 and all(own == sorted(own) for own in numbers)
            if years or (not as_steps and distinct[-1] < 10_000):
                return True
        if len(distinct) < (2 if named else 3) or distinct[0] < 10_000:
            return False
        if _are_epochs(distinct) and _one_way(numbers) and not _CYCLES.keys() & set(words_of(column)):
            # Under another name they may be a meter's, so they count only where steps would be wrong.
            regular = _by_minutes(distinct) and _on_grid(distinct)
            if named or (regular and not are_even(self._numbers(column, whole=True))):
                return True
        whole = [int(number) for number in distinct if number.is_integer()]
        found = packed.readings(whole, packed.possible_forms(whole)) if len(whole) == len(distinct) else []
        even = [each for each in found if each.evenness >= packed.EVEN]
        return bool(packed.shown_forms(even) or packed.named_forms(even, column) or (named and even))

    def check(self, time: Time, kinds: dict[str, str]) -> None:
        """Refuse a guess under which the rows would be taken in another order or spacing than they have."""
        name, cure = self._file.name, "or give --date-format number"
        if time.column is None and not time.parts and "date" not in kinds.values():
            if doubt := next(self._doubts_about_steps(kinds), None):
                raise InputError(f"{name}: {doubt}, {cure} to take each row as the next step")
        elif hours := self._unread_hours(time):
            raise InputError(
                f"{name}: the fractions in column '{hours}' may be minutes or parts of an hour; "
                "write them as 10:30, or add a column of whole times and name it with --time"
            )
        elif time.parts.keys() == {"year", "month"} or time.parts.keys() == {"year", "quarter"}:
            part, column = list(time.parts.items())[1]
            years = zip(self.texts(time.parts["year"]), *map(self.texts, self._ids), strict=True)
            rows = [
                (year, number_of(part, text)) for year, text in zip(years, self.texts(column), strict=True)
            ]
            if len(set(rows)) == len(rows) > 4 and any(
                (first[1], second[1]) == (_CYCLES[part], 1) and first[0] == second[0]
                for first, second in pairwise(rows)
            ):
                raise InputError(
                    f"{name}: '{column}' starts again within a year of '{time.parts['year']}', as in a "
                    "fiscal year; give calendar years, or add a column of dates and name it with --time"
                )
        elif time.column and not time.parts and (cycle := _CYCLES.get(folded(time.column))):
            for own in self._numbers(time.column):
                steps = list(pairwise(own))
                rising = sum(later > earlier for earlier, later in steps) >= 0.7 * len(steps)
                wraps = [earlier for earlier, later in steps if later == 1 and cycle <= earlier <= 366]
                if rising and wraps and len(set(own)) == len(own):
                    raise InputError(
                        f"{name}: column '{time.column}' goes from {wraps[0]:g} back to 1, as dates do; "
                        f"add the columns that complete the date, such as year, {cure} to sort by it"
                    )

    def _doubts_about_steps(self, kinds: dict[str, str]) -> Iterator[str]:
        """Signs that an unused column is the time, and that the rows skip or run backwards by it."""
        if parts := self._yearless():
            if not are_even(*yearless_seconds(parts, self._runs(parts.values(), whole=True))):
                yield (
                    f"the dates in {listing(parts.values())} skip or run backwards, and have no year; "
                    "add a column 'year'"
                )
            return
        values = [c for c in self._file.columns if c in self._values or (c == "y" and not self._values)]
        before = self._file.columns[: self._file.columns.index(values[0])] if values else []
        for column, kind in kinds.items():
            if kind == "text" and (example := self._uneven_time(column)):
                yield (
                    f"'{example}' in column '{column}' looks like a time, but in no known form; "
                    "give its pattern with --date-format"
                )
            elif kind == "number" and values and column not in values:
                yield from self._doubts_about_numbers(column, leads=column in before[:12])

    def _uneven_time(self, column: str) -> str | None:
        texts = [text for text in self.texts(column, HEAD_ROWS) if not is_missing(text)]
        like = _LIKE_A_NAMED_TIME if any(map(_TIME_WORD.search, words_of(column))) else _LIKE_A_DATE
        dated = [text for text in texts if len(text) < 80 and like.search(text)]
        if not dated and texts == sorted(set(texts), reverse=True):  # such as 2024/25, newest first
            dated = [text for text in texts if re.fullmatch(r"(FY ?)?(19|20)\d\d([-/]\d+)?", text)]
        if 2 * len(dated) <= len(texts) or len(set(dated)) < 2:
            return None
        runs = [[text for (text,) in own] for own in self._runs([column], whole=True)]
        return None if texts_are_even(runs) else dated[0]

    def _doubts_about_numbers(self, column: str, leads: bool) -> Iterator[str]:
        """`leads` says that the column stands before the values, as a time usually does."""
        julian = any(map(_JULIAN.fullmatch, (folded(column), *words_of(column))))
        named = julian or any(map(_TIME_WORD.search, words_of(column)))
        if not (leads or named):
            return
        numbers = self._numbers(column)
        distinct, cure = sorted({n for own in numbers for n in own}), "if it is the time, name it with --time"
        if len(distinct) < 5 or not _one_way(numbers):
            return
        if all(own == sorted(set(own), reverse=True) for own in numbers) and max(map(len, numbers)) > 4:
            if named or _on_grid(distinct):
                yield f"column '{column}' falls from row to row, as times do with the newest first; {cure}"
            return
        timelike = julian or (_are_epochs(distinct) and _by_minutes(distinct))
        if timelike and not are_even(self._numbers(column, whole=True)):
            yield f"column '{column}' has numbers like times, and they are unevenly spaced; {cure}"

    def _unread_hours(self, time: Time) -> str | None:
        """An unused column of hours with fractions, if the time repeats without it."""
        used = list(time.parts.values()) or [time.column or ""]
        hours = next((c for c in self._free if c not in used and hour_fractions(c, self.texts)), None)
        if not hours or not used[0]:
            return None
        without, together = (
            sum(len(set(own)) for own in self._runs(c, False)) for c in (used, [*used, hours])
        )
        return hours if together > 2 * without else None

    def _possible(self, day: str | None) -> Parts:
        return possible_parts(self._free, self.texts, day)

    def _needed(self, parts: Parts, least: int) -> Parts:
        parts = needed_parts(parts, self.texts, self._ids, least)
        return parts if len(parts) > 1 else {}

    def parts(self, column: str | None, wanted: Wanted) -> Parts:
        """The columns that make the time together with `column`, or in place of it if the file lacks it."""
        by_name = {folded(name): name for name in self._free} | {name: name for name in self._free}
        remembered: Parts = wanted.read_as.get("time_columns") or {}
        found = {part: by_name.get(name) or by_name.get(folded(name)) for part, name in remembered.items()}
        known = {part: name for part, name in found.items() if name}
        whole = "date" in known and any(map(has_time_of_day, self.texts(known["date"], HEAD_ROWS)))
        if remembered and len(known) == len(remembered) and column in (None, *known.values()) and not whole:
            return known
        if self._file.holds_messages and wanted.has_models:  # they are read as on a topic
            return {}
        parts = self._found(column, wanted)
        if column is None and len(known) > 0 and len(parts) < len(remembered):
            raise InputError(
                f"{self._file.name} has only some of the columns {listing(remembered.values())}, "
                f"which made the time of the model's history; add the others, or a column '{wanted.time}'"
            )
        return parts

    def _found(self, column: str | None, wanted: Wanted) -> Parts:
        if column is not None and (parts := month_and_day(column, self._free, self.texts)):
            return self._needed(parts, 2 + _parts_of_a_day(wanted)) if self._needed(parts, 1) else {}
        if column is not None and holds_days(column, self.texts(column)):
            at_midnight = ":" in "".join(self.texts(column, HEAD_ROWS))
            least = 1 if at_midnight else 1 + _parts_of_a_day(wanted)
            rows = list(zip(self.texts(column), *map(self.texts, self._ids), strict=True))
            if wanted.whole_days or (least == 1 and len(set(rows)) == len(rows)):
                return {}
            return self._needed(parts, least) if (parts := self._possible(column)) else {}
        if column is not None and dates.is_date(next(iter(self.texts(column, 1)), None)):
            return {}
        parts = self._possible(None)
        if not parts or column not in (None, *parts.values()):
            return {}
        days = _day_parts(parts)
        if wanted.whole_days:
            parts = dict(list(parts.items())[:days])
        if column == parts["year"]:
            return self._needed(parts, days) if self._needed(parts, 1) else {}
        if column is not None and not wanted.whole_days:
            # A named column is the time by itself as long as it never starts again.
            runs = self._numbers(column)
            if runs and all(own in (sorted(set(own)), sorted(set(own), reverse=True)) for own in runs):
                return {}
        return self._needed(parts, days + _parts_of_a_day(wanted))


def _number(text: str) -> float | None:
    with suppress(UnreadableError):
        return read_number(text.replace(",", "."))
    return None


def _are_epochs(distinct: Sequence[float]) -> bool:
    return any(distinct[0] / size >= 3e8 and distinct[-1] / size < 4.2e9 for size in (1, 1e3, 1e6, 1e9))


def _by_minutes(distinct: Sequence[float]) -> bool:
    return len(distinct) > 5 and not any((number - distinct[0]) % 60 for number in distinct)


def _gaps(distinct: Sequence[float]) -> list[float]:
    return [round(later - earlier, 9) for earlier, later in pairwise(distinct)]


def _on_grid(distinct: Sequence[float]) -> bool:
    gaps = _gaps(distinct)
    return gaps.count(min(gaps, default=0)) >= packed.EVEN * len(gaps)


def _one_way(runs: Sequence[Sequence[float]]) -> bool:
    steps = [later - earlier for own in runs for earlier, later in pairwise(own)]
    up, down = sum(step > 0 for step in steps), sum(step < 0 for step in steps)
    return min(up, down) <= 0.1 * (up + down)


def _day_parts(parts: Parts) -> int:
    return sum(part not in WITHIN_A_DAY for part in parts)


def _parts_of_a_day(wanted: Wanted) -> int:
    """How many of hour, minute and second the models' periods need."""
    if not wanted.periods or wanted.whole_days:
        return 0
    lengths: Sequence[float] = [0 if p == "continuous" else parse_period(p).length for p in wanted.periods]
    return 1 + (min(lengths) < HOUR) + (min(lengths) < MINUTE)
