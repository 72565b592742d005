"""Dates and times as people write them, turned into ISO 8601.

`order` says whether day, month or year comes first in a date of three numbers. Without one, such a date is
read only if it can mean a single day.
"""

import re
import unicodedata
from contextlib import suppress
from datetime import date, datetime, timedelta
from functools import lru_cache

from streamfilter.text import AmbiguousError, UnreadableError

ORDERS = ("dmy", "mdy", "ymd")
LAST_SHORT_YEAR = 2040  # two-digit years stand for 1941 to 2040
ISO = re.compile(
    r"\d{4}-(?:Q[1-4]|\d\d(?:-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:\d\d)?)?)?)", re.ASCII
)

# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_CLOCK = re.compile(
    r"(?:[T_,\s]\s*|\s+at\s+)(?P<hour>\d{1,2})(?=:|\s*[ap]\.?m)(?::(?P<minute>\d\d))?"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?\s*(?:(?P<half>[ap])\.?m\.?)?\s*"
    r"(?P<utc>Z|UTC|GMT)?\s*(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
    r"(?:(?P<zone>[a-z]{2,5})|(?(sign) ?(?:[a-z]{2,5}|\([^()]+\)|\[[\w/+-]+\])))?$",
    re.IGNORECASE,
)
_THREE_NUMBERS = re.compile(r"(\d{1,4}) ?([-/. ]) ?(\d{1,2}) ?\2 ?(\d{1,4})\.?")
_END_OF_DAY = re.compile(
    r"(?:(?<![\d:+/-])|(?<=^\d{4}[-/](?:\d\d[-/]\d\d|W\d\d-\d).))"  # an hour: no day, minute or offset
    r"24:00(?!:(?!00)|[:0\s]*[apAP])"
)
_RANGE = re.compile(r" (?:-|/|to|bis) |[–—]|/(?=\d{4}-\d\d)")
_BARE_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)?( ?[ap]m)?", re.IGNORECASE)
_DECIMAL = re.compile(r"[-+]?\d*\.?\d*")
_WIDTHS = {"Y": 4, "G": 4, "j": 3, **dict.fromkeys("ygmdHMSV", 2)}
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_NO_DAY = "is not a day of the calendar; correct it or set --date-format"
_NO_YEAR = "has no year; add it, or give the pattern with --date-format"
_UNKNOWN = "is not a date or a number; write it as 2026-03-31, or give its pattern with --date-format"


def parse_date(text: str, order: str | None = None) -> str:
    """The text as an ISO 8601 date, with its time of day and offset if it has them."""
    text, day_ended = _END_OF_DAY.subn("00:00", _range_start(text.strip()), 1)
    try:
        iso = _from_usual_form(text, order)
    except UnreadableError as error:
        try:
            iso = _from_near_iso(text)
        except ValueError:
            raise error from None
    if day_ended and iso[:10] == str(date.max):
        raise UnreadableError(_NO_DAY)
    return f"{date.fromisoformat(iso[:10]) + timedelta(days=1)}{iso[10:]}" if day_ended else iso


def _range_start(text: str) -> str:
    """A range stands for its start, unless its end alone has a zone or a half of the day."""
    middle = len(text) // 2
    sides = _RANGE.split(text, 1) if len(text) < 100 else [text]
    if len(sides) == 1 and 14 < len(text) < 100 and text[middle] == "-":
        sides = [text[:middle], text[middle + 1 :]]
    if len(sides) == 1 or not _is_one_date(sides[0]):
        return text
    start, end = sides = [side.strip() for side in sides]
    if not (_is_one_date(end) or (":" in start and _BARE_CLOCK.fullmatch(end))):
        return text
    first, last = (_CLOCK.search(f" {side}") for side in sides)
    lost = last and any(last[part] and not (first and first[part]) for part in ("half", "utc", "sign"))
    return text if lost else start


def read_date(text: str) -> date:
    """A `date`, or a `datetime` if the text has a time of day. Raises ValueError if it is neither."""
    try:
        return _from_iso(text.replace("/", "-", 2))
    except ValueError:
        return _from_iso(parse_date(text))


def _from_iso(text: str) -> date:
    return date.fromisoformat(text) if len(text) <= 10 else datetime.fromisoformat(text)


def _from_usual_form(text: str, order: str | None) -> str:
    text = unicodedata.normalize("NFKC", text).strip()
    if len(text) > 100:
        raise UnreadableError(_UNKNOWN)
    if re.match(r"\d{8}T|\d{4}-\d\d-\d\d[T ]\d\d$", text):
        with suppress(ValueError):
            return datetime.fromisoformat(text).isoformat()
    clock = _CLOCK.search(text)
    if clock and re.fullmatch(r"[^\W\d]+-\d\d", text[: clock.start()]):  # Mar-03 14:22 is a day, not 2003
        raise UnreadableError(_NO_YEAR)
    day = _day(text[: clock.start()] if clock else text, order).isoformat()
    return day + _time_of_day(clock) if clock else day


def _from_near_iso(text: str) -> str:
    """The rarer forms of ISO 8601, also with slashes or a named UTC. A code or an id may look like one."""
    text = re.sub(r" ?(Z|UTC|GMT)$", "+00:00", text[:64].upper().replace("/", "-", 2))
    if re.fullmatch(r"\d{4}", text):
        text += "-01-01"
    return _from_iso(text).isoformat()


def possible_orders(text: str) -> dict[str, date]:
    """The day that a date of three numbers means under each order in which it exists, if order counts."""
    numbers = _THREE_NUMBERS.match(text.strip())
    if not numbers or len(numbers[1]) > 2:
        return {}
    days = {}
    for order in ORDERS if len(numbers[4]) <= 2 and numbers[2] == "-" else ORDERS[:2]:
        with suppress(UnreadableError):
            days[order] = _day(numbers[0], order)
    return days


def has_short_year(text: str) -> bool:
    return not re.search(r"(?<![\d:+])\d{4}", text)


def is_date(cell: object) -> bool:
    """Whether the cell is evidence of a column of dates."""
    return _is_one_date(_range_start(cell.strip())) if isinstance(cell, str) else isinstance(cell, date)


def _is_one_date(text: str) -> bool:
    if _DECIMAL.fullmatch(text):
        return False
    if "24:00" in text:
        text = _END_OF_DAY.sub("00:00", text, 1)
    order_counts = not text.isascii() or _THREE_NUMBERS.search(text)
    for order in ORDERS if order_counts else ORDERS[:1]:
        with suppress(UnreadableError):
            return bool(_from_usual_form(text, order))
    return False


def year_first(text: str) -> date | None:
    """The day that 26/03/31 means if its year comes first; None for any other kind of text."""
    numbers = _THREE_NUMBERS.match(text.strip())
    if numbers and len(numbers[1]) == 2 and len(numbers[4]) <= 2:
        with suppress(UnreadableError):
            return _day(numbers[0], "ymd")
    return None


def from_serial(number: float) -> str:
    """A spreadsheet's count of days, to the nearest second."""
    if not 61 <= number < 2_958_466:
        raise UnreadableError("is not a spreadsheet date; correct it or set --date-format")
    moment = datetime(1899, 12, 30) + timedelta(seconds=round(number * 86400))
    return moment.date().isoformat() if number == int(number) else moment.isoformat()


def from_pattern(text: str, pattern: str) -> str:
    """As strptime, with weeks that need no weekday, %g for their year, %q for a quarter, and 24:00."""
    text = text.strip()
    if text.isdecimal() and re.fullmatch("(%[ygmdHMS])(%[YGjygmdHMSV])+", pattern):
        width = sum(_WIDTHS[letter] for letter in pattern[1::2])
        if len(text) == width - 1 or pattern[1] == "H":  # a number has lost its leading zeros
            text = text.zfill(width)
    try:
        try:
            moment = _strptime(text, pattern)
        except ValueError:
            moment = _at_end_of_day(text, pattern)
    except (ValueError, OverflowError, re.error):
        raise UnreadableError(f"does not fit --date-format {pattern}") from None
    return moment.isoformat() if re.search("%[HIXcz]", pattern) else moment.date().isoformat()


def fits_pattern(text: str, pattern: str) -> bool:
    with suppress(UnreadableError):
        return bool(from_pattern(text, pattern))
    return False


def _strptime(text: str, pattern: str) -> datetime:
    has_weekday = re.search("%[uwaA]", pattern)
    if "%V" in pattern and has_weekday:
        return datetime.strptime(text, pattern.replace("%Y", "%G"))
    if "%V" in pattern or "%q" in pattern:  # the minute stands in for the count
        found = datetime.strptime(
            text, re.sub("%[Vq]", "%M", pattern).replace("%G", "%Y").replace("%g", "%y")
        )
        if "%q" in pattern:
            return datetime(found.year, 3 * found.minute - 2, 1)
        return datetime.fromisocalendar(found.year, found.minute, 1)
    if re.search("%[UW]", pattern) and not has_weekday and not re.search("%[dj]", pattern):
        return datetime.strptime(
            f"{text} {int('%W' in pattern)}", f"{pattern} %w"
        )  # else the week is ignored
    return datetime.strptime(text, pattern)


def _at_end_of_day(text: str, pattern: str) -> datetime:
    for place in (found.start() for found in re.finditer("24", text[:100])):
        with suppress(ValueError):
            moment = _strptime(f"{text[:place]}23{text[place + 2 :]}", pattern)
            if (moment.hour, moment.minute, moment.second) == (23, 0, 0):
                return moment + timedelta(hours=1)
    raise ValueError(text)


def _time_of_day(clock: re.Match[str]) -> str:
    if clock["zone"] and not clock["sign"]:
        raise UnreadableError(
            f"names the zone {clock['zone']}, which is not unique; write an offset such as +01:00"
        )
    hour, minute, second = (int(clock[part] or 0) for part in ("hour", "minute", "second"))
    if hour > (12 if clock["half"] else 23) or minute > 59 or second > 59:
        raise UnreadableError("is not a time of day; correct it")
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"].lower() == "p" else 0)
    text = f"T{hour:02}:{minute:02}:{second:02}" + (f".{clock['fraction']}" if clock["fraction"] else "")
    if clock["sign"]:
        return f"{text}{clock['sign']}{int(clock['hours']):02}:{clock['minutes'] or '00'}"
    return text + ("Z" if clock["utc"] else "")


@lru_cache(maxsize=4096)
def _day(text: str, order: str | None) -> date:
    text = re.sub("[年月년월]\\s*", "-", text).rstrip("日일-, ")
    text = _WEEKDAY.sub("", _without_accents(text))
    try:
        if numbers := _THREE_NUMBERS.fullmatch(text):
            return _ordered(numbers, order)
        return _period_start(text) or _with_month_name(text)
    except UnreadableError:
        raise
    except (ValueError, OverflowError):
        raise UnreadableError(_NO_DAY) from None


def full_year(digits: str) -> int:
    if len(digits) == 4:
        return int(digits)
    if len(digits) != 2:
        raise UnreadableError(_UNKNOWN)
    return LAST_SHORT_YEAR - (LAST_SHORT_YEAR - int(digits)) % 100


def _without_accents(text: str) -> str:
    if text.isascii():
        return text.lower()
    return "".join(c for c in unicodedata.normalize("NFD", text.lower()) if not unicodedata.combining(c))


@lru_cache(maxsize=256)
def month_number(word: str) -> int | None:
    """The month that a name, or three or more of its first letters, stands for."""
    word = _without_accents(word).removesuffix(".")
    months = [
        number
        for number, names in enumerate(_MONTH_NAMES, 1)
        if any(name.startswith(word) for name in names.split())
    ]
    return months[0] if len(months) == 1 and len(word) > 2 else None


def _ordered(numbers: re.Match[str], order: str | None) -> date:
    first, second, third = numbers.group(1, 3, 4)
    if len(first) == 4 or order == "ymd":
        return date(full_year(first), int(second), int(third))
    if order is None:
        days = set(possible_orders(numbers[0]).values())
        if len(days) > 1:
            raise AmbiguousError(
                "may have the day or the month first; say which with --date-format dmy or mdy"
            )
        if not days:
            raise UnreadableError(_NO_DAY)
        return days.pop()
    day, month = (first, second) if order == "dmy" else (second, first)
    return date(full_year(third), int(month), int(day))


def _period_start(text: str) -> date | None:
    """The first day of a month, quarter or ISO week."""
    text = re.sub(r"^(?:(\d\d?)[-/]|(q[1-4])[-/ ]?)(\d{4})$", r"\3-\1\2", text)  # the year goes first
    if found := re.fullmatch(r"(\d{4})(?:[-/]|[- ]?m)(\d\d?)", text):
        return date(int(found[1]), int(found[2]), 1)
    if found := re.fullmatch(r"(\d{4})[-/ ]?q([1-4])", text):
        return date(int(found[1]), 3 * int(found[2]) - 2, 1)
    if found := re.fullmatch(r"(\d{4})[- ]?w(\d\d)(?:-?([1-7]))?", text):
        return date.fromisocalendar(int(found[1]), int(found[2]), int(found[3] or 1))
    return None


def _with_month_name(text: str) -> date:
    words = [
        word for word in re.findall(r"[^\W\d]+", text) if word not in ("st", "nd", "rd", "th", "of", "de")
    ]
    numbers = re.findall(r"\d+", text)
    if len(words) != 1 or len(numbers) not in (1, 2) or not (month := month_number(words[0])):
        raise UnreadableError(_UNKNOWN)
    if len(numbers) == 2:
        year, day = numbers if len(numbers[0]) == 4 else reversed(numbers)
        return date(full_year(year), month, int(day))
    if len(numbers[0]) < 4 and (text[0].isdigit() or "-" not in text):  # Excel writes a month as Mar-26
        raise UnreadableError(_NO_YEAR)
    return date(full_year(numbers[0]), month, 1)
