"""Dates that are packed into a number, such as 2025031310, 250313 or the week 202448.

Such numbers also pass for steps or epoch times. What gives them away is a step that is usual on the calendar
and a jump among the numbers, or else the name of their column.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from streamfilter.text import UnreadableError
from streamfilter.text.dates import from_pattern

EVEN = 0.8  # the share of usual steps from which times count as evenly spaced
_DAY = timedelta(days=1)
_DATE = "date|datum|fecha|giorno|jour|yymmdd|ddmmyy|mmddyy"
_WEEK, _MONTH, _QUARTER = (
    "week|wk|woche|kw|sema|yyww",
    "month|monat|mois|yymm|^ym$|date",
    "quart|qtr|trimes|yyq",
)


class Form(NamedTuple):
    pattern: str
    digits: tuple[int, ...]  # a number loses its leading zero
    named: str  # the names that speak for it
    longest: int = 370  # the longest usual step that is believed, in days


_FORMS = (
    Form("%Y%m%d%H%M%S", (14,), ""),
    Form("%Y%m%d%H%M", (12,), ""),
    Form("%Y%m%d%H", (10,), ""),
    Form("%Y%j", (7,), f"{_DATE}|doy|jul|yyddd"),
    Form("%G%V", (6,), _WEEK),
    Form("%Y%q", (5, 6), _QUARTER),
    Form("%y%m%d%H%M%S", (12,), "yymmdd", 1),
    Form("%y%m%d%H%M", (10,), "yymmdd", 1),
    Form("%y%m%d%H", (8,), "ddhh", 1),
    Form("%d%m%Y", (7, 8), _DATE),
    Form("%m%d%Y", (7, 8), _DATE),
    Form("%y%m%d", (5, 6), _DATE, 93),
    Form("%d%m%y", (5, 6), _DATE, 93),
    Form("%m%d%y", (5, 6), _DATE, 93),
    Form("%y%m", (4,), "yymm", 93),
    Form("%g%V", (4,), "yyww", 7),
)
# The clock reads these itself, so they stay numbers. They compete all the same.
MONTHS, DAYS = Form("%Y%m", (6,), _MONTH), Form("%Y%m%d", (8,), "")
CLOCKS = (Form("%H%M", (1, 2, 3, 4), "hhmm|hrmn", 1), Form("%H%M%S", (1, 2, 3, 4, 5, 6), "hhmmss", 1))


class Reading(NamedTuple):
    form: Form
    evenness: float
    closes_a_jump: bool


def usual_steps(moments: Sequence[datetime]) -> tuple[timedelta, list[bool]]:
    """The usual step between sorted times, and which steps are like it. Weekends and short months are."""
    steps = [later - earlier for earlier, later in pairwise(moments)]
    usual = sorted(steps)[(len(steps) - 1) // 2] if steps else timedelta()
    longest = 4 * _DAY if usual == _DAY else usual * (1.11 if usual >= 28 * _DAY else 1)
    return usual, [usual * 0.9 <= step <= longest for step in steps]


def evenness(moments: Iterable[datetime]) -> float:
    _, usual = usual_steps(sorted(set(moments)))
    return sum(usual) / len(usual) if usual else 1.0


def _moments(numbers: Sequence[int], form: Form) -> dict[datetime, int]:
    """The number of each time; nothing if more than a stray number is no date in this form."""
    moments, allowed = {}, len(numbers) // 20
    for number in numbers:
        moment = None
        if len(text := str(number)) in form.digits:
            with suppress(UnreadableError):
                moment = datetime.fromisoformat(from_pattern(text, form.pattern))
        if moment and 1800 <= moment.year < 2100:
            moments[moment] = number
        elif (allowed := allowed - 1) < 0:
            return {}
    return moments


def possible_forms(numbers: Sequence[int], column: str = "") -> list[Form]:
    """The forms in which the numbers are dates. A time of day alone needs a column that is named so."""
    clocks = CLOCKS if re.search("time|zeit|hhmm|hrmn|hour|heure|hora", column, re.IGNORECASE) else ()
    spread = numbers[:: len(numbers) // 200 + 1]
    return [form for form in (MONTHS, DAYS, *_FORMS, *clocks) if _moments(spread, form)]


def readings(numbers: Sequence[int], forms: Iterable[Form]) -> list[Reading]:
    """How the sorted, distinct numbers are spaced in each form that makes sense of them."""
    found = []
    uneven = len({later - earlier for earlier, later in pairwise(numbers)}) > 1
    for form in forms:
        if not (moments := _moments(numbers, form)):
            continue
        ordered = sorted(moments)
        step, usual = usual_steps(ordered)
        if step.days > form.longest:
            continue
        pairs = zip(pairwise(ordered), usual, strict=True)
        strides = Counter(moments[later] - moments[earlier] for (earlier, later), like in pairs if like)
        # A weekend is a stride of 3 on both counts. A carry into the next field is far longer.
        reach = min(map(abs, strides), default=0) * (5 if step >= _DAY else 1)
        jump = uneven and any(abs(stride) > reach or stride * max(strides) < 0 for stride in strides)
        found.append(Reading(form, evenness(ordered), jump and len(numbers) > 3))
    return found


def shown_forms(found: Sequence[Reading]) -> list[Form]:
    """The most even of the readings in which a jump among the numbers is a usual step."""
    best = max((each.evenness for each in found if each.closes_a_jump), default=0)
    even = [each for each in found if each.closes_a_jump and each.evenness == best]
    # Four digits of a year in front leave no doubt, also where many rows are missing.
    full = [each.form for each in even if each.form.pattern.startswith(("%Y", "%G"))]
    return full[:1] or ([each.form for each in even] if best >= EVEN else [])


def dotted_pattern(numbers: Sequence[float]) -> str | None:
    """The pattern of numbers such as 2024.12 and 2025.01, whose fraction counts months, quarters or weeks."""
    whole = sorted({round(100 * number) for number in numbers})
    if any(round(number, 2) != number for number in numbers) or not 150_000 < whole[0] <= whole[-1] < 220_000:
        return None
    if not any(number % 10 for number in whole):
        whole = [number // 10 for number in whole]
    found = [each for each in readings(whole, possible_forms(whole)) if each.evenness >= EVEN]
    patterns = (form.pattern for form in shown_forms(found) if form.pattern.startswith(("%Y", "%G")))
    return next((f"{pattern[:2]}.{pattern[2:]}" for pattern in patterns), None)


def named_forms(found: Sequence[Reading], name: str) -> list[Form]:
    """The readings that the column's name speaks for; of several, the even ones."""
    named = [each for each in found if re.search(each.form.named, name, re.IGNORECASE)]
    full = [each.form for each in named if each.form.pattern.startswith(("%Y", "%G"))]
    best = max((each.evenness for each in named), default=0)
    return full[-1:] or [each.form for each in named if each.evenness == best or best < EVEN]
