"""A source's task for one topic, or for one partition of a partitioned topic."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace

from streamfilter.kafka.client.cluster import Topic
from streamfilter.kafka.client.membership import Membership
from streamfilter.kafka.failures import REMINDER_SECONDS, Backoff
from streamfilter.kafka.shares import Place, Share
from streamfilter.kafka.state import Position
from streamfilter.kafka.topics import check_for_source
from streamfilter.kafka.worker.changes import IDLE_SECONDS
from streamfilter.kafka.worker.context import LARGE_JOBS, WorkerContext
from streamfilter.kafka.worker.input_log import resume_input
from streamfilter.kafka.worker.source.inputs import Inputs, Reached
from streamfilter.kafka.worker.source.observations import SourceOutput
from streamfilter.kafka.worker.source.positions import source_share, starting_offset, stored_positions
from streamfilter.kafka.worker.task import BATCH_SECONDS, Session, Task
from streamfilter.limits import MAX_KEY_BYTES
from streamfilter.monitor.metrics import Phase
from streamfilter.monitor.sources import SourceGauges, SourceMetrics
from streamfilter.sources.formats import Registry, RegistryDown
from streamfilter.sources.rules import Rules
from streamfilter.sources.source import Source

log = logging.getLogger(__name__)

_TIME_BYTES = 64  # room for a time that is added to an observation


@dataclass(frozen=True)
class SourceContext:
    """What a source's tasks in one worker have in common."""

    source: Source
    registry: Registry | None
    membership: Membership
    metrics: SourceMetrics
    # Not the filter's, which a stalled registry must not hold up.
    large_batches: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(LARGE_JOBS))


class SourceTask(Task):
    """`place` is the partition that it reads, or the first of them."""

    def __init__(self, context: WorkerContext, shared: SourceContext, place: Place) -> None:
        super().__init__(context, f"source {place if shared.source.partitioned else place.topic}")
        self._shared = shared
        self._place = place
        self._gauges = shared.metrics.own(place.topic)
        self.job.add_done_callback(lambda _: shared.metrics.forget(self._gauges))

    def _new_session(self) -> Session:
        return SourceSession(self, self._shared, self._place, self._gauges)

    def _recovering(self) -> None:
        self._gauges.phase = Phase.RECOVERING


class SourceSession(Session):
    """Restores the position, then passes readings on, batch after batch."""

    _inputs: Inputs

    def __init__(self, task: Task, shared: SourceContext, place: Place, gauges: SourceGauges) -> None:
        super().__init__(task, place.partition)
        self._shared = shared
        self._source = shared.source
        self._place = place
        self._gauges = gauges

    def close(self) -> None:
        vars(self).pop("_inputs", None)

    async def _claim(self) -> tuple[dict[str, Topic], Share]:
        topics = await check_for_source(self._client, self._app, self._place.topic)
        await self._shared.membership.until_confirmed(self._place)
        return topics, source_share(self._app, topics, self._place, self._source.partitioned)

    async def _restore(self) -> None:
        self._gauges.phase = Phase.RESTORING
        topic, observations = self._topics[self._place.topic], self._topics[self._app.input]
        positions = await stored_positions(self._client, self._share)
        stored = positions.get(self._share.key)
        ids = await self._check_outputs(stored, 0, observations.name)
        own, known = stored and stored.position, [each.position for each in positions.values()]
        reached = await self._resume(own, known, topic.partitions)
        largest = observations.max_record_bytes - MAX_KEY_BYTES - _TIME_BYTES
        rules = Rules(self._source, self._shared.registry, largest)
        self._inputs = Inputs(self._client, topic.name, reached, rules, self._decoding, self._losses)
        self._committed = Position(topic.name, topic.partitions, 0, ids=ids)
        await self._commit(self._new_output(), reached)
        offsets = self._gauges.offsets
        log.info("%s: goes on at offsets %s", self._task.name, ", ".join(map(str, offsets.values())))

    async def _resume(self, own: Position | None, known: list[Position], partitions: int) -> Reached:
        reached: Reached = {}
        for number in [self._partition] if self._source.partitioned else range(partitions):
            if own and number in own.reached:
                offset, origin = own.reached[number]
                found = await resume_input(
                    self._client, number, replace(own, offset=offset, origin=origin), self._losses
                )
                reached[number] = found.offset, found.origin
            else:
                place = Place(self._place.topic, number)
                reached[number] = await starting_offset(self._client, place, self._source, known), None
        return reached

    async def _step(self) -> None:
        # After an error, only a step that goes through shows that the source runs.
        self._gauges.phase = Phase.RECOVERING if self._task.backoff.failing else Phase.RUNNING
        await self._writer.until_allowed()
        inputs = self._inputs
        await inputs.fill()
        async with self._shared.large_batches if inputs.backlog else nullcontext():
            output, deadline = self._new_output(), time.monotonic() + BATCH_SECONDS
            while True:
                before = output.messages
                full = output.add(inputs.take(), self._batch_bytes, self._task.pace.messages)
                if full or output.messages == before or not inputs.backlog or time.monotonic() > deadline:
                    break
                await inputs.fill()
            reached = inputs.reached
            if any(offset != self._committed.reached[number][0] for number, (offset, _) in reached.items()):
                await self._commit(output, reached)
            else:
                await self._changes.check(self._writer, IDLE_SECONDS)
        if not (full or (inputs.backlog and output.messages)):
            await inputs.wait()

    async def _decoding(self, job: Callable[[], None]) -> None:
        """A look-up in the registry blocks, so with one the job runs beside the event loop."""
        if self._shared.registry is None:
            job()
            return await asyncio.sleep(0)
        pause, said_at = Backoff.FIRST, None
        while True:
            try:
                await asyncio.to_thread(job)
                break
            except RegistryDown as error:
                self._gauges.phase = Phase.WAITING
                if said_at is None or time.monotonic() - said_at > REMINDER_SECONDS:
                    said_at = time.monotonic()
                    log.warning("%s: %s; waiting for it", self._task.name, error)
            await asyncio.sleep(pause)
            pause = min(2 * pause, Backoff.LONGEST)
        if said_at is not None:
            self._gauges.phase = Phase.RUNNING
            log.warning("%s: the schema registry is back", self._task.name)

    def _new_output(self) -> SourceOutput:
        return SourceOutput(self._app, self._topics, self._share, self._settings.compression, self._answers)

    async def _commit(self, output: SourceOutput, reached: Reached) -> None:
        offsets = {number: offset for number, (offset, _) in reached.items()}
        position = replace(self._committed, offset=sum(offsets.values()), reached=reached)
        await self._write(output, position)
        # With its marks, this is all that a source needs if its state topic loses the position.
        self._task.known = replace(position, marks=self._answers.marks_after([]))
        topic = self._place.topic
        self._shared.membership.progress |= {(topic, number): at for number, at in offsets.items()}
        self._gauges.offsets = offsets
        self._shared.metrics.committed(
            topic, output.messages, output.passed_over, output.reasons, output.readings
        )
