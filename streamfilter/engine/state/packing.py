"""The parts of msgpack that compiled code needs to edit a state record's extras, spelled as msgspec does.

A reader takes the place `at` in `data` and the `stop` that it must not pass. Where it finds something
else than it is for, its end is BAD, and so is that of every reader that goes on from there.
"""

import numpy as np

from streamfilter.compile.hints import any_int, unsigned
from streamfilter.compile.jit import inline, inner
from streamfilter.engine.packed import big_endian
from streamfilter.kernels.layout import Array

BAD = -1
#: The most bytes of an integer, and of the header of a binary or an array.
LONGEST_INT, LONGEST_HEADER = 9, 5
SHORT_ARRAY, NIL = 0x90, 0xC0
_FLOAT64 = 0xCB
_BIN8, _BIN32, _UINT8, _INT8, _INT64, _STR8, _ARRAY16 = 0xC4, 0xC6, 0xCC, 0xD0, 0xD3, 0xD9, 0xDC


@inline
def byte_at(data: Array, at: int, stop: int) -> int:
    """Out of bounds, the one byte that msgpack never uses."""
    return any_int(data[unsigned(at)]) if 0 <= at < stop else any_int(0xC1)


@inline
def after(byte: int, data: Array, at: int, stop: int) -> int:
    """The end of this one `byte`."""
    return at + 1 if byte_at(data, at, stop) == byte else BAD


@inline
def _read_number(data: Array, at: int, size: int, stop: int) -> tuple[int, int]:
    if at + size > stop:
        return any_int(0), any_int(BAD)
    return big_endian(data, at, size), at + size


@inline
def read_int(data: Array, at: int, stop: int) -> tuple[int, int]:
    """Its value, and its end."""
    code = byte_at(data, at, stop)
    if code < 0x80 or code >= 0xE0:
        return code if code < 0x80 else code - 0x100, at + 1
    if not _UINT8 <= code <= _INT64:
        return code, any_int(BAD)
    size = 1 << (code & 3)
    number, end = _read_number(data, at + 1, size, stop)
    return (number << 64 - 8 * size) >> 64 - 8 * size if code >= _INT8 else number, end


@inline
def read_float(data: Array, at: int, stop: int, floats: Array, place: int) -> int:
    """A float64, into `floats[place]`. Returns its end."""
    if byte_at(data, at, stop) != _FLOAT64:
        return BAD
    floats.view(np.int64)[place], end = _read_number(data, at + 1, any_int(8), stop)
    return end


@inline
def read_binary(data: Array, at: int, stop: int) -> tuple[int, int]:
    """Where its content starts and ends."""
    code = byte_at(data, at, stop)
    if not _BIN8 <= code <= _BIN32:
        return at, any_int(BAD)
    size, start = _read_number(data, at + 1, 1 << code - _BIN8, stop)
    return start, start + size if start != BAD and start + size <= stop else BAD


@inline
def read_count(data: Array, at: int, stop: int) -> tuple[int, int]:
    """The length of an array of under 65,536 items, and where they start."""
    code = byte_at(data, at, stop)
    if code == _ARRAY16:
        return _read_number(data, at + 1, any_int(2), stop)
    return code & 15, at + 1 if code >> 4 == SHORT_ARRAY >> 4 else BAD


@inline
def skip_scalar(data: Array, at: int, stop: int) -> int:
    """The end of a nil, a number, a timestamp or a text of under 256 bytes."""
    code, size = byte_at(data, at, stop), any_int(0)
    if 0xA0 <= code < NIL:
        size = code & 31
    elif 0xCA <= code <= _INT64:
        size = 1 << (code & 3)
    elif 0xD4 <= code < _STR8:
        size = 1 + (1 << code - 0xD4)
    elif code == _STR8 or code == 0xC7:
        size = 1 + byte_at(data, at + 1, stop) + (code != _STR8)
    elif 0x80 <= code < 0xE0 and code != NIL:
        return BAD
    return at + 1 + size if at + size < stop else BAD


@inline
def _put_coded(out: Array, at: int, code: int, number: int, size: int) -> int:
    out[unsigned(at)] = code
    for i in range(size):
        out[unsigned(at + size - i)] = number >> 8 * i & 0xFF
    return at + 1 + size


@inner
def put_int(out: Array, at: int, number: int) -> int:
    """Like every writer, it needs room and returns its end."""
    if -32 <= number < 0x80:
        return _put_coded(out, at, number & 0xFF, number, any_int(0))
    power, digits = any_int(0), number if number > 0 else ~number << 1
    while power < 3 and digits >> (8 << power) != 0:
        power += 1
    return _put_coded(out, at, (_UINT8 if number > 0 else _INT8) + power, number, 1 << power)


@inline
def put_float(out: Array, at: int, floats: Array, place: int) -> int:
    return _put_coded(out, at, any_int(_FLOAT64), floats.view(np.int64)[place], any_int(8))


@inline
def binary_header_size(size: int) -> int:
    return 2 if size < 1 << 8 else 3 if size < 1 << 16 else 5


@inline
def put_binary_header(out: Array, at: int, size: int) -> int:
    length = binary_header_size(size) - 1
    return _put_coded(out, at, _BIN8 + (length >> 1), size, length)


@inline
def count_size(count: int) -> int:
    return 1 if count < 16 else 3


@inline
def put_count(out: Array, at: int, count: int) -> int:
    """For an array of under 65,536 items."""
    return _put_coded(out, at, SHORT_ARRAY + count if count < 16 else _ARRAY16, count, count_size(count) - 1)
