"""Lays out the records of a Kafka batch (message format 2), from keys and values packed as msgpack."""

import numpy as np

from streamfilter.compile.hints import unsigned
from streamfilter.compile.jit import inline, kernel
from streamfilter.engine.encode.template import copy_bytes
from streamfilter.engine.layout import Bytes, Ints

NULL = -1  # the length that stands for no key or no value
MOST_FRAMING = 32  # bytes that a record without headers adds to its key and value
_NIL, _BIN8 = 0xC0, 0xC4


@inline
def _binary(text: Bytes, at: int) -> tuple[int, int]:
    """Where the content of the msgpack binary or nil at `at` starts, and its length."""
    if text[at] == _NIL:
        return at + 1, NULL
    size, length = 1 << (text[at] - _BIN8), 0
    for byte in range(size):
        length = length << 8 | text[at + 1 + byte]
    return at + 1 + size, length


@inline
def _zigzag(number: int) -> np.uint64:
    return np.uint64((number << 1) ^ (number >> 63))


@inline
def _varint_size(number: int) -> int:
    rest, size = _zigzag(number), 1
    while rest > np.uint64(127):
        rest >>= np.uint64(7)
        size += 1
    return size


@inline
def _put_varint(out: Bytes, at: int, number: int) -> int:
    rest = _zigzag(number)
    while rest > np.uint64(127):
        out[unsigned(at)] = rest | np.uint64(128)
        rest >>= np.uint64(7)
        at += 1
    out[unsigned(at)] = rest
    return at + 1


@kernel
def frame_records(
    text: Bytes, cursors: Ints, timestamps: Ints, out: Bytes, at: int, limit: int
) -> tuple[int, int]:
    """Write records to `out[at:]`: the first, and as many more as end by `limit`. Returns count and end.

    `cursors` are where the next key and the next value lie in `text`, and are moved on.
    """
    for count in range(len(timestamps)):
        key, key_length = _binary(text, cursors[0])
        value, value_length = _binary(text, cursors[1])
        key_size, value_size = max(key_length, 0), max(value_length, 0)
        delay = timestamps[count] - timestamps[0]
        size = 2 + _varint_size(delay) + _varint_size(count) + key_size + value_size
        size += _varint_size(key_length) + _varint_size(value_length)
        if count and at + _varint_size(size) + size > limit:
            return count, at
        at = _put_varint(out, at, size)
        out[at] = 0  # attributes
        at = _put_varint(out, _put_varint(out, at + 1, delay), count)
        at = copy_bytes(out, _put_varint(out, at, key_length), text, key, key_size)
        at = copy_bytes(out, _put_varint(out, at, value_length), text, value, value_size)
        out[at] = 0  # headers
        at += 1
        cursors[0], cursors[1] = key + key_size, value + value_size
    return len(timestamps), at
