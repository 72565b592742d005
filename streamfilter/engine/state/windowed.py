"""The state records of series that have a window, laid out in one compiled pass. records.py has the form."""

import msgspec
import numpy as np

from streamfilter.compile.hints import any_int
from streamfilter.compile.jit import kernel
from streamfilter.compile.primitives import copy_chunk
from streamfilter.engine.layout import COUNTERS, Index
from streamfilter.engine.state.byte_store import START, STOP, ByteStore
from streamfilter.engine.state.packing import (
    LONGEST_HEADER,
    SHORT_ARRAY,
    binary_header_size,
    put_binary_header,
)
from streamfilter.engine.state.records import record_header
from streamfilter.engine.state.rows import StateRows
from streamfilter.kernels.layout import RESOLVED, UNRESOLVED, Array

_WRAPPING = 1 + LONGEST_HEADER + 3
_decode = msgspec.msgpack.Decoder(list[bytes]).decode


@kernel
def _lay_out(
    header: Array,
    heads: Array,
    tails: Array,
    rows: Array,
    longer: Array,
    windows: Array,
    spans: Array,
    wrapped: bool,
    out: Array,
) -> int:
    """Each record as a msgpack binary. Format 2 has a window `wrapped` in an array, with empty doubts."""
    at, head, first = any_int(0), heads.shape[1], any_int(0)
    for i in range(len(rows)):
        tail, window = tails.shape[1] if longer[i] else 0, spans[i, STOP] - spans[i, START]
        wrapping = 4 + binary_header_size(window) if wrapped and window else 0
        at = put_binary_header(out, at, len(header) + head + tail + window + wrapping)
        copy_chunk(out, at, header, first, len(header))
        copy_chunk(out, at + len(header), heads[rows[i]], first, head)
        at += len(header) + head
        copy_chunk(out, at, tails[rows[i]], first, tail)
        at += tail
        if wrapping:
            out[at] = SHORT_ARRAY + 2
            at = put_binary_header(out, at + 1, window)
        copy_chunk(out, at, windows, spans[i, START], window)
        at += window
        if wrapping:
            out[at], out[at + 1], out[at + 2] = SHORT_ARRAY + 2, SHORT_ARRAY, SHORT_ARRAY
            at += 3
    return at


def windowed_records(states: StateRows, rows: Index, windows: ByteStore, slots: Index) -> list[bytes]:
    """The records of the series in these `rows` and `slots`, without any doubts or gathered readings."""
    header, spans = np.frombuffer(bytearray(record_header(states.shape)), np.uint8), windows.spans(slots)
    heads, _, tails = states.rows
    longer = heads[rows, COUNTERS + RESOLVED] + heads[rows, COUNTERS + UNRESOLVED] > 0
    heads, tails = heads.view(np.uint8), tails.view(np.uint8)
    size = len(rows) * (LONGEST_HEADER + len(header) + heads.shape[1] + _WRAPPING)
    size += np.count_nonzero(longer) * tails.shape[1] + spans[:, STOP].sum() - spans[:, START].sum()
    out, wrapped = np.empty(LONGEST_HEADER + size, np.uint8), bool(states.shape.parts)
    out[:LONGEST_HEADER] = list(b"\xdd" + len(rows).to_bytes(4))
    size = _lay_out(header, heads, tails, rows, longer, windows.data, spans, wrapped, out[LONGEST_HEADER:])
    return _decode(out[: LONGEST_HEADER + size].data)
