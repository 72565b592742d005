"""The filter's task for one input partition."""

import asyncio
import logging
import time
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from streamfilter.engine import Engine
from streamfilter.engine.layout import Index
from streamfilter.kafka.alerts import find_alerts_topic, require_alerts_topic
from streamfilter.kafka.client.cluster import Topic
from streamfilter.kafka.client.columns import ColumnReader, Records
from streamfilter.kafka.client.reader import OffsetOutOfRangeError, first_offset
from streamfilter.kafka.client.writer import now_ms
from streamfilter.kafka.shares import Share, filter_share
from streamfilter.kafka.state import Position, Stored, is_void, look_up, restore
from streamfilter.kafka.topics import check_for_worker
from streamfilter.kafka.worker.alerts import AlertingOutput, SilenceClock
from streamfilter.kafka.worker.changes import IDLE_SECONDS
from streamfilter.kafka.worker.context import WorkerContext
from streamfilter.kafka.worker.input_log import resume_input
from streamfilter.kafka.worker.process import release_free_memory
from streamfilter.kafka.worker.slices import Slicer, is_crowded
from streamfilter.kafka.worker.task import BATCH_SECONDS, Session, StartOver, Task
from streamfilter.monitor.metrics import PartitionGauges, Phase

log = logging.getLogger(__name__)

LARGE_FETCH_BYTES = 32 << 10
BACKLOG_BYTES = 4 << 20  # of answers in one transaction, after which memory is worth handing back
_NO_OFFSETS = np.empty(0, np.int64)


class PartitionTask(Task):
    """Keeps the partition's gauges from one session to the next."""

    def __init__(self, context: WorkerContext, partition: int) -> None:
        super().__init__(context, f"partition {partition}")
        self._gauges = context.metrics.partition(partition)
        self.job.add_done_callback(lambda _: context.metrics.forget(self._gauges))

    def _new_session(self) -> Session:
        return PartitionSession(self, self._gauges)

    def _recovering(self) -> None:
        self._gauges.phase = Phase.RECOVERING


class PartitionSession(Session):
    """Restores the states, then filters batch after batch."""

    _reader: ColumnReader

    def __init__(self, task: Task, gauges: PartitionGauges) -> None:
        super().__init__(task, gauges.partition)
        self._gauges = gauges
        self._engine = Engine(
            self._context.models.catalog, self._settings.options, schema_ids=self._context.schemas.ids
        )
        self._had_backlog = False
        self._slicer = Slicer()
        # While models load: the next messages, if the first must wait for that, and which of them must.
        self._held: tuple[Records, Index] | None = None
        self._admitted = _NO_OFFSETS  # those of new series that need not
        self._stream_time_ms = 0
        self._next_expiry = 0.0
        self._silence = SilenceClock(self._settings)

    async def _claim(self) -> tuple[dict[str, Topic], Share]:
        topics = await check_for_worker(self._client, self._app)
        if self._context.models.catalog.has_alerts:
            topics |= await require_alerts_topic(self._client, self._app, self._settings.sizing)
        else:  # what earlier models opened is still to be resolved there
            topics |= await find_alerts_topic(self._client, self._app)
        share = filter_share(self._app, topics, self._partition)
        await self._context.membership.until_confirmed(share.input)
        return topics, share

    def close(self) -> None:
        del self._engine

    async def _restore(self) -> None:
        app, metrics, began = self._app, self._context.metrics, time.monotonic()
        self._gauges.phase = Phase.RESTORING
        async with self._context.restores:
            stored = await restore(self._client, app, self._partition, self._engine, self._on_progress)
        await self._go_on_from(await self._check_restored(stored), stored and stored.position)
        offset = self._committed.offset
        self._context.membership.progress[self._share.input] = self._gauges.offset = offset
        metrics.restores.inc()
        self._silence.start()
        self._gauges.series = len(self._engine)
        log.info(
            "partition %d: restored %d series in %.1f s; the input goes on at offset %d",
            *(self._partition, len(self._engine), time.monotonic() - began, offset),
            extra={"partition": self._partition},
        )

    async def _check_restored(self, stored: Stored | None) -> Position:
        """The position to go on from, once the states, the outputs and the input all agree with it."""
        app, client, partition = self._app, self._client, self._partition
        partitions = self._topics[app.input].partitions
        # A partition without a position may have been added after the others began.
        witness = stored.position if stored else (await look_up(client, app, 0))[1]
        if witness and await is_void(client, app, witness):
            stored = None
        elif witness:
            witness.check(app, partitions)
        ids = await self._check_outputs(stored, len(self._engine), app.results)
        if app.alerts in self._topics:
            self._answers.forget_order(app.alerts)
        if stored:
            position = await resume_input(client, partition, stored.position, self._losses)
        else:
            position = Position(app.input, partitions, await first_offset(client, app.input, partition))
        return replace(position, series=len(self._engine), ids=ids, marks=self._answers.marks_after([]))

    async def _go_on_from(self, position: Position, stored: Position | None) -> None:
        self._committed, self._admitted = position, _NO_OFFSETS
        self._reader = ColumnReader(self._client, self._app.input, self._partition, position.offset)
        if position != stored:
            await self._commit(self._new_output())
        self._task.known = position

    def _on_progress(self, read: int, remaining: int) -> None:
        self._context.metrics.restored_records.inc(read)
        self._gauges.restore_remaining = remaining

    async def _step(self) -> None:
        if self._held or not self._context.models.usable.is_set():
            await self._wait_for_models()
        if self._settings.registry and self._context.schemas.missing(self._engine):
            self._gauges.phase = Phase.WAITING
            await self._context.schemas.register(self._engine, self._settings.registry, self._app.results)
        # After an error, only a step that goes through shows that the partition runs.
        self._gauges.phase = Phase.RECOVERING if self._task.backoff.failing else Phase.RUNNING
        await self._writer.until_allowed()
        await self._fetch()
        self._gauges.measure(self._reader.end, self._reader.stable_end)
        if self._had_backlog and not self._reader.fetched_bytes:
            self._had_backlog = False
            release_free_memory()
        large = self._reader.fetched_bytes > LARGE_FETCH_BYTES
        async with (
            self._context.crowded_batches if large and is_crowded(self._engine) else nullcontext(),
            self._context.large_batches if large else nullcontext(),
        ):
            output = await self._filter()
            self._had_backlog |= output.size > BACKLOG_BYTES
            expired = self._expire()
            if self._collect_alerts(output) or expired or self._reader.position != self._committed.offset:
                await self._commit(output)
                self._context.metrics.series_expired.inc(expired)
            else:
                await self._changes.check(self._writer, IDLE_SECONDS)

    def _collect_alerts(self, output: AlertingOutput) -> bool:
        """Returns whether there are any. Nothing that needs the topic is committed without it."""
        models, reader = self._context.models, self._reader
        if self._app.alerts in self._topics:
            if models.usable.is_set() and not self._answers.ahead:
                busy = bool(output.messages) or reader.position < reader.end
                self._silence.check(self._engine, busy, self._stream_time_ms)
        elif models.catalog.has_alerts:
            raise StartOver(f"a model has alerts: starting over with {self._app.alerts}")
        return output.collect_alerts()

    async def _fetch(self) -> None:
        try:
            await self._reader.fetch()
            last, coming = self._committed.origin, self._reader.next_origin
            if not (last and coming) or last.epoch == coming.epoch:
                return
        except OffsetOutOfRangeError:
            await self._changes.check(self._writer, 0)
        # Another leader wrote this batch, or the offset is gone: the log may not be the one that was read.
        position = await resume_input(self._client, self._partition, self._committed, self._losses)
        if position.offset != self._committed.offset or self._losses.pending:
            await self._go_on_from(position, None)

    async def _wait_for_models(self) -> None:
        self._gauges.phase = Phase.WAITING
        models = self._context.models
        if self._held:
            (coming, new), self._held = self._held, None
            count = await models.admit(self._client, coming.keys.take(new).tolist())
            if not count:
                await models.current.wait()
            # Only these: another message's series may yet expire, or be named by a new document's column.
            self._admitted = coming.offsets[new[:count]]
        await models.usable.wait()

    def _can_filter(self) -> bool:
        """The models may change at any await."""
        return self._context.models.usable.is_set() and not self._context.schemas.missing(self._engine)

    async def _filter(self) -> AlertingOutput:
        """Slice by slice, so that heartbeats and other partitions' commits go on in between."""
        output = self._new_output()
        deadline, series = time.monotonic() + BATCH_SECONDS, len(self._engine)
        room = self._task.pace.messages
        while self._can_filter() and (records := self._next_slice(room)):
            room -= len(records)
            output.filter(records)
            self._slicer.note(output.messages, output.size)
            self._stream_time_ms = int(output.input_timestamps[-1][-1])
            if (
                not self._reader.fetched_bytes
                or output.size > self._batch_bytes
                or time.monotonic() > deadline
            ):
                break
            await asyncio.sleep(0)
        if len(self._engine) > series:
            self._changes.doubt()  # if partitions were added, the new ones may have moved here
        if missing := self._reader.missing:
            self._losses.compacted(self._share.input, missing)
            self._reader.missing = 0
        if output.keyless and self._committed.partitions > 1:
            self._losses.keyless(self._app.input, output.keyless)
        return output

    def _next_slice(self, room: int) -> Records:
        cost = self._context.models.cost
        return self._slicer.take(self._reader, self._engine, cost, (room, self._batch_bytes), self._ready)

    def _ready(self, coming: Records) -> int:
        """How many come before the first that must await its model."""
        models, count = self._context.models, len(coming)
        if count and not models.current.is_set():
            # The models in force would reject a new series for good, or start it from the wrong state.
            new = self._engine.newcomers(coming.keys, coming.values)
            if len(new := new[~np.isin(coming.offsets[new], self._admitted)]):
                count = int(new[0])
                self._held = None if count else (coming, new)
        return count

    def _new_output(self) -> AlertingOutput:
        return AlertingOutput(
            self._app, self._topics, self._share, self._settings.compression, self._answers, self._engine
        )

    async def _commit(self, output: AlertingOutput) -> None:
        origin = self._reader.last_origin or self._committed.origin
        position = replace(
            self._committed, offset=self._reader.position, series=len(self._engine), origin=origin
        )
        seconds = await self._write(output, position)
        self._context.membership.progress[self._share.input] = self._gauges.offset = position.offset
        self._gauges.measure(self._reader.end, self._reader.stable_end)
        self._gauges.series = len(self._engine)
        timestamps = np.concatenate([np.empty(0, np.int64), *output.input_timestamps])
        for labels, count in output.alert_counts.items():
            self._context.metrics.alerts.labels(*labels).inc(count)
        self._context.metrics.committed(seconds, timestamps, output.statuses, output.reasons, output.health)

    def _expire(self) -> int:
        ttl = self._settings.series_ttl_seconds
        if ttl is None or self._answers.ahead or time.monotonic() < self._next_expiry:
            return 0
        self._next_expiry = time.monotonic() + min(ttl / 4, 60)
        # In a backlog, the next reading of a series may be waiting: there, time is the records'.
        now = min(now_ms(), self._stream_time_ms) if self._reader.lag else now_ms()
        return self._engine.expire(now - int(ttl * 1000))
