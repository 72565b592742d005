"""From message values (msgpack, JSON or rows of a table) to columns of Python values."""

import json
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import attrgetter
from typing import Any, TypeAlias

import msgspec

from streamfilter.engine.outcome import MALFORMED, TOO_LARGE
from streamfilter.errors import InputError, Problem, Problems
from streamfilter.limits import MAX_MESSAGE_BYTES, MAX_NESTING
from streamfilter.text.paths import follow

Value: TypeAlias = bytes | Mapping[str, Any] | None
Fields: TypeAlias = dict[str, Any]  # by name, a `Column` of the field's value in each message

ABSENT = msgspec.UNSET
OPTIONAL_FIELDS = ("design", "obs_var", "future")

_MSGPACK_MAPS = bytes([*range(0x80, 0x90), 0xDE, 0xDF])
_MSGPACK_CONTAINERS = _MSGPACK_MAPS + bytes([*range(0x90, 0xA0), 0xDC, 0xDD])
# Bad bytes surface as any of these, depending on where in a message they sit.
DECODE_ERRORS = (msgspec.MsgspecError, ValueError, TypeError, OverflowError, RecursionError)
_TOO_DEEP = Problem(TOO_LARGE, f"the value nests deeper than {MAX_NESTING} levels: flatten it")


class Parser:
    """Reads the named fields of each message, and skips the others without building them."""

    def __init__(self, names: Sequence[str], with_optional: bool = False) -> None:
        self._names, self._with_optional = names, with_optional
        heads = [name.partition(".")[0] for name in names]
        self._slots = {name: f"field{i}" for i, name in enumerate(dict.fromkeys([*names, *heads]))}
        # A column may bear the name of an optional field; it is then only a column.
        optional = {name: name for name in OPTIONAL_FIELDS if name not in self._slots}
        self._fields = self._slots | optional
        self.plain = all(map(_is_plain, self._slots)) and len(optional) == len(OPTIONAL_FIELDS)
        self._row: Any = msgspec.defstruct(
            "Row",
            [(slot, Any, ABSENT) for slot in self._slots.values()]
            + [(name, Any, None) for name in OPTIONAL_FIELDS],
            rename={slot: name for name, slot in self._slots.items()} if self.plain else None,
            gc=False,
        )
        self._msgpack = msgspec.msgpack.Decoder(self._row).decode
        self._json = msgspec.json.Decoder(self._row).decode

    def parse(self, values: Sequence[Value], problems: Problems) -> Fields:
        """A value that cannot be read has no field, and gets an entry in `problems`.

        A named field that a message lacks is ABSENT. The optional ones are left out if no message has any.
        """
        rows = self._rows(_screen(values, problems), problems)
        fields = {name: self._column(rows, name) for name in self._names}
        # A list, because a generator would cost twice as much in the usual case that it finds nothing.
        if self._with_optional and [
            row for row in rows if row.obs_var is not None or row.design is not None or row.future is not None
        ]:
            return {name: list(map(attrgetter(name), rows)) for name in OPTIONAL_FIELDS} | fields
        return fields

    def _rows(self, values: Sequence[Value], problems: Problems) -> list[Any]:
        rows: list[Any] = []
        pending = iter(values)
        while len(rows) < len(values):
            try:
                rows.extend(map(self._reader(values[len(rows)]), pending))
            except DECODE_ERRORS:
                # The rows before the odd one are kept, and `pending` stands just after it.
                rows.append(self._parse_one(values[len(rows)], len(rows), problems))
        return rows

    def _column(self, rows: list[Any], name: str) -> list[Any]:
        """A field whose name holds dots wins over a path."""
        cells = list(map(attrgetter(self._slots[name]), rows))
        head, *path = name.split(".")
        if not path:
            return cells
        nested = map(attrgetter(self._slots[head]), rows)
        return [
            follow(tree, path, ABSENT) if cell is ABSENT else cell
            for cell, tree in zip(cells, nested, strict=True)
        ]

    def _reader(self, value: Value) -> Callable[[Any], Any]:
        if not self.plain:
            return self._read_leniently
        if isinstance(value, bytes):
            return self._msgpack if _is_msgpack(value) else self._json
        return partial(msgspec.convert, type=self._row) if type(value) is dict else self._read_leniently

    def _parse_one(self, value: Value, position: int, problems: Problems) -> Any:
        try:
            return self._reader(value)(value)
        except DECODE_ERRORS:
            pass
        try:
            return self._read_leniently(value)
        except (InputError, RecursionError) as error:
            problems.setdefault(position, _problem(error))
            return self._row()

    def _read_leniently(self, value: Value) -> Any:
        message = _load(value)
        return self._row(**{slot: message[name] for name, slot in self._fields.items() if name in message})


def _is_plain(name: str) -> bool:
    """msgspec takes no field name that JSON would have to escape."""
    return name.isprintable() and '"' not in name and "\\" not in name


def _is_msgpack(value: bytes) -> bool:
    return bool(value) and value[0] in _MSGPACK_MAPS


def _load(value: Value) -> Mapping[Any, Any]:
    """The whole message. The standard JSON reader also takes NaN and a byte-order mark."""
    if value is None:
        raise InputError("the record has no value: send a JSON or msgpack map")
    message: object = value
    if isinstance(value, bytes):
        try:
            message = msgspec.msgpack.decode(value) if _is_msgpack(value) else json.loads(value)
        except RecursionError:
            raise
        except DECODE_ERRORS as error:
            raise InputError(f"the value is neither a JSON nor a msgpack map: {error}") from None
    if not isinstance(message, Mapping):
        raise InputError('the value is not a map: send one such as {"t": 17, "y": 1.5}')
    return message


def _screen(values: Sequence[Value], problems: Problems) -> Sequence[Value]:
    """Blank out the values that are too large or too deep to hand to a decoder."""
    try:
        # Each level of nesting takes a byte, so short messages need no look.
        if max(map(len, values), default=0) <= MAX_NESTING:  # type: ignore[arg-type]
            return values
    except TypeError:
        pass
    screened = list(values)
    for position, value in enumerate(values):
        if isinstance(value, bytes) and len(value) > MAX_NESTING and (problem := _oversize(value)):
            problems.setdefault(position, problem)
            screened[position] = None
    return screened


def _oversize(value: bytes) -> Problem | None:
    if len(value) > MAX_MESSAGE_BYTES:
        return Problem(TOO_LARGE, f"the value has {len(value)} bytes; the limit is {MAX_MESSAGE_BYTES}")
    openers = _MSGPACK_CONTAINERS if _is_msgpack(value) else b"[{"
    if len(value) - len(value.translate(None, openers)) <= MAX_NESTING:
        return None
    try:
        level: list[Any] = [_load(value)]
    except (InputError, RecursionError) as error:
        return _problem(error)
    for _ in range(MAX_NESTING):
        children = (item.values() if isinstance(item, dict) else item for item in level)
        level = [child for group in children for child in group if isinstance(child, dict | list)]
    return _TOO_DEEP if level else None


def _problem(error: Exception) -> Problem:
    return _TOO_DEEP if isinstance(error, RecursionError) else Problem(MALFORMED, str(error))
