"""The engine: a batch of messages in; results, rejections and changed states out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamfilter.engine.arrays import Steps, array_readings
from streamfilter.engine.catalog import GROUP_SHIFT, MODEL_MASK, Catalog
from streamfilter.engine.decode.messages import Value
from streamfilter.engine.decode.series_ids import series_ids
from streamfilter.engine.encode.assembly import Part, assemble, encode_part, rejections_of
from streamfilter.engine.layout import Index, Ints
from streamfilter.engine.options import Options
from streamfilter.engine.outcome import Outcome
from streamfilter.engine.state.table import SeriesTable
from streamfilter.engine.step.late import Replay
from streamfilter.engine.step.routing import by_group, find_routes, find_slots
from streamfilter.engine.step.stepper import Arrivals, Stepped, Stepper
from streamfilter.errors import InputError, Problems
from streamfilter.model.document import Document
from streamfilter.model.families.structural import local_level

_NO_TIMESTAMPS = np.empty(0, np.int64)


class _Roster(NamedTuple):
    """The keys of the last `step`, looked up. Callers mostly step the same series again."""

    ids: list[bytes]
    validity: object
    positions: Index
    slots: Index
    models: Ints
    stepper: Stepper


class Engine:
    """The series of one partition or file. Results depend on the messages and their order alone.

    `default_series` is the id of a message with neither a key nor a series column. Not thread-safe.
    """

    def __init__(
        self, catalog: Catalog, options: Options | None = None, default_series: str | None = None
    ) -> None:
        self.catalog = catalog
        self.options = options or Options()
        self._default_series = default_series
        self._table = SeriesTable()
        self._steppers: dict[int, Stepper] = {}
        self._generation = catalog.generation
        self._roster: _Roster | None = None

    def __len__(self) -> int:
        """How many series have a state."""
        return len(self._table)

    def process(
        self,
        keys: Sequence[bytes | None],
        values: Sequence[Value],
        timestamps: Sequence[int] | Ints | None = None,
    ) -> Outcome:
        """Give each message a result or a rejection. `timestamps` are the records', in milliseconds."""
        if len(values) != len(keys) or (timestamps is not None and len(timestamps) != len(keys)):
            raise ValueError("keys, values and timestamps must have the same length")
        if not len(keys):
            return Outcome()
        problems: Problems = {}
        ids = series_ids(keys, values, self.catalog.series_columns(), self._default_series, problems)
        slots, routes = self._locate(ids, problems)
        stamps = _NO_TIMESTAMPS if timestamps is None else np.array(timestamps, np.int64)
        parts = []
        for number, positions in by_group(routes):
            stepper = self._stepper(number)
            arrivals, positions = self._decode(stepper, positions, values, stamps, slots, routes, problems)
            if len(positions) and (part := self._results(stepper, arrivals, positions, ids, problems)):
                parts.append(part)
        return assemble(parts, problems)

    def step(
        self,
        keys: Sequence[bytes],
        y: ArrayLike,
        ticks: ArrayLike | None = None,
        exog: ArrayLike | None = None,
    ) -> Steps:
        """`process` for arrays: a row of `y` per key, at `ticks` or at each series' next step.

        The series' models must share one structure and the same settings, with no lateness.
        """
        ids, _, every, slots, models, stepper = self._roster_of(keys)
        readings, problems = array_readings(
            len(ids), y, ticks, exog, stepper.group.settings, self.options.horizon
        )
        arrivals = Arrivals(slots, models, _NO_TIMESTAMPS, readings)
        arrivals, positions = _usable(arrivals, every, problems)
        stepped = self._advance(stepper, arrivals, positions, problems)
        sources = positions[stepped.sources] if problems else stepped.sources
        return Steps(sources, rejections_of(problems), stepper.fields, stepped.report)

    def changes(self) -> tuple[list[bytes], list[bytes | None]]:
        """The keys and state records that have changed since the last call. None is a tombstone."""
        return self._table.changes()

    def restore(self, keys: Sequence[bytes], values: Sequence[bytes | None]) -> None:
        """Take in stored records, of which the last for each key counts. No model needs to be present."""
        self._table.restore(keys, values)

    def expire(self, before_ms: int) -> int:
        """Drop the series whose newest record has an earlier timestamp. Returns how many there were."""
        return self._table.forget(self._table.idle_since(before_ms))

    def reset(self, key: bytes) -> bool:
        """Drop one series, so that its next message starts it again. Returns whether it had a state."""
        self._table.tidy()
        slots = self._table.slots([key])
        return bool(self._table.forget(slots[slots >= 0]))

    def _roster_of(self, keys: Sequence[bytes]) -> _Roster:
        known, ids = self._roster, keys if type(keys) is list else list(keys)
        if known and known.validity == (self.catalog.generation, self._table.index) and known.ids == ids:
            return known
        ids = ids.copy()
        if not ids:
            raise InputError("step needs at least one key")
        problems: Problems = {}
        slots, routes = self._locate(ids, problems)
        if problems:
            raise InputError(problems[min(problems)].message)
        number = int(routes.min()) >> GROUP_SHIFT
        if routes.max() >> GROUP_SHIFT != number or self.catalog.group(number).settings.lateness:
            raise InputError(
                "step takes models that differ only in their numbers, and no lateness; use process"
            )
        validity = (self.catalog.generation, self._table.index)
        models = routes & MODEL_MASK
        self._roster = _Roster(ids, validity, np.arange(len(ids)), slots, models, self._stepper(number))
        return self._roster

    def _locate(self, ids: list[bytes], problems: Problems) -> tuple[Index, Ints]:
        if self._generation != self.catalog.generation:
            self._generation = self.catalog.generation
            self._table.routes[:] = 0
            self._steppers.clear()
        self._table.tidy()
        slots = find_slots(self._table, ids, problems)
        return slots, find_routes(self.catalog, self._table, ids, slots, problems)

    def _stepper(self, number: int) -> Stepper:
        if number not in self._steppers:
            self._steppers[number] = Stepper(self.catalog.group(number), self.options)
        return self._steppers[number]

    def _decode(
        self,
        stepper: Stepper,
        positions: Index,
        values: Sequence[Value],
        stamps: Ints,
        slots: Index,
        routes: Ints,
        problems: Problems,
    ) -> tuple[Arrivals, Index]:
        """The usable messages among `positions`, and where they are in the batch."""
        if len(positions) < len(values):
            values = [values[position] for position in positions.tolist()]
            slots, routes = slots[positions], routes[positions]
            stamps = stamps[positions] if len(stamps) else stamps
        readings, refused = stepper.group.decoder.decode(
            values, stamps if len(stamps) else None, self.options.horizon
        )
        if stepper.oversize:
            refused = dict.fromkeys(range(len(positions)), stepper.oversize)
        problems.update((int(positions[i]), problem) for i, problem in refused.items())
        return _usable(Arrivals(slots, routes & MODEL_MASK, stamps, readings), positions, refused)

    def _advance(self, stepper: Stepper, arrivals: Arrivals, positions: Index, problems: Problems) -> Stepped:
        if stepper.group.settings.lateness:
            stepped = Replay(stepper, self._table, arrivals).run()
        else:
            stepped = stepper.step_in_order(self._table, arrivals)
        problems.update((int(positions[i]), problem) for i, problem in stepped.problems.items())
        return stepped

    def _results(
        self, stepper: Stepper, arrivals: Arrivals, positions: Index, ids: list[bytes], problems: Problems
    ) -> Part | None:
        stepped = self._advance(stepper, arrivals, positions, problems)
        if not len(stepped.sources):
            return None
        sources = positions[stepped.sources]
        if problems or len(positions) != len(ids) or len(sources) != len(ids):
            ids = [ids[position] for position in sources.tolist()]
        return encode_part(stepper, stepped, sources, ids, arrivals.models[stepped.sources] >> 1)


def _usable(arrivals: Arrivals, positions: Index, refused: Problems) -> tuple[Arrivals, Index]:
    if not refused:
        return arrivals, positions
    kept = np.delete(np.arange(len(positions)), list(refused))
    return arrivals.take(kept), positions[kept]


def warm_up(options: Options | None = None) -> None:
    """Compile or load every kernel that an engine can need, so that no later batch stalls."""
    model = local_level().with_params({"obs_var": 1.0, "level_var": 1.0})
    engine = Engine(Catalog([Document(model)]), options)
    engine.process([b"series"], [{"y": 1.0}])
    engine.changes()
