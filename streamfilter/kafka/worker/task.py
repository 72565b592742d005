"""The life of one share in a worker: fence, restore, then work and commit, batch after batch."""

import asyncio
import logging
import math
import time
from abc import ABC, abstractmethod
from contextlib import AsyncExitStack, closing

from streamfilter.kafka.client.cluster import Client, Topic
from streamfilter.kafka.client.writer import Writer
from streamfilter.kafka.failures import Backoff, is_fenced, too_few_replicas
from streamfilter.kafka.fencing import Owner, take_over
from streamfilter.kafka.shares import Share
from streamfilter.kafka.state import Position, Stored
from streamfilter.kafka.worker.answers import Answers
from streamfilter.kafka.worker.changes import BUSY_SECONDS, TopicChanges
from streamfilter.kafka.worker.context import WorkerContext
from streamfilter.kafka.worker.losses import Losses
from streamfilter.kafka.worker.output import Output
from streamfilter.kafka.worker.pace import Pace
from streamfilter.kafka.worker.recovery import Recovery
from streamfilter.terminal import printable

log = logging.getLogger(__name__)

# A transaction takes what one fetch brought, up to these bounds. So it grows with the backlog, and
# no message waits on a timer.
FIRST_BATCH_BYTES = 256 << 10
LARGEST_BATCH_BYTES = 8 << 20
BATCH_SECONDS = 1.0
MARKER_SECONDS = 5


class StartOver(Exception):
    """The share has changed, which is no fault."""


class Task(ABC):
    """Every error has one way out: forget all that is in memory, fence, restore, and go on from there."""

    def __init__(self, context: WorkerContext, name: str) -> None:
        self.context = context
        self.name = name  # for the log
        self.backoff = Backoff(context.outage)
        self.pace = Pace()
        self.known: Position | None = None  # the last position seen, to notice if the state topic loses it
        self._session: Session | None = None
        self.job = asyncio.create_task(self._run())

    @abstractmethod
    def _new_session(self) -> "Session": ...

    @abstractmethod
    def _recovering(self) -> None:
        """Show in the metrics that a session has failed."""

    def stop(self) -> None:
        """End after the transaction in hand, or at once if there is none."""
        if self._session is not None:
            self._session.stopping = True  # also when cancelling: a client that is closing swallows that
        if self._session is None or not self._session.committing:
            self.job.cancel()

    async def _run(self) -> None:
        try:
            while True:
                self._session = self._new_session()
                try:
                    with closing(self._session):
                        return await self._session.serve()
                except Exception as error:
                    if self._session.stopping:
                        return
                    if isinstance(error, StartOver):
                        log.info("%s: %s", self.name, error)
                        continue
                    self._session = None
                    self._recovering()
                    cause = "timeout" if isinstance(error, TimeoutError) else "error"
                    self.context.metrics.recoveries.labels("fenced" if is_fenced(error) else cause).inc()
                    await self.backoff.after(error, self.name)
        finally:
            self._session = None


class Session(ABC):
    """One producer, with the states and the input position that belong to it. None outlives the others."""

    _client: Client
    _topics: dict[str, Topic]
    _share: Share
    _writer: Writer
    _committed: Position
    _changes: TopicChanges
    _answers: Answers

    def __init__(self, task: Task, partition: int) -> None:
        self._task = task
        self._context = context = task.context
        self._settings = context.settings
        self._app = context.settings.app
        self._partition = partition
        self._batch_bytes = FIRST_BATCH_BYTES
        self._marker_check = math.inf  # when to look whether the last commit has become visible
        self._losses = Losses(partition, context.settings.accepted_losses, context.metrics)
        self.committing = False
        self.stopping = False

    @abstractmethod
    async def _claim(self) -> tuple[dict[str, Topic], Share]:
        """Check the topics, and wait for the group's word that the share is this worker's."""

    @abstractmethod
    async def _restore(self) -> None: ...

    @abstractmethod
    async def _step(self) -> None:
        """Commit a batch, or wait a moment for one."""

    @abstractmethod
    def close(self) -> None:
        """Free the memory now: an error's traceback keeps this object until the next full collection."""

    async def serve(self) -> None:
        async with self._settings.connection.client() as self._client, AsyncExitStack() as stack:
            self._topics, self._share = await self._claim()
            owner = await self._start(stack)
            while not self.stopping:
                await self._step()
                self._task.backoff.reset()
                if time.monotonic() > self._marker_check:
                    self._marker_check = math.inf
                    if unmarked := await owner.unmarked():
                        raise TimeoutError(f"the last commit has not reached {', '.join(unmarked)}")

    async def _start(self, stack: AsyncExitStack) -> Owner:
        """Fence and restore."""
        connection, seconds = self._settings.connection, self._settings.transaction_seconds
        try:
            owner = await stack.enter_async_context(take_over(connection, self._client, self._share, seconds))
            self._writer = owner.writer
            await self._restore()
        except TimeoutError:
            # Such a partition takes no marker and may name no end, which looks like a silent broker.
            for topic, partition in self._share.places.values():
                if partition in self._topics[topic].short:
                    raise TimeoutError(too_few_replicas(topic, partition)) from None
            raise
        return owner

    async def _check_outputs(self, stored: Stored | None, series: int, results: str) -> dict[str, str]:
        """Repair or refuse, unless the outputs agree with the position. Returns the topics' ids."""
        share = self._share
        self._changes = TopicChanges(self._client, share)
        ids = await self._changes.start(self._topics[share.input.topic].partitions)
        recovery = Recovery(self._client, self._writer, share, self._topics, ids, self._losses)
        self._answers = recovery.answers
        await (recovery.check(stored, series) if stored else recovery.begin(self._task.known, results))
        return ids

    async def _write(self, output: Output, position: Position) -> float:
        """Commit the output with the position. Returns the seconds that it took."""
        await self._changes.check(self._writer, BUSY_SECONDS)
        writes = output.writes(position, self._writer)
        began = time.monotonic()
        self.committing = True
        try:
            await self._writer.commit(writes)
        finally:
            self.committing = False
            written = sum(write.size for write in writes)
            fitting = min(self._topics[name].max_batch_bytes for name in self._share.written_topics)
            self._task.pace.record(output.messages, written, fitting, self._writer.throttled)
        seconds = time.monotonic() - began
        self._committed = self._task.known = position
        self._losses.committed()
        self._warn_of_letters(output)
        self._marker_check = time.monotonic() + MARKER_SECONDS
        # Start small and grow, or a slow link could time out on the same large batch for ever.
        factor = 4 if seconds < self._settings.transaction_seconds / 8 else 0.5
        self._batch_bytes = int(min(max(self._batch_bytes * factor, FIRST_BATCH_BYTES), LARGEST_BATCH_BYTES))
        return seconds

    def _warn_of_letters(self, output: Output) -> None:
        """Once for each code in a worker's life: a bad producer must not flood the log."""
        for code, cause in output.first_letters.items():
            if code not in self._context.warned_codes:
                self._context.warned_codes.add(code)
                log.warning(
                    "the first `%s` dead letter, for %s. Further ones are not logged: read %s with "
                    "`streamfilter tail --dead-letters --from-beginning`",
                    *(code, printable(cause), self._app.dead_letters),
                )
