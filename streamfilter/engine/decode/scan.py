"""The fields of plain JSON and msgpack messages, found in one compiled pass.

A message is plain if it is a sound map whose values and regressors are all there, each a number or null.
Any other is left to the general decoder, which alone says what is wrong with a message. So whatever passes
here must read the same there. No byte is read past the end of its message.
"""

import numpy as np

from streamfilter.compile.hints import any_int, unsigned
from streamfilter.compile.jit import inline, inner, kernel
from streamfilter.engine.decode.decimals import POWERS, UNUSUAL, json_number
from streamfilter.engine.layout import Bytes, Floats, Ints
from streamfilter.engine.packed import Packed, big_endian
from streamfilter.kernels.layout import Array
from streamfilter.limits import MAX_MESSAGE_BYTES, MAX_NESTING

GENERAL, MSGPACK, JSON = range(3)  # who reads a message
MOST_NUMBERS = 60  # a bit for each, in one integer

_LONGEST_TIME = 80
_EXACT = 2**53
_OTHER = -1  # a field that is not among the names
_QUOTE, _BACKSLASH, _COMMA, _COLON, _OPEN_MAP, _CLOSE_MAP, _OPEN_LIST, _N, _T, _F, _U, _D = b'"\\,:{}[ntfud'
_NULL, _TRUE, _ALSE = (int.from_bytes(word) for word in (b"null", b"true", b"alse"))
_ESCAPED = tuple(b'"\\/bfnrt')


@inline
def _is_msgpack_map(tag: int) -> bool:
    return tag >> 4 == 8 or tag | 1 == 0xDF


@inline
def _field(names: tuple[Bytes, Ints, Ints], text: Bytes, at: int, length: int) -> int:
    for field in range(len(names[1])):
        if names[2][field] == length:
            start, same = names[1][field], 0
            while same < length and names[0][unsigned(start + same)] == text[unsigned(at + same)]:
                same += 1
            if same == length:
                return field
    return _OTHER


@inline
def _msgpack_head(text: Bytes, at: int, end: int) -> tuple[int, int, int]:
    """Of the item at `at`: where its content starts, its size, and how many items it holds.

    The start is UNUSUAL unless the content ends by `end`.
    """
    if at >= end:
        return UNUSUAL, 0, 0
    tag = any_int(text[unsigned(at)])
    size = items = width = 0
    if tag >> 5 == 5:  # a short string
        size = tag & 0x1F
    elif 0xCA <= tag <= 0xD3:  # a number
        size = 1 << (tag & 3)
    elif tag >> 5 == 4:  # a short map or list
        items = (tag & 15) * (2 if tag < 0x90 else 1)
    elif 0xD4 <= tag <= 0xD8:  # a short extension
        size = 1 + (1 << (tag - 0xD4))
    elif 0xC4 <= tag <= 0xC9:  # a binary or an extension
        width, size = 1 << ((tag - 0xC4) % 3), int(tag >= 0xC7)
    elif 0xD9 <= tag <= 0xDF:  # a string, a list or a map
        width = 1 << (tag - 0xD9) if tag <= 0xDB else 2 << (tag & 1)
    at += 1 + width
    if width and at <= end:
        length = big_endian(text, at - width, width)
        size, items = (size + length, 0) if tag <= 0xDB else (0, length * (2 if tag >= 0xDE else 1))
    return UNUSUAL if at + size > end or tag == 0xC1 else at, size, items


@inline
def _msgpack_number(text: Bytes, at: int, size: int) -> tuple[bool, float]:
    """Whether the item at `at`, with `size` bytes of content, is nil or a number that a float holds."""
    tag = any_int(text[unsigned(at)])
    if tag == 0xCB:
        return True, np.int64(big_endian(text, at + 1, any_int(8))).view(np.float64)
    if tag <= 0x7F or tag >= 0xE0:
        return True, float(tag if tag <= 0x7F else tag - 256)
    if not 0xCA <= tag <= 0xD3:
        return tag == 0xC0, np.nan
    number = big_endian(text, at + 1, size)
    if tag == 0xCA:
        return True, np.float64(np.uint32(number).view(np.float32))
    if tag >= 0xD0:
        number = number << (64 - 8 * size) >> (64 - 8 * size)
    return (-_EXACT if tag >= 0xD0 else 0) <= number <= _EXACT, float(number)


@inline
def _scan_msgpack(
    text: Bytes, at: int, end: int, names: tuple[Bytes, Ints, Ints], row: Floats
) -> tuple[int, int, int]:
    """Fill `row`. Returns a bit for each name found, or UNUSUAL; and the time's start and size."""
    found = time = time_size = 0
    at, _, items = _msgpack_head(text, at, end)
    while at != UNUSUAL and items:
        key, length, _ = _msgpack_head(text, at, end)
        if key == UNUSUAL or not (text[unsigned(at)] >> 5 == 5 or 0xD9 <= text[unsigned(at)] <= 0xDB):
            return UNUSUAL, 0, 0
        field, value, items = _field(names, text, key, length), key + length, items - 2
        at, size, inside = _msgpack_head(text, value, end)
        if at == UNUSUAL or field > len(row) or (field != _OTHER and inside):
            return UNUSUAL, 0, 0
        at += size
        while inside:
            at, size, more = _msgpack_head(text, at, end)
            if at == UNUSUAL:
                return UNUSUAL, 0, 0
            at, inside = at + size, inside + more - 1
        if field == len(row):
            if time_size:  # the general decoder reads both, and may refuse the first
                return UNUSUAL, 0, 0
            time, time_size = value, at - value
        elif field != _OTHER:
            plain, row[unsigned(field)] = _msgpack_number(text, value, size)
            if not plain:
                return UNUSUAL, 0, 0
            found |= 1 << field
    return found if at == end else UNUSUAL, time, time_size


@inline
def _next(text: Bytes, at: int, end: int) -> tuple[int, int]:
    """Past white space: the position and its byte, which at the end is 0."""
    while 0 <= at < end:
        byte = any_int(text[unsigned(at)])
        if byte > 0x20 or byte not in (0x20, 0x0A, 0x0D, 0x09):
            return at, byte
        at += 1
    return at, 0


@inner
def _escape_end(text: Bytes, at: int, end: int) -> int:
    """For the backslash at `at`. Surrogates are left to the general decoder."""
    if at + 1 < end and any_int(text[at + 1]) in _ESCAPED:
        return at + 2
    if at + 6 > end or text[at + 1] != _U or (text[at + 2] | 0x20 == _D and text[at + 3] >= 0x38):
        return UNUSUAL
    for place in range(at + 2, at + 6):
        if not (0x30 <= text[place] <= 0x39 or 0x61 <= text[place] | 0x20 <= 0x66):
            return UNUSUAL
    return at + 6


@inline
def _string_end(text: Bytes, at: int, end: int) -> tuple[int, bool]:
    """Past the string whose quote is at `at`, or UNUSUAL; and whether it has escapes."""
    at, escaped = at + 1, False
    while 0 <= at < end and text[unsigned(at)] >= 0x20:
        if text[unsigned(at)] == _QUOTE:
            return at + 1, escaped
        if text[unsigned(at)] == _BACKSLASH:
            at, escaped = _escape_end(text, at, end), True
        else:
            at += 1
    return UNUSUAL, escaped


@inline
def _scalar_end(text: Bytes, at: int, end: int, byte: int, powers: Array) -> tuple[int, bool, float]:
    """Past the scalar that begins with `byte`, or UNUSUAL; whether it is null or an easy number; and that."""
    if byte == _QUOTE:
        return _string_end(text, at, end)[0], False, np.nan
    if byte in (_N, _T, _F):
        at += 5 if byte == _F else 4
        word = _NULL if byte == _N else _TRUE if byte == _T else _ALSE
        return (
            at if at <= end and big_endian(text, at - 4, any_int(4)) == word else UNUSUAL,
            byte == _N,
            np.nan,
        )
    at, number = json_number(text, at, end, powers) if byte else (UNUSUAL, np.nan)
    return at, not np.isnan(number), number


@inner
def _container_end(text: Bytes, at: int, end: int, powers: Array) -> int:
    """Past the map or list at `at`, or UNUSUAL."""
    maps, depth = 0, 0  # a bit for each open container
    while at != UNUSUAL and depth < MAX_NESTING - 2:
        at, byte = _next(text, at, end)
        if maps & 1:
            at, byte = _next(text, _string_end(text, at, end)[0] if byte == _QUOTE else UNUSUAL, end)
            at, byte = _next(text, at + 1 if byte == _COLON else UNUSUAL, end)
        if byte in (_OPEN_MAP, _OPEN_LIST):
            maps, depth = maps << 1 | (byte == _OPEN_MAP), depth + 1
            at, following = _next(text, at + 1, end)
            if following != byte + 2:  # not its closing bracket
                continue
        else:
            at = _scalar_end(text, at, end, byte, powers)[0]
        at, byte = _next(text, at, end)
        while byte == (_OPEN_MAP if maps & 1 else _OPEN_LIST) + 2:
            maps, depth = maps >> 1, depth - 1
            if not depth:
                return at + 1
            at, byte = _next(text, at + 1, end)
        at = at + 1 if byte == _COMMA else UNUSUAL
    return UNUSUAL


@inline
def _scan_json(
    text: Bytes, at: int, end: int, names: tuple[Bytes, Ints, Ints], row: Floats, powers: Array
) -> tuple[int, int, int]:
    """As `_scan_msgpack`."""
    found = time = time_size = 0
    at, byte = _next(text, at, end)
    opener = any_int(_OPEN_MAP)
    while byte == opener:
        key, byte = _next(text, at + 1, end)
        at, escaped = _string_end(text, key, end)
        if byte != _QUOTE or at == UNUSUAL or escaped:
            return UNUSUAL, 0, 0
        field = _field(names, text, key + 1, at - key - 2)
        at, byte = _next(text, at, end)
        value, byte = _next(text, at + 1 if byte == _COLON and field <= len(row) else UNUSUAL, end)
        if field == _OTHER and byte in (_OPEN_MAP, _OPEN_LIST):
            at, plain, number = _container_end(text, value, end, powers), False, np.nan
        else:
            at, plain, number = _scalar_end(text, value, end, byte, powers)
        if field == len(row):
            if time_size:
                return UNUSUAL, 0, 0
            time, time_size = value, at - value
        elif field != _OTHER:
            if not plain:
                return UNUSUAL, 0, 0
            row[unsigned(field)] = number
            found |= 1 << field
        at, byte = _next(text, at, end)
        opener = any_int(_COMMA)
    return found if byte == _CLOSE_MAP and _next(text, at + 1, end)[0] == end else UNUSUAL, time, time_size


@inner
def _may_nest_deeply(text: Bytes, start: int, end: int, is_msgpack: bool) -> bool:
    """By the count of bytes that could open a container, which is how the general decoder begins too."""
    count = 0
    for at in range(start, end):
        byte = text[unsigned(at)]
        count += (byte >> 5 == 4 or byte >> 2 == 0x37) if is_msgpack else byte | 0x20 == _OPEN_MAP
    return count > MAX_NESTING


def scan(values: Packed, names: Packed, width: int) -> tuple[Bytes, Floats, Packed]:
    """Who reads each of n messages; and of the plain ones the (n, width) numbers, and the times as written.

    `names` are the numbers', the time's, and then those that no plain message has. A missing time is empty.
    """
    count = len(values)
    readers, numbers, times = (
        np.empty(count, np.uint8),
        np.empty((count, width)),
        np.zeros((2, count), np.int64),
    )
    _scan(values.arrays, names.arrays, POWERS, readers, numbers, times)
    return readers, numbers, Packed(values.data, *times)


def warm_up() -> None:
    """Compile or load the kernel."""
    scan(Packed.of([]), Packed.of([]), 1)


@kernel
def _scan(
    values: tuple[Bytes, Ints, Ints],
    names: tuple[Bytes, Ints, Ints],
    powers: Array,
    readers: Bytes,
    numbers: Floats,
    times: Ints,
) -> None:
    text, starts, lengths = values
    for i in range(len(starts)):
        start, end = starts[i], starts[i] + lengths[i]
        readers[i] = GENERAL
        if not (0 <= start < end <= len(text) and end - start <= MAX_MESSAGE_BYTES):
            continue
        is_msgpack = _is_msgpack_map(text[unsigned(start)])
        if end - start > MAX_NESTING and _may_nest_deeply(text, start, end, is_msgpack):
            continue
        if is_msgpack:
            found, time, size = _scan_msgpack(text, start, end, names, numbers[i])
        else:
            found, time, size = _scan_json(text, start, end, names, numbers[i], powers)
        if found == (1 << numbers.shape[1]) - 1 and size <= _LONGEST_TIME:
            readers[i], times[0, i], times[1, i] = MSGPACK if is_msgpack else JSON, time, size
