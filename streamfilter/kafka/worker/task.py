"""The life of one input partition in a worker: restore, then filter and commit, batch after batch."""

import asyncio
import logging
import math
import time
from contextlib import closing, nullcontext
from dataclasses import dataclass, field, replace

import numpy as np

from streamfilter.engine import Engine, Options
from streamfilter.kafka.client.cluster import Client, Topic
from streamfilter.kafka.client.membership import Membership
from streamfilter.kafka.client.reader import OffsetOutOfRangeError, PartitionReader, first_offset
from streamfilter.kafka.client.writer import Writer, now_ms
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.failures import Backoff, Outage, is_fenced
from streamfilter.kafka.fencing import take_over
from streamfilter.kafka.state import Position, Stored, look_up, restore
from streamfilter.kafka.topics import App, Sizing, check_for_worker
from streamfilter.kafka.worker.answers import Answers
from streamfilter.kafka.worker.changes import BUSY_SECONDS, IDLE_SECONDS, TopicChanges
from streamfilter.kafka.worker.follower import ModelFollower
from streamfilter.kafka.worker.input_log import resume_input
from streamfilter.kafka.worker.losses import Loss, Losses
from streamfilter.kafka.worker.output import Output
from streamfilter.kafka.worker.pace import Pace
from streamfilter.kafka.worker.process import release_free_memory
from streamfilter.kafka.worker.recovery import Recovery
from streamfilter.monitor.metrics import Metrics, PartitionGauges, Phase

log = logging.getLogger(__name__)

# A transaction takes what one fetch brought, up to these bounds. So it grows with the backlog, and
# no message waits on a timer.
FIRST_BATCH_BYTES = 256 << 10
LARGEST_BATCH_BYTES = 4 << 20
BATCH_SECONDS = 1.0
LARGE_FETCH_BYTES = 32 << 10
LARGE_JOBS = 4
MARKER_SECONDS = 5


@dataclass(frozen=True)
class WorkerSettings:
    """What an operator chooses about a worker."""

    connection: Connection
    app: App
    options: Options = field(default_factory=Options)
    sizing: Sizing = field(default_factory=Sizing)
    session_seconds: float = 10
    transaction_seconds: float = 10
    series_ttl_seconds: float | None = None
    skip_lost_input: bool = False
    compression: str = "none"
    skip_lost_state: bool = False
    skip_lost_results: bool = False

    @property
    def accepted_losses(self) -> set[Loss]:
        flags = {
            Loss.INPUT: self.skip_lost_input,
            Loss.SERIES: self.skip_lost_state,
            Loss.REPEATS: self.skip_lost_state,
            Loss.ANSWERS: self.skip_lost_results,
        }
        return {loss for loss, given in flags.items() if given}


@dataclass(frozen=True)
class WorkerContext:
    """What the tasks of one worker have in common."""

    settings: WorkerSettings
    models: ModelFollower
    membership: Membership
    metrics: Metrics
    outage: Outage = field(default_factory=Outage)
    # These bound the memory in use, however many partitions have a backlog.
    large_batches: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(LARGE_JOBS))
    restores: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(LARGE_JOBS))


class PartitionTask:
    """Every error has one way out: forget all that is in memory, fence, restore, and go on from there."""

    def __init__(self, context: WorkerContext, partition: int) -> None:
        self._context = context
        self._partition = partition
        self._backoff = Backoff(context.outage)
        self._pace = Pace()
        self._session: PartitionSession | None = None
        self.job = asyncio.create_task(self._run())

    def stop(self) -> None:
        """End after the transaction in hand, or at once if there is none."""
        if self._session is not None:
            self._session.stopping = True  # also when cancelling: a client that is closing swallows that
        if self._session is None or not self._session.committing:
            self.job.cancel()

    async def _run(self) -> None:
        gauges = self._context.metrics.partition(self._partition)
        known: Position | None = None
        try:
            while True:
                self._session = PartitionSession(
                    self._context, self._partition, gauges, self._backoff, self._pace, known
                )
                try:
                    with closing(self._session):
                        return await self._session.serve()
                except Exception as error:
                    if self._session.stopping:
                        return
                    known, self._session = self._session.known, None
                    gauges.phase = Phase.RECOVERING
                    cause = "timeout" if isinstance(error, TimeoutError) else "error"
                    self._context.metrics.recoveries.labels("fenced" if is_fenced(error) else cause).inc()
                    await self._backoff.after(error, f"partition {self._partition}")
        finally:
            self._session = None
            self._context.metrics.forget(gauges)


class PartitionSession:
    """One producer, with the states and the input position that belong to it. None outlives the others."""

    _client: Client
    _topics: dict[str, Topic]
    _writer: Writer
    _reader: PartitionReader
    _committed: Position
    _changes: TopicChanges
    _answers: Answers

    def __init__(
        self,
        context: WorkerContext,
        partition: int,
        gauges: PartitionGauges,
        backoff: Backoff,
        pace: Pace,
        known: Position | None,
    ) -> None:
        self._context = context
        self._settings = context.settings
        self._app = context.settings.app
        self._partition = partition
        self._gauges = gauges
        self._backoff = backoff
        self._pace = pace
        self._engine = Engine(context.models.catalog, context.settings.options)
        self._batch_bytes = FIRST_BATCH_BYTES
        self._had_backlog = False
        self._stream_time_ms = 0
        self._next_expiry = 0.0
        self._marker_check = math.inf  # when to look whether the last commit has become visible
        self._losses = Losses(partition, context.settings.accepted_losses, context.metrics)
        self.known = known  # the last position that this task has seen, to notice if the state topic loses it
        self.committing = False
        self.stopping = False

    async def serve(self) -> None:
        app, connection = self._app, self._settings.connection
        async with connection.client() as self._client:
            self._topics = await check_for_worker(self._client, app)
            await self._context.membership.until_confirmed(self._partition)
            seconds = self._settings.transaction_seconds
            async with take_over(
                connection, self._client, app, self._topics, self._partition, seconds
            ) as owner:
                self._writer = owner.writer
                await self._restore()
                while not self.stopping:
                    await self._step()
                    if time.monotonic() > self._marker_check:
                        self._marker_check = math.inf
                        if unmarked := await owner.unmarked():
                            raise TimeoutError(f"the last commit has not reached {', '.join(unmarked)}")

    def close(self) -> None:
        """Free the states now: an error's traceback keeps this object until the next full collection."""
        del self._engine

    async def _restore(self) -> None:
        app, metrics, began = self._app, self._context.metrics, time.monotonic()
        self._gauges.phase = Phase.RESTORING
        async with self._context.restores:
            stored = await restore(self._client, app, self._partition, self._engine, self._on_progress)
        await self._go_on_from(await self._check_restored(stored), stored and stored.position)
        offset = self._committed.offset
        self._context.membership.progress[self._partition] = self._gauges.offset = offset
        metrics.restores.inc()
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
        if witness:
            witness.check(app, partitions)
        self._changes = TopicChanges(client, app, partition)
        ids = await self._changes.start(partitions)
        recovery = Recovery(client, self._writer, app, self._topics, ids, partition, self._losses)
        self._answers = recovery.answers
        if stored:
            await recovery.check(stored, len(self._engine))
            position = await resume_input(client, partition, stored.position, self._losses)
        else:
            await recovery.begin(self.known)
            position = Position(app.input, partitions, await first_offset(client, app.input, partition))
        return replace(position, series=len(self._engine), ids=ids, marks=self._answers.marks_after([]))

    async def _go_on_from(self, position: Position, stored: Position | None) -> None:
        self._committed = position
        self._reader = PartitionReader(self._client, self._app.input, self._partition, position.offset)
        if position != stored:
            await self._commit(self._new_output())
        self.known = position

    def _on_progress(self, read: int, remaining: int) -> None:
        self._context.metrics.restored_records.inc(read)
        self._gauges.restore_remaining = remaining

    async def _step(self) -> None:
        if not self._context.models.usable.is_set():
            await self._wait_for_models()
        # After an error, only a step that goes through shows that the partition runs.
        self._gauges.phase = Phase.RECOVERING if self._backoff.failing else Phase.RUNNING
        await self._writer.until_allowed()
        await self._fetch()
        self._gauges.measure(self._reader.end, self._reader.stable_end)
        if self._had_backlog and not self._reader.fetched_bytes:
            self._had_backlog = False
            release_free_memory()
        large = self._reader.fetched_bytes > LARGE_FETCH_BYTES
        async with self._context.large_batches if large else nullcontext():
            output = await self._filter()
            self._had_backlog |= output.size > LARGEST_BATCH_BYTES
            expired = self._expire()
            if expired or self._reader.position != self._committed.offset:
                await self._commit(output)
                self._context.metrics.series_expired.inc(expired)
            else:
                await self._changes.check(self._writer, IDLE_SECONDS)
        self._backoff.reset()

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
        await self._context.models.usable.wait()

    async def _filter(self) -> Output:
        """Slice by slice, so that heartbeats and other partitions' commits go on in between."""
        output, models = self._new_output(), self._context.models
        deadline, series = time.monotonic() + BATCH_SECONDS, len(self._engine)
        room = self._pace.messages
        while models.usable.is_set() and (records := self._reader.take(min(models.slice_size, room))):
            room -= len(records)
            output.filter(self._engine, records)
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
            self._losses.compacted(self._app.input, missing)
            self._reader.missing = 0
        if output.keyless and self._committed.partitions > 1:
            self._losses.keyless(self._app.input, output.keyless)
        return output

    def _new_output(self) -> Output:
        return Output(self._app, self._topics, self._partition, self._settings.compression, self._answers)

    async def _commit(self, output: Output) -> None:
        await self._changes.check(self._writer, BUSY_SECONDS)
        origin = self._reader.last_origin or self._committed.origin
        position = replace(
            self._committed, offset=self._reader.position, series=len(self._engine), origin=origin
        )
        writes = output.writes(self._engine, position, self._writer)
        began = time.monotonic()
        self.committing = True
        try:
            await self._writer.commit(writes)
        finally:
            self.committing = False
            messages, written = sum(map(len, output.input_timestamps)), sum(write.size for write in writes)
            fitting = min(self._topics[name].max_batch_bytes for name in self._app.outputs)
            self._pace.record(messages, written, fitting, self._writer.throttled)
        seconds = time.monotonic() - began
        self._committed = self.known = position
        self._losses.committed()
        self._marker_check = time.monotonic() + MARKER_SECONDS
        self._context.membership.progress[self._partition] = self._gauges.offset = position.offset
        # Start small and grow, or a slow link could time out on the same large batch for ever.
        factor = 4 if seconds < self._settings.transaction_seconds / 8 else 0.5
        self._batch_bytes = int(min(max(self._batch_bytes * factor, FIRST_BATCH_BYTES), LARGEST_BATCH_BYTES))
        self._gauges.measure(self._reader.end, self._reader.stable_end)
        self._gauges.series = len(self._engine)
        timestamps = np.concatenate([np.empty(0, np.int64), *output.input_timestamps])
        self._context.metrics.committed(seconds, timestamps, output.statuses, output.reasons, output.health)

    def _expire(self) -> int:
        ttl = self._settings.series_ttl_seconds
        if ttl is None or self._answers.ahead or time.monotonic() < self._next_expiry:
            return 0
        self._next_expiry = time.monotonic() + min(ttl / 4, 60)
        # In a backlog, the next reading of a series may be waiting: there, time is the records'.
        now = min(now_ms(), self._stream_time_ms) if self._reader.lag else now_ms()
        return self._engine.expire(now - int(ttl * 1000))
