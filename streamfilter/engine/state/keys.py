"""Series ids, numbered from 0 in the order of their first appearance.

An open-addressing hash table of byte strings, which lie end to end as msgpack binaries. A dict of a million
ids takes 130 MB; this takes a quarter of that, and finds a batch in one call.
"""

import secrets
from collections.abc import Sequence

import msgspec
import numpy as np

from streamfilter.compile.hints import unsigned
from streamfilter.compile.jit import inline, kernel
from streamfilter.engine.layout import Index, array_header_size, grow
from streamfilter.kernels.layout import Array
from streamfilter.limits import MAX_KEY_BYTES

EMPTY = -1
_BIN8, _BIN32 = 0xC4, 0xC6
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(list[bytes]).decode


@inline
def _hash(text: Array, start: int, stop: int, seed: int) -> int:
    mixed = np.uint64(seed)
    for at in range(start, stop):
        mixed = (mixed ^ np.uint64(text[unsigned(at)])) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return np.int64(mixed >> np.uint64(1))  # type: ignore[return-value]


@inline
def _equal(text: Array, start: int, stop: int, stored: Array, at: int) -> bool:
    """Lengths come first in both, so a mismatch shows before either ends."""
    for offset in range(stop - start):
        if text[unsigned(start + offset)] != stored[unsigned(at + offset)]:
            return False
    return True


@kernel
def _find_keys(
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
def _gather_keys(stored: Array, edges: Array, slots: Array, out: Array) -> None:
    """Lay the keys of `slots` end to end in `out`."""
    at = 0
    for i in range(len(slots)):
        for source in range(edges[slots[i]], edges[slots[i] + 1]):
            out[unsigned(at)] = stored[unsigned(source)]
            at += 1


class KeyIndex:
    """It only grows; to forget keys, build another from those that stay."""

    def __init__(self) -> None:
        self._count = 0
        self._buckets = np.full(64, EMPTY, np.int32)
        self._stored = np.zeros(0, np.uint8)
        self._edges = np.zeros(1, np.int64)
        # A secret seed keeps a sender from choosing ids that collide. No result depends on it.
        self._seed = secrets.randbits(63)

    def __len__(self) -> int:
        return self._count

    def slots(self, keys: Sequence[bytes]) -> Index:
        """The number of each key; one not seen before gets the next, and one past the limit -1."""
        count = len(keys)
        text = np.frombuffer(_encode(keys), np.uint8)[array_header_size(count) :]
        if 2 * (self._count + count) > len(self._buckets):
            self._spread(self._count + count)
        grow(self._edges, self._count + count + 1)
        grow(self._stored, self._edges[self._count] + len(text))
        return self._find(text, count)

    def keys(self, slots: Index) -> list[bytes]:
        out = np.empty(5 + (self._edges[slots + 1] - self._edges[slots]).sum(), np.uint8)
        out[:5] = list(b"\xdd" + len(slots).to_bytes(4))
        _gather_keys(self._stored, self._edges, slots, out[5:])
        return _decode(out.data)

    def _find(self, text: np.ndarray, count: int) -> Index:
        slots = np.empty(count, np.intp)
        total = _find_keys(
            text, self._buckets, self._stored, self._edges, self._count, self._seed, MAX_KEY_BYTES, slots
        )
        if total < 0:
            self._spread(self._count)
            raise TypeError("a series key must be bytes")
        self._count = total
        return slots

    def _spread(self, needed: int) -> None:
        """Hash all keys again into buckets that `needed` keys leave at least half empty."""
        self._buckets = np.full(1 << max(2 * needed, 32).bit_length(), EMPTY, np.int32)
        count, self._count = self._count, 0
        self._find(np.frombuffer(self._stored[: self._edges[count]].tobytes(), np.uint8), count)
