"""Results as bytes, a batch at a time, by filling a template: fixed bytes, a value, fixed bytes again.

A library that encodes a map for each result takes 17 times as long.
"""

from typing import Any, NamedTuple

import msgspec
import numpy as np
import orjson

from streamfilter.compile.hints import any_int, unsigned
from streamfilter.compile.jit import inline, kernel
from streamfilter.engine.columns import Coded
from streamfilter.engine.layout import Bytes, Floats, Ints, array_header_size, encode_msgpack, plain_time
from streamfilter.engine.packed import CHUNK, Packed, big_endian, copy_bytes, frozen, word_at

# In `sources`, beside the columns of labels from 0 on: the row's next number, and its series id.
FLOAT, SERIES = -1, -2

# The cells of a table spell numbers as JSON does, and null as nothing. For Avro, labels are encoded already.
MSGPACK, AVRO, JSON, CELLS = range(4)
HOLE = b"\xff\xfe\xfd\xfc"  # stands for a value while a template is made; it is not UTF-8, nor a length
_EXPONENT = 0x7FF0_0000_0000_0000
_QUOTE, _COMMA, _BACKSLASH, _BRACKET, _NULL = b'",\\]n'
_ONES = 0x0101_0101_0101_0101
_LONGEST_ESCAPE = len(r"\u0000")
_ID_FRAMING = 3
_LONGEST_NUMBER = 32
_MANY_NUMBERS = 8192  # among fewer, looking for repeats is not worth compiling for
_RECENT_BITS = 11
_SCATTER = 0x1E37_79B9_7F4A_7C15


class Template(NamedTuple):
    """Before value j comes `fixed[edges[j]:edges[j + 1]]`. The value is from `sources[j]`."""

    fixed: Bytes
    edges: Ints
    sources: Ints
    syntax: int


_encode_json = msgspec.json.Encoder(enc_hook=plain_time).encode
_ESCAPES = Packed.of([_encode_json(chr(code))[1:-1] for code in range(_BACKSLASH + 1)]).arrays
_NOTHING = Packed.of([])


def template_of(text: bytes, sources: list[int], syntax: int) -> Template:
    pieces = text.split(HOLE)
    fixed = frozen(b"".join([*pieces, bytes(CHUNK)]))
    return Template(fixed, np.cumsum([0, *map(len, pieces)]), np.array(sources, np.int64), syntax)


def fill(
    template: Template, labels: list[list[Any] | Coded], numbers: Floats, series: Packed = _NOTHING
) -> Packed:
    """A message for each row of `numbers`, end to end.

    Each of `labels` has equally many items for each row, and counts as so many columns.
    """
    return fill_encoded(template, *_encoded(labels, len(numbers), template.syntax), numbers, series)


def fill_encoded(
    template: Template, items: Packed, picks: Ints, numbers: Floats, series: Packed = _NOTHING
) -> Packed:
    """`fill`, where the label in row i and column j is `items[picks[i, j]]`, byte for byte."""
    count, numbers = len(numbers), np.ascontiguousarray(numbers)
    room = count * (len(template.fixed) + _ID_FRAMING) + int(items.lengths.take(picks).sum()) + CHUNK
    if template.syntax < JSON:
        floats, printed = numbers.view(np.int64), (_NOTHING.data, _NOTHING.starts)
        room += 9 * numbers.size + series.size
    else:
        distinct, floats = _without_repeats(numbers)
        printed = _printed(distinct), np.empty(len(distinct) + 1, np.int64)
        room += _LONGEST_NUMBER * numbers.size + _LONGEST_ESCAPE * series.size
    out, ends = np.empty(room, np.uint8), np.empty(count + 1, np.int64)
    _fill_rows(tuple(template), items.arrays, picks, series.arrays, _ESCAPES, floats, printed, out, ends)
    return Packed.between(out[: ends[-1]], ends)


def _without_repeats(numbers: Floats) -> tuple[Floats, Ints]:
    """The numbers to print, by first use, and the place of each among those.

    Printing is the dearest part of a result. An estimate is often a state, and variances settle.
    """
    if numbers.size < _MANY_NUMBERS:
        return numbers.ravel(), np.arange(numbers.size, dtype=np.int64).reshape(numbers.shape)
    distinct, places = np.empty((2, numbers.size), np.int64)
    recent = np.zeros(1 << _RECENT_BITS, np.int64)
    count = _find_repeats(numbers.ravel().view(np.int64), recent, distinct, places)
    return distinct[:count].view(np.float64), places.reshape(numbers.shape)


@kernel
def _find_repeats(bits: Ints, recent: Ints, distinct: Ints, places: Ints) -> int:
    """`recent` has the place of the last number with each hash, so a repeat from long ago may be missed."""
    count = any_int(0)
    for i in range(len(bits)):
        slot = np.uint64(bits[i]) * np.uint64(_SCATTER) >> np.uint64(64 - _RECENT_BITS)
        place = recent[slot]
        if place == count or distinct[unsigned(place)] != bits[i]:
            recent[slot] = place = count
            distinct[unsigned(count)] = bits[i]
            count += 1
        places[i] = place
    return count


def _printed(numbers: Floats) -> Bytes:
    """A JSON list. orjson reads the array itself, in a third of the time that Python floats would take."""
    text = orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY)
    return frozen(text.replace(b"+", b"") if b"+" in text else text)  # results have always had 1e16


def _encoded(labels: list[list[Any] | Coded], count: int, syntax: int) -> tuple[Packed, Ints]:
    """The `items` and `picks` of `fill_encoded`."""
    values: list[Any] = []
    picks = [np.empty((count, 0), np.int64)]
    for label in map(Coded.of, labels):
        picks.append(label.codes.astype(np.int64, copy=False).reshape(count, -1) + len(values))
        values += label.values
    if syntax == AVRO or not values:
        return Packed.of(values), np.hstack(picks)
    is_json = syntax >= JSON
    text = frozen(_encode_json(values) if is_json else encode_msgpack(values))
    starts, lengths = np.empty((2, len(values)), np.int64)
    _split(text, len("[") if is_json else array_header_size(len(values)), is_json, starts, lengths)
    return Packed(text, starts, lengths), np.hstack(picks)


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
    return 1 + size + big_endian(text, at + 1, size)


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
def _split(text: Bytes, at: int, is_json: bool, starts: Ints, lengths: Ints) -> None:
    """Find the items of an encoded list of scalars, of which the first is at `at`."""
    for i in range(len(starts)):
        starts[i] = at
        lengths[i] = _json_length(text, at) if is_json else _msgpack_length(text, at)
        at += lengths[i] + is_json


@inline
def _number_end(digits: Bytes, at: int) -> int:
    """The next comma, found eight bytes at a time; or the closing bracket."""
    while at + 8 <= len(digits):
        word = word_at(digits, at) ^ np.uint64(_COMMA * _ONES)
        zeros = (word - np.uint64(_ONES)) >> np.uint64(7) & np.uint64(_ONES)  # as the text is ASCII
        if zeros:
            before = (zeros - np.uint64(1)) & ~zeros & np.uint64(_ONES)
            return at + np.int64(before * np.uint64(_ONES) >> np.uint64(56))  # type: ignore[return-value]
        at += 8
    while at < len(digits) - 1 and digits[unsigned(at)] != _COMMA:
        at += 1
    return min(at, len(digits) - 1)


@inline
def _put_float(out: Bytes, at: int, bits: int, syntax: int) -> int:
    finite = bits & _EXPONENT != _EXPONENT
    if syntax == AVRO:
        out[unsigned(at)] = 2 if finite else 0  # the branch of ["null", "double"]
        for byte in range(8):
            out[unsigned(at + 1 + byte)] = bits >> (8 * byte)
    else:
        out[unsigned(at)] = 0xCB if finite else 0xC0
        for byte in range(8):
            out[unsigned(at + 1 + byte)] = bits >> (56 - 8 * byte)
    return at + (9 if finite else 1)


@inline
def _put_string_header(out: Bytes, at: int, length: int, syntax: int) -> int:
    """For up to 8,191 bytes. In msgpack an id has never had the shortest form, but that of a binary."""
    if syntax == AVRO:
        short = length < 64
        out[at], out[at + 1], out[at + 2] = 2, length << 1 | (0 if short else 128), length >> 6
    else:
        short = length < 256
        out[at], out[at + 1], out[at + 2] = 0xD9 if short else 0xDA, length if short else length >> 8, length
    return at + (2 if short else 3)


@inline
def _put_quoted(
    out: Bytes, at: int, text: Bytes, start: int, length: int, escapes: tuple[Bytes, Ints, Ints]
) -> int:
    out[unsigned(at)] = _QUOTE
    at += 1
    for place in range(start, start + length):
        byte = text[unsigned(place)]
        if byte < 0x20 or byte in (_QUOTE, _BACKSLASH):
            at = copy_bytes(out, at, escapes[0], escapes[1][byte], escapes[2][byte])
        else:
            out[unsigned(at)] = byte
            at += 1
    out[unsigned(at)] = _QUOTE
    return at + 1


@kernel
def _fill_rows(
    template: tuple[Any, ...],
    items: tuple[Bytes, Ints, Ints],
    picks: Ints,
    series: tuple[Bytes, Ints, Ints],
    escapes: tuple[Bytes, Ints, Ints],
    floats: Ints,
    printed: tuple[Bytes, Ints],
    out: Bytes,
    ends: Ints,
) -> None:
    """Write message i to `out[ends[i]:ends[i + 1]]`.

    `floats` are the numbers' bits. For JSON and cells they are places in a `printed` list, which comes with
    room to note where its items start.
    """
    fixed, edges, sources, syntax = template
    digits, starts = printed
    at, found = any_int(0), any_int(0)
    ends[0] = 0
    if syntax >= JSON:
        starts[0] = 1
    for row in range(len(floats)):
        column = 0
        for j in range(len(sources) + 1):
            at = copy_bytes(out, at, fixed, edges[j], edges[j + 1] - edges[j])
            if j == len(sources):
                break
            if sources[j] == FLOAT and syntax < JSON:
                at = _put_float(out, at, floats[row, unsigned(column)], syntax)
                column += 1
            elif sources[j] == FLOAT:
                place = floats[row, unsigned(column)]
                column += 1
                start = starts[unsigned(place)]
                if place == found:
                    found += 1
                    starts[unsigned(found)] = _number_end(digits, start) + 1
                if syntax == JSON or digits[unsigned(start)] != _NULL:
                    at = copy_bytes(out, at, digits, start, starts[unsigned(place + 1)] - 1 - start)
            elif sources[j] != SERIES:
                item = picks[row, unsigned(sources[j])]
                at = copy_bytes(out, at, items[0], items[1][unsigned(item)], items[2][unsigned(item)])
            elif syntax < JSON:
                at = _put_string_header(out, at, series[2][row], syntax)
                at = copy_bytes(out, at, series[0], series[1][row], series[2][row])
            else:
                at = _put_quoted(out, at, series[0], series[1][row], series[2][row], escapes)
        ends[row + 1] = at
