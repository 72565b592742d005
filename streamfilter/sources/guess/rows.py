"""A sample's records as rows of plain values, whatever their format."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

from streamfilter.errors import InputError
from streamfilter.sources.formats import (
    Registry,
    Unreadable,
    detect_format,
    detect_key_format,
    key_decoder,
    value_decoder,
)
from streamfilter.sources.guess.words import is_metadata
from streamfilter.sources.paths import FIELD, KEY, MESSAGE, STAR, TOPIC, Path, Template
from streamfilter.text.paths import follow

MOST_ROWS = 60_000
MOST_COLUMNS = 2000  # the commonest are kept
_MOST_VALUES = 1_000_000
_SHORT_LIST = 16  # the items of a longer one are not told apart by their places


class Sampled(NamedTuple):
    """One record of a topic."""

    topic: str
    key: bytes | None
    value: bytes | None
    timestamp_ms: int


class TooFewError(InputError):
    """More records may settle it."""


class Column(NamedTuple):
    """Where a value lies in a record."""

    root: int
    steps: tuple[str, ...]

    @property
    def name(self) -> str:
        """The last step that is no index."""
        names = [step for step in self.steps if not step.isdecimal()]
        return names[-1] if names else ("value", "key", "topic")[self.root]

    @property
    def text(self) -> str:
        """As a source file spells it."""
        text = ".".join(self.steps)
        if self.root != MESSAGE:
            return ("key" if self.root == KEY else "topic") + (text and "." + text)
        return "." + text if text == FIELD or text.partition(".")[0] in ("key", "topic") else text or "value"

    def can_spell(self, stars: int = 0) -> bool:
        """A path cannot hold every name: not braces, for one."""
        text = self.text
        try:
            path = Path.parse(text, "", stars)
            plain = STAR in path.steps or Template.parse("{" + text + "}").parts == (path,)
        except InputError:
            return False
        return plain and path.root == self.root and all(self.steps)


TOPIC_COLUMN = Column(TOPIC, ())
Row: TypeAlias = dict[Column, Any]


@dataclass
class Rows:
    """A row for each message, or for each item of its list."""

    rows: list[Row]
    stamps: list[float]  # of each row's record, in seconds
    format: str
    key_format: str
    each: Column | None
    outer: set[Column]  # with `each`, the columns that lie outside the items
    long_lists: set[Column] = field(default_factory=set)  # whose items are in no row

    @cached_property
    def columns(self) -> dict[Column, list[Any]]:
        """The values that each column has, in the order of the first messages' fields."""
        columns: dict[Column, list[Any]] = {}
        for row in self.rows:
            for column, value in row.items():
                columns.setdefault(column, []).append(value)
        kept = set(sorted(columns, key=lambda column: -len(columns[column]))[:MOST_COLUMNS])
        return {column: values for column, values in columns.items() if column in kept}


def read_rows(records: Sequence[Sampled], registry: Registry | None) -> Rows:
    """The newest rows, if there are too many. Raises InputError if most records cannot be read."""
    messages, format = _messages(records, registry)
    key_format = _key_format([record.key for record in records if record.key], registry)
    read_key = key_decoder(key_format, registry)
    each = _list_of_readings([message for _, message in messages[:1000]])
    found, size = Rows([], [], format, key_format, each, set()), 0
    for record, message in messages:
        outer: Row = {TOPIC_COLUMN: record.topic}
        with suppress(Unreadable):
            outer.update(_leaves(read_key(record.key), KEY))
        items = follow(message, each.steps) if each else [message]
        if each:
            outer.update(_leaves(message, MESSAGE, but=items))
            found.outer.update(outer)
        for item in reversed(items[:MOST_ROWS]) if type(items) is list else ():
            inner = dict(_leaves(item, MESSAGE, left_out=found.long_lists))
            found.outer.difference_update(inner)
            found.rows.append(outer | inner)
            found.stamps.append(record.timestamp_ms / 1000)
            size += len(outer) + len(inner)
        if len(found.rows) >= MOST_ROWS or size >= _MOST_VALUES:
            break
    found.rows.reverse()
    found.stamps.reverse()
    return found


def _messages(records: Sequence[Sampled], registry: Registry | None) -> tuple[list[tuple[Sampled, Any]], str]:
    """The newest first, and their format."""
    decode = value_decoder("auto", registry)
    messages: list[tuple[Sampled, Any]] = []
    formats, errors = set(), Counter[str]()
    tried = 0
    for record in reversed(records):
        if not record.value or len(messages) >= MOST_ROWS:
            continue
        tried += 1
        try:
            messages += [(record, message) for message in reversed(decode(record.value))]
            formats.add(detect_format(record.value, registry))
        except Unreadable as error:
            errors[str(error).partition(": set the source's format")[0]] += 1
    if 2 * errors.total() > tried:
        cause = errors.most_common(1)[0][0]
        raise InputError(f"{errors.total():,} of {tried:,} records cannot be read. In one, {cause}")
    if not messages:
        raise TooFewError("no record holds a message")
    return messages, formats.pop() if len(formats) == 1 else "auto"


def _key_format(keys: list[bytes], registry: Registry | None) -> str:
    formats = set()
    for key in set(keys):
        try:
            formats.add(detect_key_format(key, registry))
        except Unreadable:
            formats.add("binary")
    lengths = set(map(len, keys))
    if "binary" in formats and lengths in ({4}, {8}, {16}):
        return "uuid" if lengths == {16} else "long"
    formats.discard("binary")
    return formats.pop() if len(formats) == 1 else "auto"


def _leaves(
    value: Any,
    root: int,
    steps: tuple[str, ...] = (),
    but: object = None,
    left_out: set[Column] | None = None,
) -> Iterator[tuple[Column, Any]]:
    if value is None or value is but or value == "":
        return
    if type(value) is not dict and type(value) is not list:
        yield Column(root, steps), value
    elif type(value) is dict or len(value) <= _SHORT_LIST:
        for name, inner in value.items() if type(value) is dict else enumerate(value):
            yield from _leaves(inner, root, (*steps, str(name)), but, left_out)
    elif left_out is not None:
        left_out.add(Column(root, steps))


def _list_of_readings(messages: list[Any]) -> Column | None:
    """The list of maps that most messages have, unless they have more numbers beside it."""
    having, inside, beside = Counter[Column](), Counter[Column](), Counter[Column]()
    for message in messages:
        for steps, items in _lists(message, ()):
            if is_metadata(steps):
                continue
            having[column := Column(MESSAGE, steps)] += 1
            inside[column] += sum(_count_numbers(item) for item in items[:_SHORT_LIST])
            beside[column] += _count_numbers(message, but=items) - 2  # which may be an id and a time
    usual = [
        column
        for column in having
        if 2 * having[column] > len(messages) and inside[column] > beside[column] and column.can_spell()
    ]
    return max(usual, key=inside.__getitem__, default=None)


def _count_numbers(value: Any, but: object = None) -> int:
    return sum(type(leaf) in (int, float) for _, leaf in _leaves(value, MESSAGE, but=but))


def _lists(value: Any, steps: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], list[Any]]]:
    if type(value) is list and value and type(value[0]) is dict:
        yield steps, value
    elif type(value) is dict:
        for name, inner in value.items():
            yield from _lists(inner, (*steps, name))
