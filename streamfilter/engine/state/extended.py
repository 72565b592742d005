"""State records with a window or gathered readings, laid out in one compiled pass. See records.py."""

import numpy as np

from streamfilter.compile.hints import any_int
from streamfilter.compile.jit import inline, kernel
from streamfilter.compile.primitives import copy_chunk
from streamfilter.engine.layout import COUNTERS, Index
from streamfilter.engine.packed import Packed
from streamfilter.engine.state.byte_store import START, STOP, ByteStore, total_size
from streamfilter.engine.state.packing import (
    LONGEST_HEADER,
    SHORT_ARRAY,
    put_binary_header,
)
from streamfilter.engine.state.records import FORMAT, record_header
from streamfilter.engine.state.rows import StateRows
from streamfilter.kernels.layout import RESOLVED, UNRESOLVED, Array

_WRAPPING = 1 + LONGEST_HEADER + 3
_FORMAT_AT = 2
_Strings = tuple[Array, Array]  # the data of a ByteStore, and a span for each record


@inline
def _put(out: Array, at: int, source: Array, start: int, size: int) -> int:
    copy_chunk(out, at, source, start, size)
    return at + size


@kernel
def _lay_out(
    header: Array,
    heads: Array,
    tails: Array,
    rows: Array,
    longer: Array,
    windows: _Strings,
    gathered: _Strings,
    out: Array,
    edges: Array,
) -> None:
    """End to end, between `edges`. Format 2 wraps the window in an array, here with empty doubts."""
    at, head, first = any_int(0), heads.shape[1], any_int(0)
    for i in range(len(rows)):
        tail, window = tails.shape[1] if longer[i] else 0, windows[1][i, STOP] - windows[1][i, START]
        more = gathered[1][i, STOP] - gathered[1][i, START]
        start, wrapping = at, more > 0 or (window > 0 and header[_FORMAT_AT] == FORMAT)
        at = _put(out, start, header, first, len(header))
        at = _put(out, _put(out, at, heads[rows[i]], first, head), tails[rows[i]], first, tail)
        if wrapping:
            out[start + _FORMAT_AT], out[at] = FORMAT, SHORT_ARRAY + 2 + (more > 0)
            at = put_binary_header(out, at + 1, window)
        at = _put(out, at, windows[0], windows[1][i, START], window)
        if wrapping:
            out[at], out[at + 1], out[at + 2] = SHORT_ARRAY + 2, SHORT_ARRAY, SHORT_ARRAY
            at = _put(out, at + 3, gathered[0], gathered[1][i, START], more)
        edges[i + 1] = at


def extended_records(
    states: StateRows, rows: Index, slots: Index, windows: ByteStore, gathered: ByteStore
) -> Packed:
    """The records of the series in these `rows` and `slots`, without any doubts."""
    header = np.frombuffer(bytearray(record_header(states.shape)), np.uint8)
    heads, _, tails = states.rows
    longer = heads[rows, COUNTERS + RESOLVED] + heads[rows, COUNTERS + UNRESOLVED] > 0
    heads, tails = heads.view(np.uint8), tails.view(np.uint8)
    first, second = ((store.data, store.spans(slots)) for store in (windows, gathered))
    size = len(rows) * (len(header) + heads.shape[1] + _WRAPPING)
    size += np.count_nonzero(longer) * tails.shape[1] + total_size(first[1]) + total_size(second[1])
    out, edges = np.empty(size, np.uint8), np.zeros(len(rows) + 1, np.int64)
    _lay_out(header, heads, tails, rows, longer, first, second, out, edges)
    return Packed.between(out[: edges[-1]], edges)
