"""Series ids, numbered from 0 in the order of their first appearance."""

import secrets
from collections.abc import Sequence

import msgspec
import numpy as np

from streamfilter.engine.decode.readings import Index
from streamfilter.engine.state.growth import grow
from streamfilter.engine.state.keys import EMPTY, find_keys, gather_keys
from streamfilter.limits import MAX_KEY_BYTES

_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(list[bytes]).decode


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
        text = np.frombuffer(_encode(keys), np.uint8)[1 if count < 16 else 3 if count < 65536 else 5 :]
        if 2 * (self._count + count) > len(self._buckets):
            self._spread(self._count + count)
        grow(self._edges, self._count + count + 1)
        grow(self._stored, self._edges[self._count] + len(text))
        return self._find(text, count)

    def keys(self, slots: Index) -> list[bytes]:
        out = np.empty(5 + (self._edges[slots + 1] - self._edges[slots]).sum(), np.uint8)
        out[:5] = list(b"\xdd" + len(slots).to_bytes(4))
        gather_keys(self._stored, self._edges, slots, out[5:])
        return _decode(out.data)

    def _find(self, text: np.ndarray, count: int) -> Index:
        slots = np.empty(count, np.intp)
        total = find_keys(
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
