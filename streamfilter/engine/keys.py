"""Series ids, numbered from 0 in the order of their first appearance.

An open-addressing hash table of byte strings, which lie end to end. A dict of a million ids takes 130 MB;
this takes a quarter of that, and finds a batch in one call.
"""

import secrets
from collections.abc import Sequence

import numpy as np

from streamfilter.compile.hints import unsigned
from streamfilter.compile.jit import inline, kernel
from streamfilter.engine.layout import Bytes, Index, Ints
from streamfilter.engine.packed import CHUNK, Packed, copy_bytes, word_at
from streamfilter.engine.pages import enlarged
from streamfilter.kernels.layout import Array
from streamfilter.limits import MAX_KEY_BYTES

EMPTY = -1


@inline
def _mix(mixed: np.uint64, word: np.uint64) -> np.uint64:
    for _ in range(2):  # after one round, a change to the highest bit would come out the same for any seed
        mixed = (mixed ^ word) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return mixed


@inline
def _hash(text: Bytes, start: int, length: int, seed: int) -> int:
    mixed, last = np.uint64(seed + length), np.uint64(0)
    if length < 8:
        for at in range(start, start + length):
            last = last << np.uint64(8) | np.uint64(text[unsigned(at)])
    else:
        last = word_at(text, start + length - 8)
        for at in range(start, start + length - 8, 8):
            mixed = _mix(mixed, word_at(text, at))
    return np.int64(_mix(mixed, last) >> np.uint64(1))  # type: ignore[return-value]


@inline
def _equal(text: Bytes, start: int, length: int, stored: Bytes, at: int) -> bool:
    differ = np.uint64(0)
    if length < 8:
        for offset in range(length):
            differ |= np.uint64(text[unsigned(start + offset)] ^ stored[unsigned(at + offset)])
    else:
        for offset in range(0, length, 8):
            back = min(offset, length - 8)
            differ |= word_at(text, start + back) ^ word_at(stored, at + back)
    return not differ


@kernel
def _find_keys(
    keys: tuple[Bytes, Ints, Ints],
    buckets: Array,
    stored: Bytes,
    edges: Ints,
    count: int,
    seed: int,
    slots: Index,
) -> int:
    """Write each key's slot to `slots`, giving new keys the slots from `count` on, and overlong ones EMPTY.

    Key s is `stored[edges[s]:edges[s + 1]]`. The caller leaves room for all to be new. Returns the new count.
    """
    text, starts, lengths = keys
    mask = len(buckets) - 1
    for i in range(len(slots)):
        start, length = starts[i], max(lengths[i], 0)
        if length > MAX_KEY_BYTES:
            slots[i] = EMPTY
            continue
        bucket = _hash(text, start, length, seed) & mask
        while buckets[unsigned(bucket)] != EMPTY:
            slot = buckets[unsigned(bucket)]
            at = edges[unsigned(slot)]
            if edges[unsigned(slot + 1)] - at == length and _equal(text, start, length, stored, at):
                break
            bucket = (bucket + 1) & mask
        if buckets[unsigned(bucket)] == EMPTY:
            edges[count + 1] = copy_bytes(stored, edges[count], text, start, length)
            buckets[bucket] = count
            count += 1
        slots[i] = buckets[unsigned(bucket)]
    return count


class KeyIndex:
    """It only grows; to forget keys, build another from those that stay. One for a batch is not `lasting`."""

    def __init__(self, lasting: bool = True) -> None:
        self._count, self._lasting = 0, lasting
        self._buckets = np.full(64, EMPTY, np.int32)
        self._stored = np.zeros(0, np.uint8)
        self._edges = np.zeros(1, np.int64)
        # A secret seed keeps a sender from choosing ids that collide. No result depends on it.
        self._seed = secrets.randbits(62)

    def __len__(self) -> int:
        return self._count

    def slots(self, keys: Sequence[bytes] | Packed) -> Index:
        """The number of each key; one not seen before gets the next, and one past the limit -1."""
        packed = packed_keys(keys)
        count = len(packed)
        if 2 * self._count + count + count // 2 > len(self._buckets):  # were all new, a third stays empty
            self._spread(self._count + count)
        self._edges = enlarged(self._edges, self._count + count + 1, self._lasting)
        self._stored = enlarged(self._stored, self._edges[self._count] + packed.size + CHUNK, self._lasting)
        return self._find(packed)

    def keys(self, slots: Index) -> list[bytes]:
        return self.packed(slots).tolist()

    def packed(self, slots: Index) -> Packed:
        """Good only until the next call of `slots`, which may move the buffer."""
        starts = self._edges[slots]
        return Packed(self._stored, starts, self._edges[slots + 1] - starts)

    def _find(self, keys: Packed) -> Index:
        slots = np.empty(len(keys), np.intp)
        self._count = _find_keys(
            keys.arrays, self._buckets, self._stored, self._edges, self._count, self._seed, slots
        )
        return slots

    def _spread(self, needed: int) -> None:
        """Hash all keys again into buckets that `needed` keys leave at least half empty."""
        self._buckets = enlarged(np.zeros(0, np.int32), 1 << max(2 * needed, 32).bit_length(), self._lasting)
        self._buckets[:] = EMPTY
        if count := self._count:
            self._count = 0
            self._find(Packed.between(self._stored[: self._edges[count]].copy(), self._edges[: count + 1]))


def packed_keys(keys: Sequence[bytes | None] | Packed) -> Packed:
    try:
        return Packed.of(keys)
    except TypeError:
        raise TypeError("a series key must be bytes") from None
