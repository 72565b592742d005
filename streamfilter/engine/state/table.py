"""All series of an engine: where each one's state lies, which have changed, and their stored form."""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from streamfilter.engine.keys import KeyIndex
from streamfilter.engine.layout import (
    COUNTERS,
    NO_TICK,
    PERIOD,
    TICK,
    TOUCHED,
    UNSTARTED,
    Index,
    Ints,
    encode_msgpack,
)
from streamfilter.engine.packed import Packed
from streamfilter.engine.pages import enlarged
from streamfilter.engine.state.byte_store import ByteStore
from streamfilter.engine.state.extended import extended_records
from streamfilter.engine.state.gathered import Gathered, decode_gathered
from streamfilter.engine.state.records import decode_records, record_header, with_extras
from streamfilter.engine.state.rows import Shape, StateRows
from streamfilter.errors import InputError

VACANT = 0  # the shape number of a key without a state
_RESTORE_CHUNK = 50_000
_VACANCIES_TOLERATED = 4096


class Claim(NamedTuple):
    """Rows for a batch. The `newcomers` have a row on trial, which they keep only if a reading starts it."""

    states: StateRows
    rows: Index
    newcomers: Index
    trial_rows: Index


class SeriesTable:
    """A series is known by its slot in the key index. Slots last until `tidy`."""

    def __init__(self) -> None:
        self.index = KeyIndex()
        self.routes = np.zeros(0, np.int64)  # the engine's cache: a route plus 1, or 0
        self.windows = ByteStore()
        self.doubts: dict[int, bytes] = {}
        self.gathered = ByteStore()  # outlasts a change of shape
        self.parts: set[str] = set()  # the optional ones that any shape has had
        self._states: dict[int, StateRows] = {}
        self._numbers: dict[Shape, int] = {}
        self._shape_of = np.zeros(0, np.int32)
        self._row_of = np.zeros(0, np.int32)
        self._changed = np.zeros(0, np.bool_)
        self._tidy_above = _VACANCIES_TOLERATED
        # `Engine.step` claims one array of slots again and again. This holds until a series moves.
        self._standing: tuple[Index, Claim] | None = None

    def __len__(self) -> int:
        return sum(map(len, self._states.values()))

    def slots(self, keys: Sequence[bytes] | Packed) -> Index:
        slots = self.index.slots(keys)
        if len(self.index) > len(self.routes):
            # One by one: if memory runs out, none may be left that points to where it lay before.
            self._shape_of = enlarged(self._shape_of, len(self.index))
            self._row_of = enlarged(self._row_of, len(self._shape_of))
            self._changed = enlarged(self._changed, len(self._shape_of))
            self.routes = enlarged(self.routes, len(self._shape_of))
        return slots

    def has_state(self, slots: Index) -> np.ndarray:
        """A mask of the slots that have one."""
        return np.not_equal(self._shape_of[slots], VACANT)

    def in_doubt(self, slots: Index) -> np.ndarray:
        """A mask of the slots that have doubts."""
        doubted = np.zeros(len(self.routes), np.bool_)
        doubted[list(self.doubts)] = True
        return doubted.take(slots)

    def holding(
        self, part: str, slots: Index, but: Shape | None = None
    ) -> Iterator[tuple[StateRows, np.ndarray, Index]]:
        """For each shape with this part that some of the slots have: its rows, a mask of them, and theirs."""
        for states, chosen in self._by_shape(slots) if part in self.parts else ():
            if states.shape != but and states.shape.place(part).stop:
                yield states, chosen, self._row_of[slots[chosen]].astype(np.intp)

    def touch(self, slots: Index) -> None:
        """Take note that these series' rows were changed outside a claim."""
        self._changed[slots] = True

    def claim(self, slots: Index, shape: Shape) -> Claim:
        """A row of this shape for each slot. A series of another brings its last tick, or all its core."""
        number = self._number(shape)
        if (known := self._standing) and known[0] is slots and known[1].states is self._states[number]:
            return known[1]
        states, rows = self._states[number], self._row_of.take(slots).astype(np.intp)
        foreign = self._shape_of.take(slots) != number
        if not np.count_nonzero(foreign):
            self._standing = slots, Claim(states, rows, slots[:0], slots[:0])
            return self._standing[1]
        newcomers, inverse = np.unique(slots[foreign], return_inverse=True)
        new = states.allocate(len(newcomers))
        rows[foreign] = new[inverse]
        for old, chosen in self._by_shape(newcomers):
            if old.shape.core == shape.core:
                states.copy(new[chosen], old, self._row_of[newcomers[chosen]].astype(np.intp))
            before = old.rows.counters[self._row_of[newcomers[chosen]], :COUNTERS]
            for counter in (TICK, TOUCHED) if old.shape.period == shape.period else (TOUCHED,):
                states.rows.counters[new[chosen], counter] = before[:, counter]
        return Claim(states, rows, newcomers, new)

    def commit(self, claim: Claim, changed: Index) -> None:
        """End a claim. The `changed` slots lose their windows and doubts, until the caller sets them."""
        if len(claim.newcomers):
            started = claim.states.rows.counters[claim.trial_rows, PERIOD] != UNSTARTED
            started &= np.isin(claim.newcomers, changed)  # a row that came with its core is started already
            admitted = claim.newcomers[started]
            self._vacate(admitted)
            self._shape_of[admitted] = self._numbers[claim.states.shape]
            self._row_of[admitted] = claim.trial_rows[started]
            claim.states.release(claim.trial_rows[~started])
        claim.states.count_steps(len(changed))
        self._changed[changed] = True
        self._drop_extras(changed)

    def last_tick(self, slot: int, period: str | None) -> int:
        """That of the series' state, if it counts in such periods."""
        states = self._states.get(int(self._shape_of[slot]))
        if states is None or states.shape.period != period:
            return NO_TICK
        return int(states.rows.counters[self._row_of[slot], TICK])

    def keep_gathered(self, slots: Index, shape: Shape, timestamps: Ints) -> None:
        """Note a change to `gathered`. A series without a state is stored with an unstarted row."""
        (kept,) = self.gathered.has(slots).nonzero()
        slots = slots[kept]
        if len(new := np.unique(slots[self._shape_of[slots] == VACANT])):
            number = self._number(shape)
            self._shape_of[new], self._row_of[new] = number, self._states[number].allocate(len(new))
        self._changed[slots] = True
        for states, chosen in self._by_shape(slots) if len(timestamps) else ():
            touched = states.rows.counters[:, TOUCHED]
            np.maximum.at(touched, self._row_of[slots[chosen]], timestamps[kept[chosen]])

    def gathered_of(self, slots: Index) -> dict[int, Gathered]:
        """Copies, by slot, for those that have any."""
        distinct = np.unique(slots)
        return {slot: decode_gathered(data) for slot, data in self.gathered.items(distinct)}

    def changes(self) -> tuple[Packed, Packed]:
        """The keys and records. The tombstones come last."""
        slots = np.flatnonzero(self._changed)
        self._changed[slots] = False
        order, values = [], []
        for states, chosen in self._by_shape(slots):
            order.append(slots[chosen])
            values.append(self._records(states, order[-1]))
        order.append(slots[self._shape_of[slots] == VACANT])
        if len(order[-1]) or not values:
            values.append(Packed.of([None] * len(order[-1])))
        return self.index.packed(np.concatenate(order)).copy(), Packed.chain(values)

    def _records(self, states: StateRows, slots: Index) -> Packed:
        rows = self._row_of[slots].astype(np.intp)
        if self.windows or self.gathered:
            records = extended_records(states, rows, slots, self.windows, self.gathered)
        else:
            records = states.packed(rows, record_header(states.shape))
        return self._with_doubts(records, slots, states) if self.doubts else records

    def open_slots(self) -> list[int]:
        """The series with a period that `combine` holds open."""
        stored = self.gathered.items(np.arange(len(self.index))) if self.gathered else ()
        return [slot for slot, data in stored if decode_gathered(data).periods]

    def _with_doubts(self, records: Packed, slots: Index, states: StateRows) -> Packed:
        """Write those records again that have any."""
        places = np.flatnonzero(self.in_doubt(slots))
        slots, gathered = slots[places], self.gathered_of(slots[places])
        bare = states.pack(self._row_of[slots].astype(np.intp), record_header(states.shape))
        doubted = []
        for slot, record in zip(slots.tolist(), bare, strict=True):
            window = self.windows.get(slot)
            doubted.append(with_extras(record + window, window, self.doubts[slot], gathered.get(slot)))
        return records.replaced(places, doubted) if doubted else records

    def restore(self, keys: Sequence[bytes], values: Sequence[bytes | None]) -> None:
        if len(keys) != len(values):
            raise ValueError(f"{len(keys)} keys for {len(values)} state records")
        for start in range(0, len(keys), _RESTORE_CHUNK):
            self._restore(keys[start : start + _RESTORE_CHUNK], values[start : start + _RESTORE_CHUNK])
            self.tidy()

    def _restore(self, keys: Sequence[bytes], values: Sequence[bytes | None]) -> None:
        if not all(keys) or (every := self.slots(keys)).min() < 0:
            raise InputError("a state record's key is no series id; keep other producers off the state topic")
        slots, from_end = np.unique(every[::-1], return_index=True)
        latest = [values[position] for position in (len(every) - 1 - from_end).tolist()]
        present = [value is not None for value in latest]
        decoded = list(decode_records(list(compress(latest, present))))
        self._vacate(slots)
        self.gathered.drop(slots)
        self._changed[slots] = False
        slots = slots[present]
        for stored in decoded:
            number, members = self._number(stored.shape), slots[stored.positions]
            states = self._states[number]
            rows = states.allocate(len(members))
            states.rows.heads[rows] = stored.heads
            if len(stored.tails):
                states.rows.tails[rows] = stored.tails
            self._shape_of[members], self._row_of[members] = number, rows
            self.windows.update(members, stored.windows)
            self.doubts.update(compress(zip(members.tolist(), stored.doubts, strict=False), stored.doubts))
            self.gathered.update(members, [encode_msgpack(one) if one else b"" for one in stored.gathered])

    def idle_since(self, before_ms: int) -> Index:
        """The slots whose newest record is older than that."""
        slots = np.arange(len(self.index))
        idle = np.zeros(len(slots), np.bool_)
        for states, chosen in self._by_shape(slots):
            touched = states.rows.counters[self._row_of[slots[chosen]], TOUCHED]
            idle[chosen] = (touched >= 0) & (touched < before_ms)
        return slots[idle]

    def forget(self, slots: Index) -> int:
        """Drop these series, each with a tombstone. Returns how many of them had a state."""
        held = slots[self._shape_of[slots] != VACANT]
        self._vacate(held)
        self.gathered.drop(held)
        self._changed[held] = True
        return len(held)

    def tidy(self) -> None:
        """Forget the keys without a state once they outnumber the rest: junk ids must not fill memory."""
        held = len(self)
        if len(self.index) - held <= max(held, self._tidy_above):
            return
        kept = np.flatnonzero((self._shape_of != VACANT) | self._changed)
        old, self.index = self.index, KeyIndex()
        for start in range(0, len(kept), _RESTORE_CHUNK):
            self.index.slots(old.keys(kept[start : start + _RESTORE_CHUNK]))
        self.windows.renumber(kept)
        self.gathered.renumber(kept)
        self.doubts = dict(
            zip(kept.searchsorted(list(self.doubts)).tolist(), self.doubts.values(), strict=True)
        )
        self.routes, self._changed = self.routes[kept], self._changed[kept]
        self._shape_of, self._row_of = self._shape_of[kept], self._row_of[kept]
        # Tombstones that are still to be handed out must not set off another pass at once.
        self._tidy_above = len(kept) - held + _VACANCIES_TOLERATED

    def _number(self, shape: Shape) -> int:
        number = self._numbers.get(shape)
        if number is None:
            number = self._numbers[shape] = len(self._numbers) + 1
            self._states[number] = StateRows(shape)
            self.parts.update(name for name, _ in shape.parts)
        return number

    def _by_shape(self, slots: Index) -> Iterator[tuple[StateRows, np.ndarray]]:
        """The rows of each shape that some of these slots have, with a mask of them."""
        numbers = self._shape_of[slots]
        for number, states in self._states.items():
            if len(states) and (chosen := numbers == number).any():
                yield states, chosen

    def _vacate(self, slots: Index) -> None:
        self._standing = None
        for states, chosen in self._by_shape(slots):
            states.release(self._row_of[slots[chosen]].astype(np.intp))
        self._shape_of[slots] = VACANT
        self._drop_extras(slots)

    def _drop_extras(self, slots: Index) -> None:
        if self.doubts:
            for slot in slots[self.in_doubt(slots)].tolist():
                self.doubts.pop(slot, None)
        self.windows.drop(slots)
