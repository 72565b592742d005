"""The engine: a batch of messages in; results, rejections and changed states out."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from streamfilter.engine.alerts.records import Alert
from streamfilter.engine.arrays import Steps, array_readings, plain_readings
from streamfilter.engine.catalog import MODEL_MASK, NO_ROUTE, Catalog
from streamfilter.engine.decode.decoder import Values
from streamfilter.engine.decode.messages import Value
from streamfilter.engine.encode.avro import avro_schema
from streamfilter.engine.encode.results import Results, group_results
from streamfilter.engine.form import form_of
from streamfilter.engine.keys import packed_keys
from streamfilter.engine.layout import Index, Ints
from streamfilter.engine.options import Options
from streamfilter.engine.outcome import Outcome, Rejection
from streamfilter.engine.packed import Packed
from streamfilter.engine.stages import NO_TIMESTAMPS, Stages
from streamfilter.engine.step.raw_step import close_gathered
from streamfilter.engine.step.routing import by_group
from streamfilter.engine.step.stepper import Arrivals
from streamfilter.errors import Problems


class Engine:
    """The series of one partition or file. Results depend on the messages and their order alone.

    An engine does no I/O, reads no clock and is not thread-safe. A host stores what `changes` returns
    together with the results, and gives it to `restore` after a restart.

    Args:
        catalog: The models. A change to it counts from the next batch on.
        options: The recursion, and the content and encoding of results.
        default_series: The id of a message with neither a key nor a series column.
        schema_ids: For Avro in Confluent's wire format, the registry's id for each of `schemas()`. The host
            may add to it at any time. Without it a result is bare Avro.

    Example:
        >>> import streamfilter as sf
        >>> from streamfilter.engine import Catalog, Engine, Options
        >>> from streamfilter.model.document import Document
        >>> model = sf.local_level().with_params({"obs_var": 1.0, "level_var": 1.0})
        >>> engine = Engine(Catalog([Document(model)]), Options(encoding="json"))
        >>> outcome = engine.process([b"pump", b"pump"], [b'{"t": 0, "y": 4}', b'{"t": 0, "y": 4}'])
        >>> outcome.statuses, outcome.rejections[0].code
        ({'warming': 1}, 'duplicate')
        >>> successor = Engine(engine.catalog)
        >>> successor.restore(*engine.changes())
        >>> successor.step([b"pump"], [7.0])["estimate"].round(9)
        array([[6.]])
    """

    def __init__(
        self,
        catalog: Catalog,
        options: Options | None = None,
        default_series: str | None = None,
        schema_ids: Mapping[str, int] | None = None,
    ) -> None:
        self.catalog = catalog
        self.options = options or Options()
        self.schema_ids = schema_ids
        self._stages = Stages(catalog, self.options, default_series)
        self._table, self._watch = self._stages.table, self._stages.watch
        self._schemas: tuple[int, list[str]] | None = None  # with the catalog's generation

    def __len__(self) -> int:
        """How many series have a state."""
        return len(self._table)

    def schemas(self) -> list[str]:
        """The Avro schemas of the results, as JSON: one for all models, unless results are flat.

        Empty under another encoding, or while there is no model.
        """
        generation = self.catalog.generation
        if self._schemas is None or self._schemas[0] != generation:
            outlines = self.catalog.outlines() if self.options.encoding == "avro" else ()
            schemas = {avro_schema(form_of(outline, self.options)) for outline in outlines}
            self._schemas = generation, sorted(schemas)
        return self._schemas[1].copy()

    def process(
        self,
        keys: Sequence[bytes | None],
        values: Sequence[Value],
        timestamps: Sequence[int] | Ints | None = None,
    ) -> Outcome:
        """Give each of n messages a result or a rejection. A late one may give several results.

        Under `combine`, a message gives the results of the periods that it ends, and so mostly none.

        Args:
            keys: n series ids. None or empty leaves the id to the message's series column.
            values: n messages, each msgpack, JSON or a mapping.
            timestamps: The records' n timestamps in milliseconds, if the host has any.

        Returns:
            The encoded results and the rejections. Bad messages never raise.

        Raises:
            ValueError: The arguments differ in length, or a schema has no id. Nothing has changed then.
        """
        ids = self.schema_ids
        if ids is not None and not all(schema in ids for schema in self.schemas()):
            raise ValueError("schema_ids lacks one of the engine's schemas(): register it first")
        results = self.filter(keys, values, timestamps)  # decode and step
        return results.encode(self.options.encoding, ids)

    def filter(
        self,
        keys: Sequence[bytes | None] | Packed,
        values: Values,
        timestamps: Sequence[int] | Ints | None = None,
    ) -> Results:
        """`process` without its last stage, for the same `keys`, `values` and `timestamps`.

        The hosts also give it keys and values in one buffer each, or values as decoded columns.

        Returns:
            The results as columns of labels and numbers, and the rejections.

        Raises:
            ValueError: The arguments differ in length.
        """
        if len(values) != len(keys) or (timestamps is not None and len(timestamps) != len(keys)):
            raise ValueError("keys, values and timestamps must have the same length")
        if not len(keys):
            return Results([], [])
        problems: Problems = {}
        self._stages.follow_catalog()
        ids = self._stages.name(keys, values, problems)
        stamps = NO_TIMESTAMPS if timestamps is None else np.array(timestamps, np.int64)
        groups, combined = [], 0
        for stepper, arrivals in self._stages.decode(ids, values, stamps, problems):
            stepped = self._stages.step(stepper, arrivals, problems)
            if len(stepped.sources):
                groups.append(group_results(stepper, arrivals, stepped, ids))
            if stepper.group.settings.schema.gathering.combine:
                combined += len(arrivals.slots) - len(stepped.problems.keys() | stepped.sources.tolist())
        self._watch.end_batch()
        return Results(groups, _rejections(problems), combined)

    def affordable(self, keys: Sequence[bytes | None] | Packed, results: int) -> int:
        """How many messages a host can pass at once, where one may give many results.

        Args:
            keys: Those of the next messages.
            results: The most that the host has room for.

        Returns:
            How many of the first, whatever their values, give no more. At least one.
        """
        self._stages.follow_catalog()
        ids, costs = packed_keys(keys), np.ones(len(keys), np.int64)
        for number, positions in by_group(self._stages.locate(ids, {})[1]) if len(keys) else ():
            costs[positions] = self.catalog.group(number).most_results
        costs[ids.lengths <= 0] = self.catalog.most_results  # their values name their series
        return max(int(costs.cumsum().searchsorted(results, "right")), 1)

    def newcomers(self, keys: Sequence[bytes | None] | Packed, values: Values) -> Index:
        """The messages that would start or reject a series. While new models load, a host holds these back.

        Args:
            keys: Those of the next messages.
            values: Theirs, which name the series where a key does not.

        Returns:
            The positions of those whose series lacks a state or a model, in order.
        """
        if not len(keys):
            return np.empty(0, np.intp)
        self._stages.follow_catalog()
        ids = self._stages.name(keys, values, {})
        slots, routes = self._stages.locate(ids, {})
        return np.flatnonzero(~self._table.has_state(slots) | (routes == NO_ROUTE))

    def flush(self) -> Outcome:
        """End every period that `combine` holds open, as at the end of the data. It takes no more readings.

        Returns:
            Their results, by series id. No message caused them, so sources and rejections have the index -1.
        """
        outcome = self.flush_results().encode(self.options.encoding, self.schema_ids)
        outcome.sources = [-1] * len(outcome.sources)
        return outcome

    def flush_results(self) -> Results:
        """`flush` without the encoding, as `filter` is `process` without it."""
        table = self._table
        ids = Packed.of(sorted(table.index.keys(np.array(self._table.open_slots(), np.intp))))
        if not ids:
            return Results([], [])
        self._stages.follow_catalog()
        slots, routes = self._stages.locate(ids, {})
        groups, problems = [], Problems()
        for number, positions in by_group(routes):
            stepper = self._stages.stepper(number)
            m, p, k = stepper.group.settings.dims
            none = plain_readings(NO_TIMESTAMPS, np.empty((0, p)), np.empty((0, k)), m, stepper.form.steps)
            arrivals = Arrivals(
                positions, slots[positions], routes[positions] & MODEL_MASK, NO_TIMESTAMPS, none
            )
            if stepper.group.settings.schema.gathering.combine and not stepper.oversize:
                stepped = self._stages.step(stepper, arrivals, problems, close_gathered)
                groups += [group_results(stepper, arrivals, stepped, ids)] if len(stepped.sources) else []
        self._watch.end_batch()
        return Results(groups, [rejection._replace(index=-1) for rejection in _rejections(problems)])

    def open_periods(self) -> int:
        """How many series have a period that `combine` holds open."""
        return len(self._table.open_slots())

    def step(
        self,
        keys: Sequence[bytes],
        y: ArrayLike,
        ticks: ArrayLike | None = None,
        exog: ArrayLike | None = None,
        control: ArrayLike | None = None,
    ) -> Steps:
        """`process` for arrays, where the series' models differ only in their numbers and have no lateness.

        Args:
            keys: n series ids. The same list as last time is not looked up again.
            y: (n, p) readings, or (n,) if p is 1. NaN is a missing value.
            ticks: (n,) whole periods, or one for all; microseconds for a continuous model. By default each
                series takes its next step.
            exog: (n, k) regressors, if the models have any.
            control: (n, q) inputs to the state, likewise.

        Returns:
            The fields of each accepted reading's result, and the rejections. Under `combine`, the rows are
            the periods that have ended.

        Raises:
            InputError: A key has no model, the models do not go together, or an array has the wrong shape.
        """
        ids, _, positions, slots, models, stepper = self._stages.look_up(keys)
        settings = stepper.group.settings
        readings, problems = array_readings(len(ids), y, ticks, exog, control, settings, stepper.form.steps)
        arrivals = Arrivals(positions, slots, models, NO_TIMESTAMPS, readings).without(problems)
        stepped = self._stages.step(stepper, arrivals, problems)
        self._watch.end_batch()
        sources = arrivals.positions[stepped.sources] if problems else stepped.sources
        return Steps(sources, _rejections(problems), stepper.form, stepped.report)

    def alerts(self) -> list[Alert]:
        """The alerts that have fired or resolved since the last call, in order. Store them with `changes`."""
        return self._watch.take()

    def check_alerts(
        self, now_ms: int | None = None, since_ms: int = -1, clock_ms: int | None = None
    ) -> None:
        """Find the alerts that no reading brings: silent series, and the ends of what no model asks for.

        Args:
            now_ms: The time, on the scale of the records' timestamps. In a backlog give the last record's.
                Without it, as at the end of a file, series are set against the one with the newest time.
            since_ms: No silence begins before this, such as the moment when the host began to listen.
            clock_ms: The wall clock, where `now_ms` is a record's. No timestamp counts as later than this.
        """
        self._stages.follow_catalog()
        self._watch.check(now_ms, since_ms, clock_ms)

    def changes(self) -> tuple[list[bytes], list[bytes | None]]:
        """The keys and state records that have changed since the last call. None is a tombstone."""
        keys, states = self.packed_changes()
        return keys.tolist(), states.tolist()

    def packed_changes(self) -> tuple[Packed, Packed]:
        """`changes`, with the keys and the records in one buffer each."""
        return self._table.changes()

    def restore(self, keys: Sequence[bytes], values: Sequence[bytes | None]) -> None:
        """Take in stored states. No model needs to be present.

        Args:
            keys: n series ids. Where one repeats, its last record counts.
            values: n state records from `changes`. None drops the series.

        Raises:
            InputError: A record is damaged, or a key is no series id.
            FormatTooNewError: A later release wrote a record.
            ValueError: The arguments differ in length.
        """
        self._table.restore(keys, values)

    def expire(self, before_ms: int) -> int:
        """Drop idle series, each with a tombstone in the next `changes`. Their alerts resolve.

        Args:
            before_ms: A series goes if its newest record has an earlier timestamp. One without any stays.

        Returns:
            How many were dropped.
        """
        return self._stages.forget(self._table.idle_since(before_ms))

    def reset(self, key: bytes) -> bool:
        """Drop one series, so that its next message starts it again. Its alerts resolve.

        Args:
            key: The series id.

        Returns:
            Whether it had a state.
        """
        self._table.tidy()
        slots = self._table.slots([key])
        return bool(self._stages.forget(slots[slots >= 0]))


def _rejections(problems: Problems) -> list[Rejection]:
    return [Rejection(index, problem.code, problem.message) for index, problem in sorted(problems.items())]
