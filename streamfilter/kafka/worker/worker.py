"""The worker: a member of the group, a follower of the models topic and a task for each partition it owns."""

import asyncio
import logging
import os
import signal
import threading
from collections.abc import Iterable
from typing import Any

from streamfilter.errors import InputError
from streamfilter.kafka.client.cluster import Client, partition_counts
from streamfilter.kafka.client.links import on_throttled
from streamfilter.kafka.client.membership import Membership
from streamfilter.kafka.failures import Backoff, Outage, TopicUnfitError
from streamfilter.kafka.state import is_void, look_up
from streamfilter.kafka.topics import check_for_worker, create_missing, create_source_state, widen_unused
from streamfilter.kafka.worker.context import WorkerContext, WorkerSettings
from streamfilter.kafka.worker.follower import ModelFollower
from streamfilter.kafka.worker.partition import PartitionTask
from streamfilter.kafka.worker.source.service import SourceService
from streamfilter.kafka.worker.task import Task
from streamfilter.kafka.worker.watch import Watch
from streamfilter.monitor.metrics import Metrics, Phase

log = logging.getLogger(__name__)

DRAIN_SECONDS = 10
STOP_SECONDS = 25


class Worker:
    """Runs until `stop` or one of the given signals, or raises InputError for a set-up that it refuses."""

    def __init__(self, settings: WorkerSettings, metrics: Metrics) -> None:
        self._settings = settings
        self._metrics = metrics
        connection, app = settings.connection, settings.app
        self._outage = outage = Outage()
        self._models = ModelFollower(connection, app, settings.options, metrics, outage)
        self._membership = Membership(
            connection.settings(), app.name, [app.input], settings.session_seconds, self._on_assigned, outage
        )
        self._context = WorkerContext(settings, self._models, self._membership, metrics, outage)
        self._watch = Watch(self._context)
        self._source = settings.source and SourceService(self._context, settings.source, self._adopt)
        self._tasks: dict[int, PartitionTask] = {}
        self._jobs: set[asyncio.Task[Any]] = set()  # of those tasks, and of tasks that are still ending
        self._ending = asyncio.Event()
        self._failure: BaseException | None = None

    def stop(self) -> None:
        self._ending.set()

    async def run(self, signals: Iterable[int] = ()) -> None:
        loop = asyncio.get_running_loop()

        def on_signal(*_: object) -> None:
            # Leaving is always safe, so nothing may hold up the exit: not even a stuck DNS look-up.
            last_resort = threading.Timer(STOP_SECONDS, os._exit, [0])
            last_resort.daemon = True
            last_resort.start()
            if not loop.is_closed():
                loop.call_soon_threadsafe(self.stop)

        for number in signals:
            signal.signal(number, on_signal)
        on_throttled.set(self._metrics.throttled_seconds.inc)
        services = [asyncio.create_task(job) for job in (self._serve(), self._report_health())]
        for service in services:
            service.add_done_callback(self._on_done)
        try:
            await self._ending.wait()
            log.info("stopping")
            for task in self._tasks.values():
                task.stop()
            if self._source:
                self._source.stop()
            if self._jobs:
                await asyncio.wait(self._jobs, timeout=DRAIN_SECONDS)
        finally:
            # Only now leave the group: the next owner would fence a transaction still in hand.
            for job in (*services, *self._jobs):
                job.cancel()
            await asyncio.wait([*services, *self._jobs], timeout=DRAIN_SECONDS)
        if self._failure is not None:
            raise self._failure

    async def _serve(self) -> None:
        await self._prepare_topics()
        of_source = (self._source.watch(), self._source.take_part()) if self._source else ()
        companions = [asyncio.create_task(job) for job in (self._models.run(), self._watch.run(), *of_source)]
        for job in companions:
            job.add_done_callback(self._on_done)
        try:
            await self._membership.run()
        finally:
            for job in companions:
                job.cancel()
            await asyncio.wait(companions)

    async def _prepare_topics(self) -> None:
        app, backoff = self._settings.app, Backoff(self._outage)
        while True:
            try:
                async with self._settings.connection.client() as client:
                    self._outage.end()
                    await self._refuse_another_input(client)
                    for line in await create_missing(client, app, self._settings.sizing, need_input=True):
                        log.warning("%s", line)
                    await widen_unused(client, app)
                    await check_for_worker(client, app)
                    if self._source:
                        await create_source_state(client, app, self._settings.sizing)
                    return
            except TopicUnfitError as error:
                raise InputError(str(error)) from None
            except Exception as error:
                await backoff.after(error, "preparing the topics")

    async def _refuse_another_input(self, client: Client) -> None:
        """A restore would refuse it too, but only after a mistyped name had become a topic."""
        app = self._settings.app
        if list(await partition_counts(client, [app.input, app.state])) == [app.state]:
            _, position = await look_up(client, app, 0)
            if position and position.input != app.input and not await is_void(client, app, position):
                position.check(app, position.partitions)

    def _on_assigned(self, places: set[tuple[str, int]]) -> None:
        """A partition that comes straight back keeps its task, and so its states."""
        if self._ending.is_set():
            return
        partitions = {partition for _, partition in places}
        log.info("assigned partitions %s", sorted(partitions))
        self._metrics.rebalances.inc()
        for partition in self._tasks.keys() - partitions:
            self._tasks.pop(partition).stop()
        for partition in partitions - self._tasks.keys():
            self._tasks[partition] = PartitionTask(self._context, partition)
            self._adopt(self._tasks[partition])

    def _adopt(self, task: Task) -> None:
        self._jobs.add(task.job)
        task.job.add_done_callback(self._on_done)

    def _on_done(self, job: asyncio.Task[Any]) -> None:
        self._jobs.discard(job)
        if not job.cancelled() and job.exception() is not None:
            self._failure = self._failure or job.exception()
            self.stop()

    async def _report_health(self) -> None:
        while True:
            self._metrics.health.report(self._obstacle())
            await asyncio.sleep(0.2)

    def _obstacle(self) -> str | None:
        if self._ending.is_set():
            return "stopping"
        if self._outage.ongoing:
            return "cannot reach Kafka"
        if self._watch.missing:
            return f"topic {self._watch.missing[0]} is missing"
        if not self._membership.in_touch:
            return "not in touch with the consumer group"
        if not self._models.usable.is_set():
            return "compiling" if self._models.compiling else "waiting for a model"
        if self._context.schemas.stalled:
            return "waiting for the schema registry"
        if self._metrics.phases()[Phase.RUNNING] < len(self._tasks):
            return "restoring partitions"
        return self._source.obstacle() if self._source else None
