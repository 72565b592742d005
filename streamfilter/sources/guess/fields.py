"""Which columns hold the time, and which the numbers."""

import math
import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamfilter.errors import InputError
from streamfilter.model.clock.times import as_number, epoch_seconds, likely_unit
from streamfilter.sources.formats import NumberOrBase64
from streamfilter.sources.guess import words
from streamfilter.sources.guess.rows import Column, Rows
from streamfilter.sources.paths import DEEP, MESSAGE, STAR
from streamfilter.text import UnreadableError
from streamfilter.text.numbers import read_number

_YEARS_2000_TO_2100 = (946_684_800, 4_102_444_800)
_MOST = 0.8  # of a column's values; the others may be corrupt
_LOOKED_AT = 200
_DEEP_WORTH = 0.85  # a few more numbers do not pay for longer ids
_ZONE_STEP, _WIDEST_ZONE, _DELIVERY = 900, 14 * 3600, 60  # seconds
_VALUE_NAMES = ("value", "val", "v", "y", "reading")


@dataclass(frozen=True)
class Numbers:
    """`path` leads to the `columns`, with a star if they are several. `beside` it, others are not read."""

    path: Column
    columns: list[Column]
    beside: list[Column]
    only_these: bool = False  # whether the star also leads to numbers that are no readings

    @property
    def starred(self) -> bool:
        return STAR in self.path.steps or DEEP in self.path.steps

    @property
    def is_nameless(self) -> bool:
        """Whether the path says nothing of what is measured."""
        return self.path.name.lower() in _VALUE_NAMES

    def field(self, column: Column) -> str:
        if DEEP in self.path.steps:
            return ".".join(column.steps[len(self.path.steps) - 1 :])
        return column.steps[self.path.steps.index(STAR)] if self.starred else ""


def seconds_of(time: Any) -> float:
    """NaN for what is no time of this century."""
    try:
        seconds = epoch_seconds(time)
    except (ValueError, OverflowError, TypeError):
        return math.nan
    return seconds if _YEARS_2000_TO_2100[0] <= seconds < _YEARS_2000_TO_2100[1] else math.nan


def epoch_unit(times: list[Any]) -> str | None:
    """None for dates."""
    numbers = [number for number in map(as_number, _some(times)) if number is not None]
    return likely_unit(sorted(numbers)[len(numbers) // 2]) if numbers else None


def has_mixed_units(times: list[Any]) -> bool:
    return len({likely_unit(number) for number in map(as_number, set(times)) if number} - {None}) > 1


def lacks_zone(times: list[Any]) -> bool:
    return not any(re.search(r"(Z|UTC|GMT|:\d\d.*[+-]\d\d:?(\d\d)?)$", str(time)) for time in _some(times))


def is_local_time(rows: Rows, column: Column) -> bool:
    """Whether its times name no zone, and lie off their records' timestamps by some zone's offset."""
    if epoch_unit(rows.columns[column]) or not lacks_zone(rows.columns[column]):
        return False
    pairs = _some(list(zip(rows.rows, rows.stamps, strict=True)))
    offsets = np.array([seconds_of(row[column]) - stamp for row, stamp in pairs if column in row])
    zones = np.round(offsets / _ZONE_STEP) * _ZONE_STEP
    fits = (zones != 0) & (np.abs(zones) <= _WIDEST_ZONE) & (np.abs(offsets - zones) <= _DELIVERY)
    return bool(fits.sum() > _MOST * len(fits))


def _some(values: list[Any]) -> list[Any]:
    return values[:: len(values) // _LOOKED_AT + 1]


def time_columns(rows: Rows) -> list[Column]:
    """The columns that hold times, the likeliest to be the readings' own first."""
    ranks = {}
    for column, values in rows.columns.items():
        if column.root != MESSAGE or len(values) < _MOST * len(rows.rows) or not column.can_spell():
            continue
        some, rank = _some(values), words.time_rank(column.name)
        if words.is_transport(column.steps):
            continue
        seconds = np.array([seconds_of(value) for value in some])
        if np.isfinite(seconds).mean() < _MOST:
            continue
        # Two gigabytes look like a time too.
        if rank is None and epoch_unit(some) and abs(np.nanmedian(seconds) - np.median(rows.stamps)) > 86_400:
            continue
        added = column.name.startswith("__")  # by Debezium: when the row was written
        ranks[column] = (2 if rank is None else rank, added, column in rows.outer, -len(set(values)))
    return sorted(ranks, key=ranks.__getitem__)


def named_times(rows: Rows) -> list[Column]:
    """The columns that look like the readings' own time, in however few messages."""
    named = [column for column in rows.columns if words.time_rank(column.name) == 0]
    return [column for column in named if math.isfinite(seconds_of(rows.columns[column][0]))]


def is_tag(column: Column) -> bool:
    return len(column.steps) > 1 and column.steps[-2] in words.TAG_MAPS


def is_numbered_id(column: Column) -> bool:
    return words.is_id(column.name) or words.place_in(words.NUMBERED_THINGS, column.name) is not None


def find_numbers(rows: Rows, taken: list[Column]) -> Numbers:
    """The path that leads to the most readings. Raises InputError if there are none."""
    plain: list[Column] = []
    as_text: list[Column] = []
    others = []
    for column, values in rows.columns.items():
        some = _some(values)
        if (
            column.root != MESSAGE
            or column in taken
            or is_tag(column)
            or words.is_metadata(column.steps[:-1])
            or words.is_transport(column.steps)
        ):
            others.append(column)
        elif 2 * sum(type(value) in (int, float) for value in some) > len(some):
            (plain if _is_reading(column, some) else others).append(column)
        elif sum(map(_is_number_text, some)) > _MOST * len(some) and _is_reading(column, some):
            is_name = words.place_in(words.THINGS, column.name) is not None and "." not in "".join(
                map(str, some)
            )
            (others if is_name else as_text).append(column)
    inner = [column for column in (*plain, *as_text) if column not in rows.outer]
    paths: dict[Column, list[Column]] = defaultdict(list)
    for column in inner:
        if {STAR, DEEP}.isdisjoint(column.steps):
            paths[column].append(column)
        for at in reversed(range(len(column.steps) * (column in plain))):
            paths[Column(MESSAGE, (*column.steps[:at], STAR, *column.steps[at + 1 :]))].append(column)
            paths[Column(MESSAGE, (*column.steps[:at], DEEP))].append(column)

    def worth(path: Column) -> tuple[bool, float, bool]:
        count = sum(map(weights.__getitem__, paths[path])) * (_DEEP_WORTH if DEEP in path.steps else 1)
        count *= sum(
            n for shape, n in shapes.items() if not shape.isdisjoint(paths[path])
        )  # the rows it reads
        return path.steps == ("fields", STAR), count, path.name.lower() in _VALUE_NAMES

    shapes = Counter(map(frozenset(inner).intersection, rows.rows))
    weights = {c: len(rows.columns[c]) * (1 if len(set(rows.columns[c])) > 1 else 0.1) for c in inner}
    if not (usable := [path for path in paths if path.can_spell(stars=1)]):
        raise InputError(_why_no_number(rows))
    best = max(usable, key=worth)
    beside = [column for column in (*plain, *as_text) if column not in paths[best]]
    unwanted = any(_leads_to(best, c) and c not in taken and has_number(rows, c) for c in others)
    unwanted |= DEEP in best.steps and any(_leads_to(best, column) for column in rows.long_lists)
    return Numbers(best, paths[best], beside, unwanted)


def has_number(rows: Rows, column: Column) -> bool:
    return any(type(value) in (int, float) for value in rows.columns[column])


def _leads_to(path: Column, column: Column) -> bool:
    if DEEP in path.steps:
        return column.root == path.root and column.steps[: len(path.steps) - 1] == path.steps[:-1]
    alike = column.root == path.root and len(column.steps) == len(path.steps)
    return alike and all(step in (STAR, own) for step, own in zip(path.steps, column.steps, strict=True))


def _is_reading(column: Column, values: list[Any]) -> bool:
    if column.steps[:1] == ("fields",):
        return True
    if words.time_rank(column.name) is not None and math.isfinite(seconds_of(values[len(values) // 2])):
        return False
    if any(type(value) is float and value % 1 for value in values):
        return True
    counts = not set(words.words_of(column.name)).isdisjoint(words.SEQUENCES)
    return not (counts or is_numbered_id(column) or words.time_rank(column.name) == 0)


def _is_number_text(value: Any) -> bool:
    try:
        return type(value) is str and (read_number(value) is not None or value.lower() == "nan")
    except UnreadableError:
        return False


def _why_no_number(rows: Rows) -> str:
    for column, values in rows.columns.items():
        if column.steps[:1] == ("__op",) or any(isinstance(value, NumberOrBase64) for value in values):
            return f"the messages hold no number to filter; a text in them {NumberOrBase64.CURE}"
    names = [column.text for column in rows.columns if column.root == MESSAGE]
    return f"the messages hold no number to filter, only {', '.join(names[:12]) or 'nothing'}: check --topic"
