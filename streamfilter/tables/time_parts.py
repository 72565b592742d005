"""A time that is split over several columns: year, month and day; year and week; date and hour."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from functools import lru_cache
from itertools import pairwise
from typing import Any

from streamfilter.tables.header import HEAD_ROWS, folded
from streamfilter.tables.packed import EVEN, usual_steps
from streamfilter.text import UnreadableError, dates
from streamfilter.text.numbers import is_missing, is_number

Parts = dict[str, str]  # the column of each part, the coarsest first
Texts = Callable[..., list[str]]  # the cells of a column in the first block, or only so many

WITHIN_A_DAY = ("time_of_day", "hhmm", "decimal_hour", "hour", "minute", "second")
_DAY_NAMES = "day dy dd da d tag jour dia día giorno dag 日"
_NAMES = {
    part: names.split()
    for part, names in {
        "year": "year yr yy yyyy y jahr année annee año ano anno jaar år rok 年",
        "quarter": "quarter qtr q quartal trimestre kwartaal period",
        "month": "month mo mon mm mnth mth m monat mois mes mês mese maand 月 period",
        "week": "week wk ww woche kw semaine semana settimana weekofyear yearweek epiweek period",
        "day": f"{_DAY_NAMES} dayofmonth dom date",
        "day_of_year": f"doy dayofyear yday jday julianday julian jd ddd {_DAY_NAMES}",
        "time_of_day": "time hour hours zeit uhrzeit heure hora start starttime from von",
        "hour": "hour hr hh h he hourofday stunde heure hora ora uur time 時",
        "hhmm": "hhmm hrmn hourminute hourmin time hour zeit uhrzeit heure hora",
        "minute": "minute min mi mn mm minuto minuut 分",
        "second": "second sec ss sekunde",
    }.items()
}
_RANGES = {"quarter": (1, 4), "month": (1, 12), "week": (0, 53), "day": (1, 31), "day_of_year": (1, 366)}
_RANGES |= {"year": (1000, 2999), "hour": (0, 24), "hhmm": (0, 2400), "minute": (0, 59), "second": (0, 59)}
_PREFIXES = {"quarter": "q|t|qtr|quarter", "month": "m", "week": "w|wk|kw|week", "hour": "h|he"}
_FILLERS = {"no", "nr", "num", "number", "name", "iso", "calendar", "ending", "beginning"}
_FILLERS |= {"utc", "gmt", "local", "lst"}
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp][Mm])?"
_TIME_OF_DAY = re.compile(rf"({_CLOCK})(?: ?(?:-|–|to) ?({_CLOCK}))?")
# Only in a column that is named for it: 10.30.00, 103000, 10 - 11 and 10 AM.
_OTHER_CLOCKS = {
    re.compile(r"([012]?\d)\.([0-5]\d)\.([0-5]\d)"): r"\1:\2:\3",
    re.compile(r"([012]\d)([0-5]\d)([0-5]\d)"): r"\1:\2:\3",
    re.compile(r"([012]?\d)\s?[-–]\s?([012]?\d)"): r"\1:00-\2:00",
    re.compile(r"([01]?\d) ?([AaPp][Mm])"): r"\1:00 \2",
}
# What may follow a column of years, whatever the names are.
_AFTER_A_YEAR = (
    *(("month", "day", "hour", "minute")[:count] for count in range(1, 5)),
    *(("quarter",), ("week",), ("day_of_year",), ("day_of_year", "hour"), ("day_of_year", "hhmm")),
)
_DECIMAL_HOUR = re.compile(r"([01]?\d|2[0-4])(?:[.,](\d+))?")
_MONTH = re.compile(r"((?:18|19|20)\d\d)-?(0[1-9]|1[012])")
_DAYLESS = re.compile(r"\d+[-/.M]\d+|[^\W\d]{3,}\W+\d+|\d{4}\W+[^\W\d]{3,}")
_MIDNIGHT = re.compile(r"[T ]0?0:00(:00(\.0+)?)?$")


@lru_cache(maxsize=4096)
def words_of(column: str) -> tuple[str, ...]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"[(\[].*", "", column))
    return tuple(word for word in re.findall(r"[^\W_]+", spaced.casefold()) if word not in _FILLERS)


def _stem(column: str, part: str) -> str | None:
    """What a column's name says beside the part, as "order" in order_year. None if it names another thing."""
    words, names = words_of(column), _NAMES.get(part, [part])
    if "".join(words) in names:
        return ""
    return " ".join(word for word in words if word != names[0]) if names[0] in words else None


def names_a_year(column: str) -> bool:
    return _stem(column, "year") == "" and folded(column) != "y"


def may_have_parts(columns: Sequence[str]) -> bool:
    """Whether the header alone gives a reason to look at the cells."""
    return any(_stem(column, part) is not None for column in columns for part in ("year", "hour", "hhmm"))


@lru_cache(maxsize=4096)
def number_of(part: str, text: str) -> int | None:
    """The number in a cell such as 7, 7.0, M07, Jul or Q3, if that part can have it."""
    if re.fullmatch(r"\d\.\d+e\+0\d", text):  # as NumPy saves every number
        text = f"{float(text):.9g}"
    pattern = rf"(?:(?:{_PREFIXES.get(part, '')}) ?)?([0-9]{{1,4}})(?:[.,]0+)?"
    if not (found := re.fullmatch(pattern, text, re.IGNORECASE)):
        return dates.month_number(text) if part == "month" else None
    number = dates.full_year(found[1]) if part == "year" and len(found[1]) == 2 else int(found[1])
    low, high = _RANGES[part]
    return number if low <= number <= high and (part != "hhmm" or number % 100 < 60) else None


def _as_clock(text: str) -> str:
    for form, clock in () if ":" in text else _OTHER_CLOCKS.items():
        if found := form.fullmatch(text):
            return found.expand(clock)
    return text


def _holds(part: str, column: str, texts: Sequence[str]) -> bool:
    if part == "time_of_day" and _stem(column, part) == "":
        texts = list(map(_as_clock, texts[:HEAD_ROWS]))
    if part == "time_of_day" and not any(":" in text for text in texts[:HEAD_ROWS]):
        return False
    texts = [text for text in texts if not is_missing(text)]
    if folded(column) == "period" and any(map(is_number, texts[:HEAD_ROWS])):
        return False  # M01 and Q1 say what they count, and 1 does not
    if part == "time_of_day":
        found = [each for each in map(_TIME_OF_DAY.fullmatch, texts[:HEAD_ROWS]) if each]
        # What follows a dash ends a range if it moves with the start. Else it is an offset.
        ends = {each[2] for each in found}
        moves = ends == {None} or 2 * len(ends) > len({each[1] for each in found})
        return 2 * len(found) > len(texts[:HEAD_ROWS]) and moves
    unread = [text for text in texts if number_of(part, text) is None]
    if part == "hour" and any(text.isdecimal() and int(text[:9]) > 25 for text in unread):
        return False
    return len(unread) <= max(1, len(texts) // 10) and 2 * len(unread) < len(texts)


def has_time_of_day(text: str) -> bool:
    return ":" in _MIDNIGHT.sub("", text)


def holds_days(column: str, texts: Sequence[str]) -> bool:
    """Whether a time column has dates that a time of day could complete."""
    texts = [text for text in texts if text]
    if any(map(has_time_of_day, texts)):
        return False
    if 2 * sum(map(is_number, texts[:HEAD_ROWS])) < len(texts[:HEAD_ROWS]):
        return not all(map(dates.month_number, texts[:HEAD_ROWS]))
    named = re.search("date|datum|fecha|yymmdd", column, re.IGNORECASE)
    form = r"\d{5,8}" if named else r"(19|20)\d\d(0\d|1[012])[0-3]\d"
    return bool(texts) and all(re.fullmatch(form, text) for text in texts[:HEAD_ROWS])


def month_and_day(column: str, columns: Sequence[str], texts: Texts) -> Parts:
    """A column of months such as 2024-12, that of their days, and any time of day. Else empty."""
    parts = {"date": column}
    if not any(_stem(name, "day") == "" for name in columns if name != column):
        return {}
    months = [text for text in texts(column, HEAD_ROWS) if _is_month(text)]
    if 2 * len(months) <= len(texts(column, HEAD_ROWS)) or not _add(parts, "day", columns, texts, ""):
        return {}
    _add_time_of_day(parts, columns, texts, "")
    return parts


def _is_month(text: str) -> bool:
    with suppress(UnreadableError):
        return bool(_MONTH.fullmatch(text) or (_DAYLESS.fullmatch(text) and dates.parse_date(text)))
    return False


def yearless_parts(columns: Sequence[str], texts: Texts) -> Parts:
    """The columns of month and day, and any time of day. Empty unless there are both."""
    parts: Parts = {}
    if not (_add(parts, "month", columns, texts, "") and _add(parts, "day", columns, texts, "")):
        return {}
    _add_time_of_day(parts, columns, texts, "")
    return parts


def hour_fractions(column: str, texts: Texts) -> set[float]:
    """What follows the point in a column that is named for hours and holds them."""
    if _stem(column, "hour") != "":
        return set()
    found = [each for each in map(_DECIMAL_HOUR.fullmatch, texts(column)) if each]
    return {float(f"0.{each[2] or 0}") for each in found if 10 * len(found) >= 9 * len(texts(column))} - {0}


def _decimal_hour(text: str) -> timedelta:
    """Whole minutes, if that is what the digits round: 10.17 is 10:10."""
    if not (found := _DECIMAL_HOUR.fullmatch(text)):
        raise UnreadableError("has no hour from 0 to 24; correct it")
    minutes = 60 * float(text.replace(",", "."))
    whole = abs(minutes - round(minutes)) <= 30 * 0.1 ** len(found[2] or "")
    return timedelta(seconds=60 * round(minutes) if whole else round(60 * minutes))


def possible_parts(columns: Sequence[str], texts: Texts, day: str | None) -> Parts:
    """The columns that continue the dates in `day` or, without it, that make a date. Empty if none do."""
    if day is not None:
        parts = {"date": day}
        _add_time_of_day(parts, columns, texts, _stem(day, "date") or "")
        return parts if len(parts) > 1 else {}
    stems = {stem for column in columns if (stem := _stem(column, "year")) is not None}
    for stem in sorted(stems, key=lambda stem: (len(stem), stem)):
        parts = {}
        if _add(parts, "year", columns, texts, stem) and _add_day(parts, columns, texts, stem):
            if "day" in parts or "day_of_year" in parts:
                _add_time_of_day(parts, columns, texts, stem)
            if folded(parts["year"]) != "y" or "day" in parts:  # alone, y is a value
                return parts
    return _parts_by_content(columns, texts)


def _parts_by_content(columns: Sequence[str], texts: Texts) -> Parts:
    """Years and the columns after them, if they count evenly and carry over as a calendar does."""
    for place, column in enumerate(columns[:12]):
        if not any(re.fullmatch(r"(18|19|20)\d\d", text) for text in texts(column, 5)):
            continue
        for finer in (finer for finer in _AFTER_A_YEAR if place + len(finer) < len(columns)):
            parts = dict(zip(("year", *finer), columns[place:], strict=False))
            if all(_holds(part, name, texts(name)) for part, name in parts.items()) and _carries(
                parts, texts
            ):
                return parts
    return {}


def _carries(parts: Parts, texts: Texts) -> bool:
    rows, moments = list(zip(*map(texts, parts.values()), strict=True)), {}
    for row in set(rows):
        with suppress(UnreadableError):
            day = dates.parse_date(joined_time(dict(zip(parts, row, strict=True))))
            moments[datetime.fromisoformat(day)] = row
    ordered = sorted(moments)
    step, usual = usual_steps(ordered)
    if step.days > 93:  # the finer columns would count nothing
        return False
    carried = (moments[earlier][:-1] != moments[later][:-1] for earlier, later in pairwise(ordered))
    carries = [like for like, carry in zip(usual, carried, strict=True) if carry]
    return len(moments) > max(5, 0.9 * len(rows)) and any(carries) and sum(usual) >= EVEN * len(usual)


def _add(parts: Parts, part: str, columns: Sequence[str], texts: Texts, stem: str) -> bool:
    for column in columns:
        named = column not in parts.values() and _stem(column, part) in (stem, "")
        if named and _holds(part, column, texts(column)):
            parts[part] = column
            return True
    return False


def _add_day(parts: Parts, columns: Sequence[str], texts: Texts, stem: str) -> bool:
    def add(part: str) -> bool:
        return _add(parts, part, columns, texts, stem)

    def largest(part: str) -> int:
        return max(number_of(part, text) or 0 for text in texts(parts[part]))

    if add("month") and add("day"):
        return True
    # Beside a coarser column, small numbers count the days of a week, or the weeks of a month or quarter.
    add("week")
    if add("day_of_year") and len(parts) > 2 and largest("day_of_year") <= 31:
        del parts["day_of_year"]
    if "week" in parts and "month" in parts and largest("week") <= 5 < 4 * largest("month"):
        del parts["week"]
    finest = next((part for part in ("day_of_year", "week", "month") if part in parts), None)
    for part in {"month", "week"} - {finest}:
        parts.pop(part, None)
    return finest is not None or add("quarter")


def _add_time_of_day(parts: Parts, columns: Sequence[str], texts: Texts, stem: str) -> None:
    clocks = [c for c in columns if c not in parts.values() and _holds("time_of_day", c, texts(c, HEAD_ROWS))]
    if len(clocks) == 2:  # a range, if each row ends where the next starts
        starts, ends = (texts(column, HEAD_ROWS) for column in clocks)
        if 2 * sum(end == start for end, start in zip(ends, starts[1:], strict=False)) >= len(ends):
            clocks.pop()
    if len(clocks) == 1:
        parts["time_of_day"] = clocks[0]
    elif not _add(parts, "time_of_day", clocks, texts, stem):
        fractions = {c: found for c in columns if (found := hour_fractions(c, texts))}
        # 10.30 and 10.45 may as well be hours and minutes.
        if decimal := [c for c, found in fractions.items() if max(found) >= 0.6 or found == {0.5}]:
            parts["decimal_hour"] = decimal[0]
        elif not _add(parts, "hour", columns, texts, stem):
            _add(parts, "hhmm", columns, texts, stem)
        elif _add(parts, "minute", columns, texts, stem):
            _add(parts, "second", columns, texts, stem)


def needed_parts(parts: Parts, texts: Texts, ids: Collection[str], least: int) -> Parts:
    """The first `least` parts, and as many more as tell rows apart: a day's peak hour does not."""
    columns = list(parts.values())

    def distinct(count: int) -> int:
        return len(set(zip(*map(texts, (*ids, *columns[:count])), strict=True)))

    most = distinct(len(columns))
    count = next(
        count for count in range(min(least, len(columns)), len(columns) + 1) if distinct(count) == most
    )
    return dict(list(parts.items())[:count])


def joined_time(cells: Mapping[str, Any]) -> str:
    """ISO 8601 from the text of each part. A `date` has been read already, and may be a number."""
    numbers = {part: number_of(part, cell) for part, cell in cells.items() if part in _RANGES}
    known = {part: number for part, number in numbers.items() if number is not None}
    for part in (part for part in numbers if part not in known):
        low, high = _RANGES[part]
        raise UnreadableError(f"has no {part.replace('_', ' ')} from {low} to {high}; correct it")
    if known.keys() == {"year", "month"}:
        return f"{known['year']}-{known['month']:02}"
    if "quarter" in known:
        return f"{known['year']}-Q{known['quarter']}"
    day = _MIDNIGHT.sub("", str(cells["date"])) if "date" in cells else _day(known).isoformat()
    if "date" in cells and "day" in known:
        if not (month := _MONTH.fullmatch(day.removesuffix("-01") if len(day) == 10 else day)):
            raise UnreadableError("has no month such as 2026-03 beside its day; correct it")
        day = _day({"year": int(month[1]), "month": int(month[2]), "day": known["day"]}).isoformat()
    if ":" in day:  # the date has a time of day of its own
        return day
    if "time_of_day" in cells:
        found = _TIME_OF_DAY.fullmatch(written := _as_clock(cells["time_of_day"]))
        clock = found[1] if found and found[2] and found[1][-1].isdigit() == found[2][-1].isdigit() else None
        text = f"{_whole_day(day)} {clock or written or '?'}"
        if len(text) in (16, 19) and dates.ISO.fullmatch(text) and text[11:13] < "24":
            return f"{text[:10]}T{text[11:]}:00"[:19]
        return dates.parse_date(text)
    if "decimal_hour" in cells:
        return (datetime.fromisoformat(_whole_day(day)) + _decimal_hour(cells["decimal_hour"])).isoformat()
    if "hhmm" in known:
        known["hour"], known["minute"] = divmod(known["hhmm"], 100)
    if "hour" not in known:
        return day
    within = timedelta(hours=known["hour"], minutes=known.get("minute", 0), seconds=known.get("second", 0))
    return (datetime.fromisoformat(_whole_day(day)) + within).isoformat()


def _whole_day(day: str) -> str:
    with suppress(ValueError):
        if len(day) in (8, 10) and (found := date.fromisoformat(day)) < date.max:
            return found.isoformat()
    raise UnreadableError("is not a day of the calendar; correct it or set --date-format")


def _day(known: Mapping[str, int]) -> date:
    year = known["year"]
    with suppress(ValueError, KeyError):
        if "week" in known:
            return date.fromisocalendar(year, known["week"], 1)
        if "day_of_year" not in known:
            return date(year, known["month"], known["day"])
        if (day := date(year, 1, 1) + timedelta(known["day_of_year"] - 1)).year == year:
            return day
    if "week" in known:
        raise UnreadableError("is no ISO week; for weeks that are counted otherwise, add a column of dates")
    raise UnreadableError("is not a day of the calendar; correct it")
