"""The stages that an engine takes a batch through, and what they keep from one batch to the next."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamfilter.engine.alerts.watch import Watch
from streamfilter.engine.catalog import GROUP_SHIFT, MODEL_MASK, Catalog
from streamfilter.engine.columns import taken
from streamfilter.engine.decode.decoder import Values
from streamfilter.engine.decode.series_ids import packed_ids
from streamfilter.engine.encode.value import as_given
from streamfilter.engine.keys import packed_keys
from streamfilter.engine.layout import Index, Ints
from streamfilter.engine.options import Options
from streamfilter.engine.packed import Packed
from streamfilter.engine.state.table import SeriesTable
from streamfilter.engine.step.late import step_arrivals
from streamfilter.engine.step.raw_step import step_gathered
from streamfilter.engine.step.routing import by_group, find_routes, find_slots
from streamfilter.engine.step.stepper import Arrivals, Stepped, Stepper
from streamfilter.errors import InputError, Problems

NO_TIMESTAMPS = np.empty(0, np.int64)


class Lookup(NamedTuple):
    """The keys of the last `Engine.step`, looked up. Callers mostly step the same series again."""

    ids: list[bytes]
    validity: object
    positions: Index
    slots: Index
    models: Ints
    stepper: Stepper


class Stages:
    """A batch begins with `follow_catalog` or `look_up`. If it steps, it ends with `watch.end_batch`."""

    def __init__(self, catalog: Catalog, options: Options, default_series: str | None) -> None:
        self._catalog, self._options, self._default_series = catalog, options, default_series
        self.table = SeriesTable()
        self.watch = Watch(catalog, self.table)
        self._steppers: dict[int, Stepper] = {}
        self._generation, self._series_columns = catalog.generation, catalog.series_columns()
        self._lookup: Lookup | None = None

    def follow_catalog(self) -> None:
        """Forget what was worked out from the models, if they have changed."""
        if self._generation != self._catalog.generation:
            self._generation, self._series_columns = self._catalog.generation, self._catalog.series_columns()
            self.table.routes[:] = 0
            self._steppers.clear()
            self.watch.judges.clear()

    def name(self, keys: Sequence[bytes | None] | Packed, values: Values, problems: Problems) -> Packed:
        """Each message's series id."""
        return packed_ids(keys, values, self._series_columns, self._default_series, problems)

    def locate(self, ids: Packed, problems: Problems) -> tuple[Index, Ints]:
        """Each id's slot in the table, and its route to a model."""
        self.table.tidy()
        slots = find_slots(self.table, ids, problems)
        return slots, find_routes(self._catalog, self.table, ids, slots, problems)

    def look_up(self, keys: Sequence[bytes]) -> Lookup:
        known, ids = self._lookup, keys if type(keys) is list else list(keys)
        if known and known.validity == (self._catalog.generation, self.table.index) and known.ids == ids:
            return known
        ids = ids.copy()
        if not ids:
            raise InputError("step needs at least one key")
        problems: Problems = {}
        self.follow_catalog()
        slots, routes = self.locate(packed_keys(ids), problems)
        if problems:
            raise InputError(problems[min(problems)].message)
        number = int(routes.min()) >> GROUP_SHIFT
        if routes.max() >> GROUP_SHIFT != number or self._catalog.group(number).settings.lateness:
            raise InputError(
                "step takes models that differ only in their numbers, and no lateness; use process"
            )
        validity = (self._catalog.generation, self.table.index)
        models = routes & MODEL_MASK
        self._lookup = Lookup(ids, validity, np.arange(len(ids)), slots, models, self.stepper(number))
        return self._lookup

    def stepper(self, number: int) -> Stepper:
        if number not in self._steppers:
            self._steppers[number] = Stepper(self._catalog.group(number), self._options)
        return self._steppers[number]

    def decode(
        self, ids: Packed, values: Values, stamps: Ints, problems: Problems
    ) -> Iterator[tuple[Stepper, Arrivals]]:
        """The usable messages of each model group that has any."""
        slots, routes = self.locate(ids, problems)
        for number, positions in by_group(routes):
            stepper, whole = self.stepper(number), len(positions) == len(values)
            own = values if whole else taken(values, positions)
            own_slots, own_routes, own_stamps = (
                column if whole or not len(column) else column[positions]
                for column in (slots, routes, stamps)
            )
            readings, refused = stepper.group.decoder.decode(
                own, own_stamps if len(stamps) else None, stepper.form.steps
            )
            if stepper.oversize:
                refused = dict.fromkeys(range(len(positions)), stepper.oversize)
            problems.update((int(positions[i]), problem) for i, problem in refused.items())
            if len(refused) < len(positions):
                arrivals = Arrivals(positions, own_slots, own_routes & MODEL_MASK, own_stamps, readings)
                yield stepper, arrivals.without(refused)

    def step(
        self,
        stepper: Stepper,
        arrivals: Arrivals,
        problems: Problems,
        gather: Callable[[Stepper, SeriesTable, Arrivals], Stepped] = step_gathered,
    ) -> Stepped:
        lifted = self.watch.lift(arrivals.slots, stepper.group.settings.shape)
        if stepper.group.settings.schema.gathering:
            stepped = gather(stepper, self.table, arrivals)
        else:
            stepped = step_arrivals(stepper, self.table, arrivals)
            if self.table.gathered:  # under a model that has since been replaced
                self.table.gathered.drop(arrivals.slots[stepped.sources])
        for i, problem in stepped.problems.items():
            problems[int(arrivals.positions[i])] = problem
        if transform := stepper.group.settings.schema.transform:
            value = stepper.form.view(stepped.report.numbers, "value")
            value[:] = as_given(value, transform)
        self.watch.judge(stepper, arrivals, stepped, lifted)
        return stepped

    def forget(self, slots: Index) -> int:
        self.follow_catalog()
        self.watch.end_all(slots)
        return self.table.forget(slots)
