"""From a batch of messages, in whichever form a host has them, to Readings."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import msgspec
import numpy as np

from streamfilter.engine.columns import Coded, Columns
from streamfilter.engine.decode.messages import ABSENT, DECODE_ERRORS, OPTIONAL_FIELDS, Fields, Parser, Value
from streamfilter.engine.decode.readings import Readings, Schema, on_model_scale, read_fields
from streamfilter.engine.decode.scan import GENERAL, JSON, MOST_NUMBERS, MSGPACK, scan
from streamfilter.engine.keys import KeyIndex
from streamfilter.engine.layout import Index, Ints
from streamfilter.engine.packed import Packed
from streamfilter.errors import Problems

Values: TypeAlias = Sequence[Value] | Packed | Columns

_UNREADABLE = object()
_NO_TIME = Packed.of([b""])


class Decoder:
    """Turns a batch of messages into Readings, a column at a time."""

    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self._parser = Parser(schema.names, with_optional=True)
        self._numbers = (*schema.values, *schema.exog)
        # A name with dots may be a path, which only the general decoder follows.
        heads = {name.partition(".")[0] for name in schema.names if "." in name}
        names = [*self._numbers, schema.time, *OPTIONAL_FIELDS, *heads]
        self._names = Packed.of([name.encode(errors="replace") for name in names])
        self._can_scan = (
            self._parser.plain
            and len(set(names)) == len(names)
            and len(schema.values) == schema.obs_dim
            and len(self._numbers) <= MOST_NUMBERS
        )

    def decode(self, values: Values, timestamps: Ints | None, horizon: int) -> tuple[Readings, Problems]:
        """A reading for every value, and by position those that must not be used."""
        if not isinstance(values, Packed):
            return self._read(values, timestamps, horizon)
        parts, problems = [], Problems()
        for positions, part in self.split(values):
            readings, refused = self._read(
                part, None if timestamps is None else timestamps[positions], horizon
            )
            problems.update((int(positions[i]), problem) for i, problem in refused.items())
            parts.append((positions, readings))
        return _merged(parts, len(values)), problems

    def split(self, values: Packed) -> Iterator[tuple[Index, Columns | list[Any]]]:
        """By their positions: the plain messages of each encoding as columns, and the others as they are."""
        count = len(values)
        if not self._can_scan:
            yield np.arange(count), values.tolist()
            return
        readers, numbers, written = scan(values, self._names, len(self._numbers))
        for reader in (MSGPACK, JSON):
            (positions,) = (readers == reader).nonzero()
            if not len(positions):
                continue
            chosen = slice(None) if len(positions) == count else positions
            times = _times(written.take(chosen), reader)
            fields = dict(zip(self._numbers, numbers[chosen].T, strict=True))
            columns = Columns({self._schema.time: times, **fields}, len(positions))
            if times.values[-1] is _UNREADABLE:
                readable = times.codes < len(times.values) - 1
                readers[positions[~readable]] = GENERAL
                positions, columns = positions[readable], columns.take(np.flatnonzero(readable))
            if len(positions):
                yield positions, columns
        if len(others := (readers == GENERAL).nonzero()[0]):
            yield others, values.take(others).tolist()

    def _read(
        self, values: Sequence[Value] | Columns, timestamps: Ints | None, horizon: int
    ) -> tuple[Readings, Problems]:
        problems: Problems = {}
        fields = self._fields(values) if isinstance(values, Columns) else self._parser.parse(values, problems)
        readings = read_fields(fields, self._schema, problems, timestamps, horizon)
        return on_model_scale(readings, self._schema, problems, fields, timestamps), problems

    def _fields(self, columns: Columns) -> Fields:
        given = columns.fields
        fields: Fields = {name: list(given[name]) for name in OPTIONAL_FIELDS if name in given}
        for name in self._schema.names:
            fields[name] = given[name] if name in given else [ABSENT] * len(columns)
        return fields


def _times(written: Packed, reader: int) -> Coded:
    """Each spelling is decoded once, by the usual library. Any that fail share the last value."""
    index = KeyIndex(lasting=False)
    index.slots(_NO_TIME)
    codes = index.slots(written)
    distinct = index.packed(np.arange(1, len(index)))
    decode: Any = msgspec.json.decode if reader == JSON else msgspec.msgpack.decode
    with suppress(*DECODE_ERRORS):
        if reader == JSON:
            return Coded([None, *decode(b"[%b]" % distinct.joined(b",").tobytes()[:-1])], codes)
        return Coded(
            [None, *decode(b"\xdd" + len(distinct).to_bytes(4) + distinct.joined().tobytes())], codes
        )
    values: list[Any] = [None] * len(index)
    places = np.full(len(index), len(index))
    places[0] = 0
    for code, text in enumerate(distinct, 1):
        with suppress(*DECODE_ERRORS):
            values[code], places[code] = decode(text), code
    return Coded([*values, _UNREADABLE], places[codes])


def _merged(parts: list[tuple[Index, Readings]], count: int) -> Readings:
    """The readings of all parts, each at its position."""
    if len(parts) == 1:
        return parts[0][1]
    values: list[Any] = []
    codes = np.empty(count, np.intp)
    for positions, readings in parts:
        times = Coded.of(readings.times)
        codes[positions] = times.codes + len(values)
        values += times.values
    arrays: dict[str, Any] = {}
    for name in Readings._fields[1:]:
        own = [(positions, getattr(readings, name)) for positions, readings in parts]
        rows = count if any(len(array) for _, array in own) else 0
        if name in ("ticks", "repeats"):
            arrays[name] = arrays.get("ticks", np.empty(count, np.int64))[:rows].copy()
        else:
            arrays[name] = np.full((rows, *own[0][1].shape[1:]), np.nan)
        for positions, array in own:
            if len(array):
                arrays[name][positions] = array
    return Readings(Coded(values, codes), **arrays)
