"""Whether times that no clock takes are in order and without a gap, so that rows may count as steps.

Nothing here becomes a reading's time. It only shows that knowing the times would change no number.
"""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from itertools import pairwise
from statistics import median

from streamfilter.tables.time_parts import Parts, joined_time, number_of
from streamfilter.text import UnreadableError, dates

# As statistics offices write it, with the periods that a year has under each code. The rest count weeks.
PERIOD_CODE = r"((?:19|20)\d\d)[- ]?(MM|KW|[HKSTUV])(\d\d?)"
_IN_A_YEAR = {"MM": 12, "K": 4, "T": 4, "H": 2, "S": 2}
_JITTER = 0.25  # of the usual step; a missing row makes a whole one
_DAY = 86_400
_CLOCK = re.compile(r"(?<!\d)(\d\d?)([:.])(\d\d)(?:\2(\d\d(?:\.\d+)?))?(?: ?([AP])M)?", re.IGNORECASE)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)\D?(\d\d)(?::?(\d\d))?(?::?(\d\d))?")


def are_even(runs: Iterable[Sequence[float]], cycle: float | None = None) -> bool:
    """Whether the numbers of every series rise by one step. They may start again after `cycle`."""
    steps = [later - earlier for own in runs for earlier, later in pairwise(own)]
    if cycle:
        steps = [(step + cycle / 2) % cycle - cycle / 2 for step in steps]
    usual = median(steps or [1])
    return usual > 0 and all(abs(step - usual) <= _JITTER * usual for step in steps)


def texts_are_even(runs: Iterable[Sequence[str]]) -> bool:
    """For period codes, times of day, and dates whose parts cannot be mistaken for each other."""
    runs = [[text for text in own if re.search(r"\d", text)] for own in runs]
    if all(re.fullmatch(PERIOD_CODE, text) for own in runs for text in own):
        return all(map(_periods_follow, runs))
    if all(re.fullmatch(r"(FY ?)?\d{4}([-/]\d\d(\d\d)?)?", text) for own in runs for text in own):
        years = [[int(re.sub(r"\D", "", text)[:4]) for text in own] for own in runs]
        weeks = [[re.sub("[-/]", "U", text) for text in own] for own in runs]
        coded = all(re.fullmatch(PERIOD_CODE, text) for own in weeks for text in own)
        return are_even(years) or (coded and all(map(_periods_follow, weeks)))
    alone = all(_CLOCK.fullmatch(text) for own in runs for text in own)
    with suppress(ValueError, OverflowError):
        return are_even([list(map(_seconds, own)) for own in runs], _DAY if alone else None)
    return False


def _periods_follow(texts: Sequence[str]) -> bool:
    periods = [(int(year), code, int(n)) for year, code, n in re.findall(PERIOD_CODE, " ".join(texts))]
    quarters = all(number <= 4 for *_, number in periods)  # KW is a quarter in Dutch, and a week in German

    def after(year: int, code: str, number: int) -> tuple[int, str, int]:
        last = _IN_A_YEAR.get(code) or (
            4 if code == "KW" and quarters else date(year, 12, 28).isocalendar()[1]
        )
        return (year + 1, code, 1) if number == last else (year, code, number + 1)

    return all(after(*earlier) == later for earlier, later in pairwise(periods))


def _seconds(text: str) -> float:
    """Raises ValueError unless the text is digits from the year down, a clock, or has its month's name."""
    if found := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second = (int(part or 0) for part in found.groups())
        return date(year, month, day).toordinal() * _DAY + 3600 * hour + 60 * minute + second
    within, ordered = 0.0, re.search(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)", text)
    text = text[ordered.end() :] if ordered else text
    if clock := _CLOCK.search(text):
        hour = int(clock[1]) % 12 + 12 * (clock[5].upper() == "P") if clock[5] else int(clock[1])
        within = 3600 * hour + 60 * int(clock[3]) + float(clock[4] or 0)
        if not (text := re.sub(r"[+-]\d\d:?\d\d$", "", text.replace(clock[0], " ")).strip()) and not ordered:
            return within
    if ordered:
        return date(*map(int, ordered.group(1, 3, 4))).toordinal() * _DAY + within
    (month,) = {number for word in re.findall(r"[^\W\d]+", text) if (number := dates.month_number(word))}
    first, *rest = sorted(re.findall(r"\d+", text), key=lambda digits: len(digits) == 4)
    (written,) = rest or ["2001"]
    year = dates.full_year(written) if len(written) == 2 else int(written)
    return date(year, month, int(first)).toordinal() * _DAY + within


def yearless_seconds(parts: Parts, runs: Iterable[Sequence[Sequence[str]]]) -> tuple[list[list[float]], int]:
    """The place in its year of each row of `parts`, such as month and day, and the length of that year."""
    cells = [[dict(zip(parts, row, strict=True)) for row in own] for own in runs]
    days = {(number_of("month", c["month"]), number_of("day", c["day"])) for own in cells for c in own}
    year, length = (2000, 366) if (2, 29) in days else (2001, 365)
    found: list[list[float]] = [[] for _ in cells]
    for own, seconds in zip(cells, found, strict=True):
        for row in own:
            with suppress(UnreadableError, ValueError, TypeError):
                moment = datetime.fromisoformat(joined_time({"year": str(year), **row}))
                seconds.append((moment - datetime(year, 1, 1)) / timedelta(seconds=1))
    return found, length * _DAY
