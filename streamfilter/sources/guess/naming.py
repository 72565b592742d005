"""Which columns name a series.

Names suggest some, and the sample decides: a column that tells series apart parts readings of the same
time, or makes their spacing even. A status or a message's own id only breaks series up.
"""

import math
import re
from collections.abc import Hashable, Iterable, Sequence
from enum import IntEnum
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from streamfilter.kernels.layout import Array
from streamfilter.model.clock.times import Ints, as_number
from streamfilter.sources.guess import words
from streamfilter.sources.guess.fields import Numbers, is_numbered_id, is_tag
from streamfilter.sources.guess.rows import TOPIC_COLUMN, Column, Row, Rows
from streamfilter.sources.guess.spacing import Spacing
from streamfilter.sources.paths import KEY, MESSAGE

_MOST_CANDIDATES = 40
_LONGEST_PART = 256
_MOST_LEVELS = 8  # numbers whose levels are compared
_UNNAMED = re.compile(r"[\d.:TZ +-]+|[\da-fA-F-]{8,}|[\dA-Z]{26}")
_CODES = 12  # so few distinct numbers may be codes


class Claim(IntEnum):
    """How much a column's name and place say that it names a series."""

    SURE = 0
    LIKELY = 1
    TEXT = 2
    NUMBER = 3
    STATUS = 4


class Part(NamedTuple):
    """One part of the series ids."""

    column: Column
    optional: bool
    is_kind: bool  # it says what is measured, and not on what


def codes_of(values: Iterable[Hashable]) -> Ints:
    """Equal values get equal numbers, from 0 up."""
    seen: dict[Hashable, int] = {}
    return np.array([seen.setdefault(value, len(seen)) for value in values], np.int64)


def _is_kind(column: Column) -> bool:
    if column == TOPIC_COLUMN or column.name == "__name__":
        return True
    named = words.place_in(words.KINDS, column.name) is not None
    return named and column.root == MESSAGE and not is_tag(column) and _thing(column) is None


def _thing(column: Column) -> int | None:
    """`device.id` counts as `device_id`."""
    return words.place_in(words.THINGS, "_".join(column.steps[-2:]))


def _claim(column: Column, values: list[object]) -> Claim | None:
    texts = [value for value in values if isinstance(value, str) and len(value) <= _LONGEST_PART]
    whole = sum(type(value) is int for value in values)
    if len(texts) + whole < 0.9 * len(values) or not column.can_spell():
        return None
    name = column.name
    if words.place_in((*words.STATUSES, *words.PASSING, *words.SEQUENCES), name) is not None:
        return Claim.STATUS
    if whole > len(texts) and not (is_numbered_id(column) or is_tag(column) or column.root == KEY):
        return Claim.NUMBER
    if _thing(column) is not None or (_is_kind(column) and words.words_of(name)[-1] not in ("type", "kind")):
        return Claim.SURE
    likely = is_tag(column) or column.root == KEY or words.is_id(name) or _is_kind(column)
    return Claim.LIKELY if likely else Claim.TEXT


class _Search:
    """`rows` are those with a time and a number, and no two are alike."""

    def __init__(self, rows: list[Row], times: Array, numbers: Numbers, claims: dict[Column, Claim]) -> None:
        self.rows, self.times, self.claims = rows, times, claims
        self.codes = {column: codes_of(row.get(column) for row in rows) for column in claims}
        # One series' numbers may come in several messages.
        read = {column: place for place, column in enumerate(numbers.columns)}
        firsts = [min((c for c in row if c in read), key=read.__getitem__) for row in rows]
        self.shapes = codes_of(firsts)
        self.values = {column: _values(rows, column) for column in numbers.columns[:_MOST_LEVELS]}
        self._spacing = lru_cache(maxsize=16)(self._split)

    def spacing(self, columns: Iterable[Column]) -> Spacing:
        return self._spacing(frozenset(columns))

    def _split(self, columns: frozenset[Column]) -> Spacing:
        series = self.shapes
        for column in columns:
            series = series * (int(self.codes[column].max()) + 1) + self.codes[column]
            if series.max() > 2**40:
                series = np.unique(series, return_inverse=True)[1]
        return Spacing(np.unique(series, return_inverse=True)[1], self.times)

    def having(self, *claims: Claim) -> list[Column]:
        return [column for column, claim in self.claims.items() if claim in claims]

    def choose(self) -> list[Column]:
        chosen = self.having(Claim.SURE)
        for column in self.having(Claim.LIKELY):
            if self.repeats([*chosen, column]):
                chosen.append(column)
        if all(map(_is_kind, chosen)):
            chosen += filter(self.is_only_name, self.having(Claim.LIKELY))
        for column in filter(is_tag, self.having(Claim.STATUS)):
            if self.spacing([*chosen, column]).clashes < self.spacing(chosen).clashes:
                chosen.append(column)
        chosen += self.against_clashes(chosen)
        while more := self.telling(chosen):
            chosen += more
        for column in reversed(chosen.copy()):
            others = [other for other in chosen if other != column]
            sure = self.claims[column] == Claim.SURE or self.is_only_name(column)
            if not sure and self.only_breaks_up(others, column):
                chosen = others
        return chosen

    def is_only_name(self, column: Column) -> bool:
        """A key that is not random, where no field names a thing. The sample may hold just one round."""
        if column.root != KEY or not all(map(_is_kind, self.having(Claim.SURE))):
            return False
        return any(_is_name(row.get(column)) for row in self.rows[:100])

    def repeats(self, columns: list[Column]) -> bool:
        """False if the last is much like an id of the message."""
        before, after = self.spacing(columns[:-1]), self.spacing(columns)
        return after.repeated >= 0.25 * before.repeated or (
            is_tag(columns[-1]) and after.clashes < before.clashes
        )

    def against_clashes(self, chosen: list[Column]) -> list[Column]:
        """Columns that part nearly all readings of the same time, if there are such."""
        added: list[Column] = []
        clashes = left = self.spacing(chosen).clashes
        if clashes <= 0.002 * len(self.rows):
            return []
        for claims in ((Claim.TEXT,), (Claim.TEXT, Claim.STATUS, Claim.NUMBER)):
            while left:
                known = [*chosen, *added]
                fit = [c for c in self.having(*claims) if c not in known and self.lasts([*known, c])]
                after = {column: self.spacing([*known, column]).clashes for column in fit}
                if not after or min(after.values()) >= left:
                    break
                added.append(min(after, key=after.__getitem__))
                left = after[added[-1]]
        declared = all(is_tag(column) or self.claims[column] == Claim.TEXT for column in added)
        return (
            added if left <= 0.05 * clashes and (declared or self.spacing(chosen + added).is_regular) else []
        )

    def lasts(self, columns: list[Column]) -> bool:
        return self.spacing(columns).repeated > 0.5

    def telling(self, chosen: list[Column]) -> list[Column]:
        """One or two more columns whose values take turns, and each keep their own pace or level."""
        before = self.spacing(chosen)
        named = any(len(set(self.codes[column].tolist())) > 1 for column in chosen)
        free = [
            c for c in self.having(Claim.TEXT, Claim.NUMBER) if c not in chosen and self.lasts([*chosen, c])
        ]
        for more in (*combinations(free, 1), *combinations(free[:5], 2)):
            after = self.spacing([*chosen, *more])
            if not _take_turns(before, after):
                continue
            text = all(self.claims[column] == Claim.TEXT for column in more)
            steadier = not before.is_regular or (len(after.gaps) >= 20 and after.jitter < 0.7 * before.jitter)
            if _keep_pace(before, after) and (steadier or (text and not named)):
                return list(more)
            enough = len(after.later) >= max(20, 3 * after.count)
            smoother = (3 * after.roughness(each) < before.roughness(each) for each in self.values.values())
            if text and enough and any(smoother):
                return list(more)
        return []

    def only_breaks_up(self, others: list[Column], column: Column) -> bool:
        before, after = self.spacing(others), self.spacing([*others, column])
        if after.count == before.count or after.clashes < before.clashes - 0.002 * len(self.rows):
            return False
        if _take_turns(before, after):
            return before.is_regular and not _keep_pace(before, after)
        return before.is_regular

    def doubtful(self, chosen: list[Column]) -> list[Column]:
        """What would split the series further. Among few messages, a device's id may look unique."""
        unnamed = all(map(_is_kind, chosen))
        weak = all(_is_kind(column) or self.claims[column] > Claim.LIKELY for column in chosen)
        return [
            column
            for column in self.having(Claim.LIKELY, Claim.TEXT)
            if self.spacing([*chosen, column]).count > self.spacing(chosen).count
            and (unnamed or (weak and self.claims[column] == Claim.LIKELY) or self.lasts([*chosen, column]))
        ]

    def without_repetition(self, chosen: list[Column]) -> list[Column]:
        """Drops what the other parts imply, but for those that a new host or disk would need."""
        ranked = sorted(chosen, key=lambda column: _rank(column, self.claims[column]))
        kinds = [column for column in ranked if _is_kind(column) and column != TOPIC_COLUMN]
        things = [column for column in ranked if not _is_kind(column)]
        tagged = any(map(is_tag, self.claims))
        kept = {TOPIC_COLUMN, *things[:1], *kinds[: tagged or not things or not self.shapes.any()]}
        partial = [c for c in things if is_tag(c) and _is_optional(c, chosen, self.rows)]
        kept.update(next((column for column in partial if column in row), TOPIC_COLUMN) for row in self.rows)
        for column in reversed(ranked):
            others = [other for other in chosen if other != column]
            if column not in kept and self.spacing(others).count == self.spacing(chosen).count:
                chosen = others
        return chosen


def _is_name(key: object) -> bool:
    """Unlike a number, a time, a UUID or `order-17`, which may be the id of one message."""
    if not isinstance(key, str) or _UNNAMED.fullmatch(key):
        return False
    return set(words.words_of(key)).isdisjoint(words.PASSING)


def _values(rows: list[Row], column: Column) -> Array:
    """Only numbers that take many values: a text may well be the name of a code."""
    found = [as_number(row.get(column)) for row in rows]
    varied = len(set(found)) > _CODES
    return np.array([x if varied and x is not None and abs(x) < 1e150 else np.nan for x in found], np.float64)


def _take_turns(before: Spacing, after: Spacing) -> bool:
    switches = (after.series[before.earlier] != after.series[before.later]).sum()
    return bool(switches >= 1.5 * (after.count - before.count) > 0)


def _keep_pace(before: Spacing, after: Spacing) -> bool:
    return after.is_regular and after.faults <= 1.2 * before.faults


def _rank(column: Column, claim: Claim) -> tuple[bool, int, int, bool, bool]:
    """A field is better than the key, which a dump lacks."""
    thing = _thing(column)
    place = len(words.THINGS) if thing is None else thing
    return column.root == KEY, claim, place, not words.is_id(column.name), is_tag(column)


def find_parts(
    sample: Rows, times: Array, numbers: Numbers, taken: Sequence[Column], given: Sequence[Column]
) -> tuple[list[Part], list[Column]]:
    """The parts of the ids in their order, and the changing texts that are not among them.

    Args:
        sample: The rows.
        times: (rows,) seconds, or NaN.
        numbers: The readings.
        taken: Columns that hold times.
        given: The user's own choice, if any.
    """
    read = set(numbers.columns)
    usable = {
        (time, *row.items()): row
        for time, row in zip(times.tolist(), sample.rows, strict=True)
        if math.isfinite(time) and not read.isdisjoint(row)
    }
    rows = list(usable.values())
    claims = _claims(sample, numbers, taken)
    chosen, doubts = list(given), []
    if rows and not given:
        search = _Search(rows, np.array([key[0] for key in usable]), numbers, claims)
        chosen = search.without_repetition(search.choose())
        doubts = search.doubtful(chosen)
    parts = [Part(column, _is_optional(column, chosen, rows), _is_kind(column)) for column in chosen]
    if all(part.optional for part in parts):
        parts.append(Part(TOPIC_COLUMN, optional=False, is_kind=True))
    parts.sort(key=lambda part: (part.column != TOPIC_COLUMN, part.optional, part.is_kind and not given))
    return parts, doubts


def _claims(sample: Rows, numbers: Numbers, taken: Sequence[Column]) -> dict[Column, Claim]:
    claims = {}
    only = numbers.columns if len(numbers.columns) == 1 else []
    for column, values in sample.columns.items():
        # Beside tags, Telegraf's fields never name a series.
        if column in (*taken, *only) or (column.steps[:1] == ("fields",) and numbers.starred):
            continue
        if column == TOPIC_COLUMN:
            if len(set(values)) > 1:
                claims[column] = Claim.SURE
        elif not words.is_transport(column.steps) and (claim := _claim(column, values)) is not None:
            claims[column] = claim
    best = sorted(claims, key=lambda column: (claims[column], -len(sample.columns[column])))
    return {column: claim for column, claim in claims.items() if column in best[:_MOST_CANDIDATES]}


def _is_optional(column: Column, chosen: list[Column], rows: list[Row]) -> bool:
    """A few messages without a part are corrupt, unless they are all of their kind."""
    kinds = [other for other in chosen if _is_kind(other) and other != column]
    lacking = [tuple(map(row.get, kinds)) for row in rows if column not in row]
    having = {tuple(map(row.get, kinds)) for row in rows if column in row}
    own_kind = any(kind not in having and None not in kind for kind in lacking)
    return own_kind or len(lacking) > max(0.1 * len(rows), 1)
