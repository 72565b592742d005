"""Results as bytes, a batch at a time, by filling a template: fixed bytes, a value, fixed bytes again.

A library that encodes a map for each result takes 17 times as long.
"""

from itertools import accumulate
from typing import Any, NamedTuple

import msgspec
import numpy as np

from streamfilter.compile.hints import any_int, unsigned
from streamfilter.compile.jit import inline, kernel
from streamfilter.compile.primitives import copy_chunk
from streamfilter.engine.layout import Bytes, Floats, Ints, array_header_size, encode_msgpack, plain_time

FLOAT = -1  # in `sources`: the next entry of `bits`, as a binary float or null
CHUNK = 16  # copies move whole chunks, so each buffer needs this many spare bytes at its end
FRAME = 5  # bytes of a msgpack array32 or bin32 header

# The cells of a table spell numbers as JSON does, and null as nothing. For Avro, lists hold encoded items.
MSGPACK, AVRO, JSON, CELLS = range(4)
HOLE = b"\xff\xfe\xfd\xfc"  # stands for a value while a template is made; it is not UTF-8, nor a length
_EXPONENT = 0x7FF0_0000_0000_0000
_QUOTE, _COMMA, _BACKSLASH, _BRACKET, _NULL = b'",\\]n'


class Template(NamedTuple):
    """Before value j comes `fixed[edges[j]:edges[j + 1]]`. It is the next item of list `sources[j]`."""

    fixed: Bytes
    edges: Ints
    sources: Ints
    syntax: int


_encode_json = msgspec.json.Encoder(enc_hook=plain_time).encode
_split = msgspec.msgpack.Decoder(list[bytes]).decode


def encode_cells(numbers: Floats, delimiter: str) -> list[bytes]:
    """Each row of `numbers` (n, width) as delimited cells. One that is not finite is empty."""
    width = numbers.shape[1]
    return fill(template_of(delimiter.encode().join([HOLE] * width), [0] * width, CELLS), [], numbers)


def template_of(text: bytes, sources: list[int], syntax: int) -> Template:
    pieces = text.split(HOLE)
    fixed = np.frombuffer(b"".join([*pieces, bytes(CHUNK)]), np.uint8)
    return Template(fixed, np.cumsum([0, *map(len, pieces)]), np.array(sources, np.int64), syntax)


def fill(template: Template, lists: list[list[Any]], numbers: Floats) -> list[bytes]:
    """A message for each row of `numbers`. In JSON and cells, they count as one more of `lists`."""
    count, room = len(numbers), FRAME + len(template.fixed)
    if template.syntax < JSON:
        texts = list(map(encode_msgpack, lists))
        room += 9 * numbers.shape[1]
    else:
        texts = list(map(_encode_json, [*lists, numbers.ravel().tolist()]))
    # A list may have several items for each row, and then a longer header.
    openings = [array_header_size(len(each)) for each in lists] if template.syntax < JSON else len("[")
    cursors = np.array([0, *accumulate(map(len, texts))][:-1], np.int64) + np.array(openings, np.int64)
    text = np.frombuffer(b"".join([*texts, bytes(CHUNK)]), np.uint8)
    out = np.empty(FRAME + count * room + len(text), np.uint8)
    return _split(out.data[: _fill_rows(template, text, cursors, numbers.view(np.int64), out)])


@inline
def copy_bytes(out: Bytes, at: int, source: Bytes, start: int, length: int) -> int:
    done = 0
    while done < length:
        copy_chunk(out, at + done, source, start + done, CHUNK)
        done += CHUNK
    return at + length


@inline
def _put_big_endian(out: Bytes, at: int, value: int, size: int) -> None:
    for byte in range(size):
        out[unsigned(at + byte)] = value >> (8 * (size - 1 - byte))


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
        while text[unsigned(end)] != _QUOTE:
            end += 2 if text[unsigned(end)] == _BACKSLASH else 1
        return end + 1 - at
    while text[unsigned(end)] != _COMMA and text[unsigned(end)] != _BRACKET:
        end += 1
    return end - at


@kernel
def _fill_rows(template: Template, text: Bytes, cursors: Ints, bits: Ints, out: Bytes) -> int:
    """Write one message per row of `bits`, framed as a msgpack array of binaries. Returns the bytes used.

    `text` holds encoded lists of scalars, and `cursors` the position of the next item in each.
    """
    fixed, edges, sources, syntax = template
    is_json = syntax >= JSON
    out[0] = 0xDD
    _put_big_endian(out, any_int(1), len(bits), any_int(4))
    at = FRAME
    for row in range(len(bits)):
        frame = at
        at += FRAME
        column = 0
        for j in range(len(sources)):
            at = copy_bytes(out, at, fixed, edges[j], edges[j + 1] - edges[j])
            source = sources[j]
            if source == FLOAT:
                value = bits[row, unsigned(column)]
                column += 1
                finite = value & _EXPONENT != _EXPONENT
                if syntax == AVRO:
                    out[unsigned(at)] = 2 if finite else 0  # the branch of ["null", "double"]
                    for byte in range(8):
                        out[unsigned(at + 1 + byte)] = value >> (8 * byte)
                else:
                    out[unsigned(at)] = 0xCB if finite else 0xC0
                    _put_big_endian(out, at + 1, value, any_int(8))
                at += 9 if finite else 1
                continue
            start = cursors[source]
            length = _json_length(text, start) if is_json else _msgpack_length(text, start)
            cursors[source] = start + length + is_json
            if syntax == CELLS and text[start] == _NULL:
                continue
            if syntax == AVRO:
                header = 1 + (1 << (int(text[start]) - 0xC4))
                at = copy_bytes(out, at, text, start + header, length - header)
                continue
            copy_bytes(out, at, text, start, length)
            if 0xC4 <= text[start] <= 0xC6:
                out[at] = text[start] + (0xD9 - 0xC4)  # a series id arrives as binary, and leaves as a string
            at += length
        last = len(sources)
        at = copy_bytes(out, at, fixed, edges[last], edges[last + 1] - edges[last])
        out[frame] = 0xC6
        _put_big_endian(out, frame + 1, at - frame - FRAME, any_int(4))
    return at
