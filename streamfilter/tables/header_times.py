"""Times that stand across the top of a wide table."""

import re
from collections import defaultdict
from collections.abc import Sequence

from streamfilter.text.dates import is_date, month_number

# A year, perhaps with its month, quarter, week or day, among other text: X2015, 2015 [YR2015], sales_2024_03.
_TIME = re.compile(
    r"(?<!\d)((?:1[6-9]|20)\d\d)(?:[-._ ]?([MQW])(\d\d?)|[-._/](\d\d)(?:[-._/](\d\d))?|\.0)?(?!\d)",
    re.IGNORECASE,
)
_FOOTNOTE = re.compile(r"\s*(\*+|[(\[]\w{1,12}\.?[)\]]|[¹²³⁴]+|\b[pre]|(?<=\d)[pre])$", re.IGNORECASE)


def header_times(columns: Sequence[str], labelled: bool) -> dict[str, str]:
    """The time that each column stands for, as text.

    A time among other text may be part of a name, so it counts only if the rows are `labelled`.
    """
    times = {column: column for column in columns if column.isdecimal() or is_date(column)}
    if not labelled:
        return times
    alike: dict[str, dict[str, str]] = defaultdict(dict)
    for column in (column for column in columns if column not in times):
        bare = _FOOTNOTE.sub("", column)
        if bare != column and (is_date(bare) or re.fullmatch(r"\d{4}", bare)):
            times[column] = bare
        elif len(found := {_spelled(each) for each in _TIME.finditer(bare)}) == 1:
            alike[_TIME.sub("", bare)][column] = found.pop()
    # Beside plain times, "Change since 2015" is none.
    for text, group in alike.items():
        if not text or (len(group) > 1 and len(group) >= len(times)):
            times |= group
    return {column: times[column] for column in columns if column in times}


def _spelled(found: re.Match[str]) -> str:
    year, unit, count, month, day = found.groups()
    if unit:
        return f"{year}-{unit.upper()}{count if unit in 'Qq' else count.zfill(2)}"
    return "-".join(filter(None, (year, month, day)))


def header_months(columns: Sequence[str]) -> dict[str, int]:
    """The columns that are named as months with no year, if there are several."""
    months = {column: number for column in columns if (number := month_number(column))}
    return months if len(set(months.values())) == len(months) > 2 else {}
