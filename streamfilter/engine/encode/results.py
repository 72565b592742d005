"""The fields of a result, and their encoding a batch at a time."""

import math
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec
import numpy as np

from streamfilter.engine.encode.template import CHUNK, FLOAT, FRAME, fill_template
from streamfilter.engine.layout import Bytes, Floats, Ints, Report
from streamfilter.engine.options import Options
from streamfilter.engine.step.reading import report_p_values

Fields = tuple[tuple[str, tuple[int, ...]], ...]

_LONGEST_FLOAT = 9
_LONGEST_JSON_FLOAT = 24
_LONGEST_LABELS = 16_000
_split = msgspec.msgpack.Decoder(list[bytes]).decode


def _plain(value: Any) -> Any:
    """A row of a table may hold its time as a NumPy scalar or another library's timestamp."""
    return value.item() if isinstance(value, np.number) else str(value)


encode_msgpack = msgspec.msgpack.Encoder(enc_hook=_plain).encode
_ENCODERS = {"msgpack": encode_msgpack, "json": msgspec.json.Encoder(enc_hook=_plain).encode}


def largest_result(numbers: int, encoding: str) -> int:
    """A bound on the bytes of a result with so many numbers."""
    return _LONGEST_LABELS + numbers * (_LONGEST_JSON_FLOAT + 3 if encoding == "json" else _LONGEST_FLOAT + 1)


def number_fields(state_dim: int, obs_dim: int, options: Options) -> Fields:
    """The name and shape of each numeric field, in the order in which the batch kernel writes them."""
    m, p = state_dim, obs_dim
    forecasts = ("forecast", "forecast_var", "forecast_lower", "forecast_upper")
    return (
        ("state", (m,)),
        ("state_var", (m,)),
        *([("state_cov", (m, m))] if options.state_cov else []),
        ("estimate", (p,)),
        ("expected", (p,)),
        ("expected_var", (p,)),
        ("loglik", ()),
        ("p_value", ()),
        *((name, (options.horizon, p)) for name in forecasts),
    )


@lru_cache(maxsize=256)
def columns_of(fields: Fields) -> dict[str, slice]:
    """Where each field lies in a row of numbers."""
    ends = np.cumsum([math.prod(shape) for _, shape in fields]).tolist()
    return {name: slice(end - math.prod(shape), end) for (name, shape), end in zip(fields, ends, strict=True)}


def add_p_values(report: Report, fields: Fields) -> None:
    report_p_values(report.scores, report.numbers, columns_of(fields)["p_value"].start)


def encode_results(labels: Mapping[str, Any], fields: Fields, numbers: Floats, encoding: str) -> list[bytes]:
    """One map per row of `numbers`. A label is a list with an item per row, or one value for them all."""
    encode, is_json = _ENCODERS[encoding], encoding == "json"
    shared = tuple((name, None if isinstance(value, list) else value) for name, value in labels.items())
    template = _template(shared, fields, encoding)
    lists = [value for value in labels.values() if isinstance(value, list)]
    if is_json:
        lists = [list(map(bytes.decode, items)) if type(items[0]) is bytes else items for items in lists]
        lists.append(numbers.ravel().tolist())
    count = len(numbers)
    opening = 1 if is_json or count < 16 else 3 if count < 65536 else 5
    cursors, texts, size = [], [], 0
    for items in lists:
        cursors.append(size + opening)
        texts.append(encode(items))
        size += len(texts[-1])
    text = np.frombuffer(b"".join([*texts, bytes(CHUNK)]), np.uint8)
    room = FRAME + len(template.fixed) + (0 if is_json else _LONGEST_FLOAT * numbers.shape[1])
    out = np.empty(FRAME + count * room + len(text), np.uint8)
    used = fill_template(*template, text, np.array(cursors), numbers.view(np.int64), is_json, out)
    return _split(out.data[:used])


class _Template(NamedTuple):
    fixed: Bytes
    edges: Ints
    sources: Ints


@lru_cache(maxsize=256)
def _template(labels: tuple[tuple[str, Any], ...], fields: Fields, encoding: str) -> _Template:
    fixed = bytearray()
    edges, sources = [0], []
    for piece in _pieces(labels, fields, encoding):
        if isinstance(piece, bytes):
            fixed += piece
        else:
            edges.append(len(fixed))
            sources.append(piece)
    edges.append(len(fixed))
    return _Template(np.frombuffer(fixed + bytes(CHUNK), np.uint8), np.array(edges), np.array(sources))


def _pieces(labels: tuple[tuple[str, Any], ...], fields: Fields, encoding: str) -> Iterator[bytes | int]:
    """A result from left to right: fixed bytes, or the source of a value."""
    encode, is_json = _ENCODERS[encoding], encoding == "json"
    yield b"{" if is_json else b"\xde" + (len(labels) + len(fields)).to_bytes(2)
    source = 0
    for position, (name, value) in enumerate(labels):
        yield (b"," * bool(position) + encode(name) + b":") if is_json else encode(name)
        yield source if value is None else encode(value)
        source += value is None
    for name, shape in fields:
        yield (b"," + encode(name) + b":") if is_json else encode(name)
        yield from _json_array(shape, source) if is_json else _msgpack_array(shape)
    yield b"}" if is_json else b""


def _json_array(shape: tuple[int, ...], source: int) -> Iterator[bytes | int]:
    if not shape:
        yield source
        return
    yield b"["
    for position in range(shape[0]):
        yield b"," * bool(position)
        yield from _json_array(shape[1:], source)
    yield b"]"


def _msgpack_array(shape: tuple[int, ...]) -> Iterator[bytes | int]:
    if not shape:
        yield FLOAT
        return
    yield bytes([0x90 + shape[0]]) if shape[0] < 16 else b"\xdc" + shape[0].to_bytes(2)
    for _ in range(shape[0]):
        yield from _msgpack_array(shape[1:])
