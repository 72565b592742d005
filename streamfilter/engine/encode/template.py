"""Fills a message template for a whole batch: fixed text, then a value, then fixed text again."""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from streamfilter.compile.jit import inline, kernel
from streamfilter.engine.layout import Bytes, Ints

FLOAT = -1  # in `sources`: the next entry of `bits`, as a msgpack float
CHUNK = 16  # copies move whole chunks, so each buffer needs this many spare bytes at its end
FRAME = 5  # bytes of a msgpack array32 or bin32 header

_EXPONENT = 0x7FF0_0000_0000_0000
_QUOTE, _COMMA, _BACKSLASH, _BRACKET = b'",\\]'


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [offset])


@intrinsic  # type: ignore[untyped-decorator]
def _copy_chunk(_typing: Any, target: Any, at: Any, source: Any, start: Any) -> Any:
    """One wide move. Numba compiles a slice assignment to a loop over bytes, several times slower."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        to = _address(context, builder, signature.args[0], args[0], args[1])
        origin = _address(context, builder, signature.args[2], args[2], args[3])
        cgutils.raw_memcpy(builder, to, origin, context.get_constant(types.intp, CHUNK), 1)

    return types.void(target, types.intp, source, types.intp), generate


@inline
def copy_bytes(out: Bytes, at: int, source: Bytes, start: int, length: int) -> int:
    done = 0
    while done < length:
        _copy_chunk(out, at + done, source, start + done)
        done += CHUNK
    return at + length


@inline
def _put_big_endian(out: Bytes, at: int, value: int, size: int) -> None:
    for byte in range(size):
        out[np.uint64(at + byte)] = value >> (8 * (size - 1 - byte))


@inline
def _msgpack_length(text: Bytes, at: int) -> int:
    """The size of the number, string, binary or timestamp that starts at `at`."""
    tag = int(text[at])
    if 0xA0 <= tag <= 0xBF:
        return 1 + (tag & 0x1F)
    if tag <= 0xC3 or tag >= 0xE0:
        return 1
    if 0xCA <= tag <= 0xD3:
        return 1 + (1 << (tag & 3))
    if 0xD4 <= tag <= 0xD8:
        return 2 + (1 << (tag - 0xD4))
    if tag == 0xC7:
        return 3 + int(text[at + 1])
    size = 1 << (tag - (0xC4 if tag <= 0xC6 else 0xD9))
    length = 0
    for byte in range(size):
        length = length << 8 | int(text[at + 1 + byte])
    return 1 + size + length


@inline
def _json_length(text: Bytes, at: int) -> int:
    """The size of the number, null or string that starts at `at`."""
    end = at + 1
    if text[at] == _QUOTE:
        while text[np.uint64(end)] != _QUOTE:
            end += 2 if text[np.uint64(end)] == _BACKSLASH else 1
        return end + 1 - at
    while text[np.uint64(end)] != _COMMA and text[np.uint64(end)] != _BRACKET:
        end += 1
    return end - at


@kernel
def fill_template(
    fixed: Bytes,
    edges: Ints,
    sources: Ints,
    text: Bytes,
    cursors: Ints,
    bits: Ints,
    is_json: bool,
    out: Bytes,
) -> int:
    """Write one message per row of `bits`, framed as a msgpack array of binaries. Returns the bytes used.

    Before value j comes `fixed[edges[j]:edges[j + 1]]`. `text` holds encoded lists of scalars,
    `cursors` the position of the next item in each, and `sources[j]` the list that gives value j.
    """
    out[0] = 0xDD
    _put_big_endian(out, 1, len(bits), 4)
    at = FRAME
    for row in range(len(bits)):
        frame = at
        at += FRAME
        column = 0
        for j in range(len(sources)):
            at = copy_bytes(out, at, fixed, edges[j], edges[j + 1] - edges[j])
            source = sources[j]
            if source == FLOAT:
                value = bits[row, np.uint64(column)]
                column += 1
                finite = value & _EXPONENT != _EXPONENT
                out[np.uint64(at)] = 0xCB if finite else 0xC0
                _put_big_endian(out, at + 1, value, 8)
                at += 9 if finite else 1
                continue
            start = cursors[source]
            length = _json_length(text, start) if is_json else _msgpack_length(text, start)
            cursors[source] = start + length + is_json
            copy_bytes(out, at, text, start, length)
            if 0xC4 <= text[start] <= 0xC6:
                out[at] = text[start] + (0xD9 - 0xC4)  # a series id arrives as binary, and leaves as a string
            at += length
        last = len(sources)
        at = copy_bytes(out, at, fixed, edges[last], edges[last + 1] - edges[last])
        out[frame] = 0xC6
        _put_big_endian(out, frame + 1, at - frame - FRAME, 4)
    return at
