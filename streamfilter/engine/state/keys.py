"""An open-addressing hash table of byte strings, which lie end to end as msgpack binaries.

A dict of a million series ids takes 130 MB; this takes a quarter of that, and finds a batch in one call.
"""

import numpy as np

from streamfilter.compile.jit import inline, kernel
from streamfilter.kernels.layout import Array

EMPTY = -1
_BIN8, _BIN32 = 0xC4, 0xC6


@inline
def _hash(text: Array, start: int, stop: int, seed: int) -> int:
    mixed = np.uint64(seed)
    for at in range(start, stop):
        mixed = (mixed ^ np.uint64(text[np.uint64(at)])) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return np.int64(mixed >> np.uint64(1))  # type: ignore[return-value]


@inline
def _equal(text: Array, start: int, stop: int, stored: Array, at: int) -> bool:
    """Lengths come first in both, so a mismatch shows before either ends."""
    for offset in range(stop - start):
        if text[np.uint64(start + offset)] != stored[np.uint64(at + offset)]:
            return False
    return True


@kernel
def find_keys(
    text: Array,
    buckets: Array,
    stored: Array,
    edges: Array,
    count: int,
    seed: int,
    longest: int,
    slots: Array,
) -> int:
    """Write each key's slot to `slots`, giving new keys the slots from `count` on, and overlong ones EMPTY.

    Key s is `stored[edges[s]:edges[s + 1]]`. The caller leaves room for all to be new.
    Returns the new count, or -1 if `text` holds something other than binaries.
    """
    mask, start = len(buckets) - 1, 0
    for i in range(len(slots)):
        if not _BIN8 <= text[start] <= _BIN32:
            return -1
        size, length = 1 << (text[start] - _BIN8), 0
        for byte in range(size):
            length = length << 8 | text[start + 1 + byte]
        stop = start + 1 + size + length
        if length > longest:
            slots[i], start = EMPTY, stop
            continue
        bucket = _hash(text, start, stop, seed) & mask
        while buckets[bucket] != EMPTY and not _equal(text, start, stop, stored, edges[buckets[bucket]]):
            bucket = (bucket + 1) & mask
        if buckets[bucket] == EMPTY:
            for offset in range(stop - start):
                stored[edges[count] + offset] = text[start + offset]
            edges[count + 1] = edges[count] + stop - start
            buckets[bucket] = count
            count += 1
        slots[i] = buckets[bucket]
        start = stop
    return count


@kernel
def gather_keys(stored: Array, edges: Array, slots: Array, out: Array) -> None:
    """Lay the keys of `slots` end to end in `out`."""
    at = 0
    for i in range(len(slots)):
        for source in range(edges[slots[i]], edges[slots[i] + 1]):
            out[np.uint64(at)] = stored[np.uint64(source)]
            at += 1
