"""A source's rules, compiled once: from a record to observations, keyed by series."""

import math
import re
from collections.abc import Callable, Iterable
from functools import lru_cache
from operator import attrgetter
from typing import Any, NoReturn

import msgspec

from streamfilter.engine.decode.messages import ABSENT
from streamfilter.engine.outcome import INVALID_VALUE, TOO_LARGE
from streamfilter.errors import InputError, Problem
from streamfilter.limits import MAX_KEY_BYTES, MAX_MESSAGE_BYTES, MAX_READINGS, MAX_READINGS_BYTES
from streamfilter.model.clock.times import epoch_seconds
from streamfilter.sources.formats import NumberOrBase64, Registry, Unreadable, key_decoder, value_decoder
from streamfilter.sources.formats.influx import is_untimed_line
from streamfilter.sources.paths import FIELD, KEY, MESSAGE, Path, Scope, lacking
from streamfilter.sources.source import TIME, VALUE, Source
from streamfilter.text import UnreadableError, quoted
from streamfilter.text.numbers import read_value
from streamfilter.text.paths import follow

_NUMBERS = frozenset({int, float})
_NUMBER_BYTES = 9  # in msgpack, at most
_FEW = 1000  # so many readings, each no larger than an id, are within every limit
_PADDED_BASE64 = re.compile(r"(?=(?:.{4})+\Z)[A-Za-z0-9+/]+==?")
_seconds = lru_cache(maxsize=4096, typed=True)(epoch_seconds)  # the series of a fleet share their times


def _refuse(text: NumberOrBase64) -> NoReturn:
    """It is the one kind of value in a message that msgpack does not take."""
    raise InputError(f"{quoted(str(text))} {text.CURE}")


_encode = msgspec.msgpack.Encoder(enc_hook=_refuse).encode


class Readings(msgspec.Struct, gc=False):
    """What one record gives. With neither readings nor a problem, it was passed over."""

    keys: list[bytes]  # the series ids
    values: list[bytes]  # the observations, as msgpack
    time: float  # the earliest, in seconds
    times: dict[str, float]  # the same for each series; those that one star names count as one
    size: int  # about the bytes of keys and values
    untimed: bool = False  # whether an observation leaves its time to the record's timestamp
    problem: Problem | None = None  # why the record, or some item in it, is a dead letter
    record: Any = None  # for the caller to set
    held: int = 0  # likewise: the bytes that this keeps in memory


def _nothing(problem: Problem | None = None) -> Readings:
    return Readings([], [], -math.inf, {}, 0, problem=problem)


class Rules:
    """`largest` bounds the bytes of an observation."""

    def __init__(
        self, source: Source, registry: Registry | None = None, largest: int = MAX_MESSAGE_BYTES
    ) -> None:
        self._decode = value_decoder(source.format, registry)
        keyed = any(path.root == KEY for path in source.paths)
        self._decode_key = key_decoder(source.key_format, registry) if keyed else None
        self._largest = min(largest, MAX_MESSAGE_BYTES)
        self._each = (source.each, source.each.finder()) if source.each else None
        self._star = _Star(source, source.starred) if source.starred else None
        self._where = [
            (path.finder(), values)
            for path, values in source.where.items()
            if not self._star or path.text != FIELD
        ]
        self._fields = [
            (name, path, path.finder()) for name, path in source.fields.items() if name != source.starred
        ]
        # A line of InfluxDB's protocol may leave its time to the receiver.
        self._required = (VALUE,) if source.format == "influx" else (TIME, VALUE)
        self._auto = source.format == "auto"
        self._render = source.series.renderer()

    def readings(
        self, topic: str | None, key: bytes | None, value: bytes | None, timestamp_ms: int
    ) -> Readings:
        """Raises RegistryDown, after which the same record is to be tried again."""
        try:
            messages = self._decode(value)
            plain_key = self._decode_key(key) if self._decode_key and messages else None
            if len(messages) == 1 and self._each is None:
                return self._of_item(messages[0], (messages[0], plain_key, topic), timestamp_ms)
            return self._of_many([(message, plain_key, topic) for message in messages], timestamp_ms)
        except Unreadable as error:
            return _nothing(error.problem)

    def _of_many(self, scopes: list[Scope], timestamp_ms: int) -> Readings:
        """An item that cannot be read costs no other its reading."""
        parts: list[Readings] = []
        count = size = 0
        for scope in scopes:
            try:
                items = self._items(scope)
            except InputError as error:
                parts.append(_nothing(Problem(INVALID_VALUE, str(error))))
                continue
            _check_amount(len(parts) + len(items), 0)
            for item in items:
                parts.append(part := self._of_item(item, scope, timestamp_ms))
                count, size = count + len(part.keys), size + part.size
                _check_amount(count, size)
        whole = _nothing(_first_problem(parts, count))
        for part in sorted([part for part in parts if part.keys], key=attrgetter("time")):
            whole.keys += part.keys
            whole.values += part.values
            whole.untimed |= part.untimed
            whole.times.setdefault(*part.times.popitem())
        whole.time, whole.size = min(whole.times.values(), default=-math.inf), size
        return whole

    def _items(self, scope: Scope) -> list[Any]:
        message = scope[MESSAGE]
        if self._each is None:
            return [message]
        path, find = self._each
        if type(items := find(message, scope)) is list:
            return items
        if items is None or not self._is_wanted(message, scope):
            return []
        if items is ABSENT:
            raise lacking(path, "each", message)
        raise InputError(f"{path.text!r} is {quoted(items)}: each takes a list")

    def _is_wanted(self, item: Any, scope: Scope) -> bool:
        try:
            for find, values in self._where:
                if find(item, scope) not in values:
                    return False
        except TypeError:  # a list or a map
            return False
        return True

    def _lacking(self, path: Path, name: str, item: Any) -> InputError:
        if self._auto and (name, path.text) == (TIME, "timestamp") and is_untimed_line(item):
            return InputError(
                "the message has no time: if it is a line of Influx, "
                'set format = "influx" in the source, and it takes the time of its record'
            )
        return lacking(path, name, item)

    def _of_item(self, item: Any, scope: Scope, timestamp_ms: int) -> Readings:
        if self._where and not self._is_wanted(item, scope):
            return _nothing()
        try:
            row = {}
            for name, path, find in self._fields:
                if (found := find(item, scope)) is not ABSENT:
                    row[name] = found
                    if name == VALUE and type(found) not in _NUMBERS:
                        _check_value(found, path)
                elif name in self._required:  # whether another may be absent is for the model to say
                    raise self._lacking(path, name, item)
            time = row.get(TIME)
            seconds = timestamp_ms / 1000 if time is None else _time_in_seconds(time)
            if self._star:
                series, keys, values, size = self._star.spread(item, scope, row, self._largest)
                if not keys:
                    return _nothing()
            else:
                series = self._render(item, scope)
                keys, values = [series.encode()], [_encode(row)]
                size = _checked_size(len(keys[0]), len(values[0]), self._largest)
        except InputError as error:
            return _nothing(Problem(INVALID_VALUE, str(error)))
        except OverflowError:
            return _nothing(Problem(INVALID_VALUE, "a whole number has over 64 bits: write it as 1.5e30"))
        return Readings(keys, values, seconds, {series: seconds}, size, time is None)


class _Star:
    """Makes a reading of each number that a path with a star leads to."""

    def __init__(self, source: Source, name: str) -> None:
        self._name = name
        self._path, self._steps = source.fields[name].around_star()
        self._deep = source.fields[name].deep
        self._find = self._path.finder()
        before, after = source.series.around_field()
        self._before = before.renderer()
        self._after: Callable[[Any, Scope], str] | None = after.renderer() if after.parts else None
        self._only = next(
            (set(map(str, values)) for path, values in source.where.items() if path.text == FIELD), None
        )
        # A number that gives the time or names the series is no reading.
        root, steps = self._path.root, self._path.steps
        beside = [path for path in source.paths if path.text != FIELD and path is not source.fields[name]]
        self._taken = {
            ".".join(path.steps[len(steps) :])
            for path in beside
            if (path.root, path.steps[: len(steps)]) == (root, steps)
        }

    def spread(
        self, item: Any, scope: Scope, row: dict[str, Any], largest: int
    ) -> tuple[str, list[bytes], list[bytes], int]:
        """The id without the field's name, the keys, the values and their size."""
        found = self._find(item, scope)
        if type(found) is not dict or self._deep or self._steps or self._taken or self._only:
            found = self._chosen(found, item)
        before, after = self._before(item, scope), self._after(item, scope) if self._after else ""
        row[self._name] = None
        opening = _encode(row)[:-1]
        series = before + after
        size = len(series) + len(opening) + _NUMBER_BYTES
        if size > MAX_KEY_BYTES or len(found) > _FEW:
            _checked_size(len(series), size - len(series), largest)
            count = sum(type(number) in _NUMBERS for number in found.values())
            _check_amount(count, size * count)
        keys, values = [], []
        for name, number in found.items():
            if type(number) is float or type(number) is int:
                keys.append(key := f"{before}{name}{after}".encode())
                values.append(opening + _encode(number))
                if len(key) > MAX_KEY_BYTES:
                    _checked_size(len(key), 0, largest)
        return series, keys, values, size * len(keys)

    def _chosen(self, found: Any, item: Any) -> dict[str, Any]:
        if found is ABSENT:
            raise lacking(self._path, self._name, item)
        if found is not None and not isinstance(found, dict | list):
            raise InputError(f"{self._path.text!r} is {quoted(found)}: a * needs a map or a list there")
        pairs = _numbers_below(found, "", {}).items() if self._deep else _children(found)
        only, taken, steps = self._only, self._taken, self._steps
        chosen = {name: x for name, x in pairs if name not in taken and (only is None or name in only)}
        return {name: follow(inner, steps) for name, inner in chosen.items()} if steps else chosen


def _children(tree: Any) -> Iterable[tuple[str, Any]]:
    return tree.items() if type(tree) is dict else ((str(at), x) for at, x in enumerate(tree or ()))


def _numbers_below(tree: Any, prefix: str, found: dict[str, Any]) -> dict[str, Any]:
    """Adds them to `found`, by their dotted paths."""
    for name, inner in _children(tree):
        if type(inner) in _NUMBERS:
            found[f"{prefix}{name}"] = inner
            _check_amount(len(found), len(found) * len(prefix))
        elif type(inner) is dict or type(inner) is list:
            _checked_size(len(below := f"{prefix}{name}."), 0, 0)
            _numbers_below(inner, below, found)
    return found


def _time_in_seconds(time: Any) -> float:
    try:
        return _seconds(time)
    except (ValueError, OverflowError, TypeError):
        raise InputError(f"the time is {quoted(time)}: write ISO 8601 or an epoch number") from None


def _check_value(found: Any, path: Path) -> None:
    try:
        read_value(found)
    except UnreadableError as error:
        cause = NumberOrBase64.CURE if _PADDED_BASE64.fullmatch(str(found)) else error.cause
        raise InputError(f"{path.text!r} is {quoted(found)}, which {cause}") from None


def _checked_size(key: int, value: int, largest: int) -> int:
    if key > MAX_KEY_BYTES:
        raise Unreadable(f"a series id has over {MAX_KEY_BYTES} bytes: shorten the template", TOO_LARGE)
    if value > largest:
        raise Unreadable(f"an observation has {value} bytes; the limit is {largest}", TOO_LARGE)
    return key + value


def _check_amount(count: int, size: int) -> None:
    if count > MAX_READINGS:
        raise Unreadable(f"it has over {MAX_READINGS} readings or items: split it", TOO_LARGE)
    if size > MAX_READINGS_BYTES:
        raise Unreadable(f"its readings have over {MAX_READINGS_BYTES} bytes: split it", TOO_LARGE)


def _first_problem(parts: list[Readings], used: int) -> Problem | None:
    problems = [(at, part.problem) for at, part in enumerate(parts, 1) if part.problem]
    if not problems or len(parts) == 1:
        return parts[0].problem if problems else None
    at, (code, message) = problems[0]
    account = f"{len(problems)} of {len(parts)} items cannot be read, and the others gave {used} readings"
    return Problem(code, f"item {at}: {message} ({account})")
