"""A worker's source: a member of a group of its own, with a task for each share that it owns."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress

from streamfilter.errors import InputError
from streamfilter.kafka.client.cluster import Client, topic_names
from streamfilter.kafka.client.ends import end_offsets
from streamfilter.kafka.client.lookout import LOOK_SECONDS, keep_watch
from streamfilter.kafka.client.membership import Membership
from streamfilter.kafka.failures import BROKER_ERRORS
from streamfilter.kafka.shares import Place
from streamfilter.kafka.topics import App, check_name
from streamfilter.kafka.worker.context import WorkerContext
from streamfilter.kafka.worker.source.task import SourceContext, SourceTask
from streamfilter.kafka.worker.task import Task
from streamfilter.monitor.metrics import Phase
from streamfilter.monitor.sources import SourceMetrics
from streamfilter.sources.rules import Rules
from streamfilter.sources.source import Source
from streamfilter.text import suggestion

log = logging.getLogger(__name__)


def check_topics(source: Source, app: App) -> None:
    """Refuse a source that a worker of this application cannot run."""
    if not source.topics:
        raise InputError('the source has no topics: add a line such as topics = ["metrics"]')
    for name in source.topics:
        check_name("the source's topic", name)
        if name in (*app.topics, app.source_state):
            cure = "leave --input out" if name == app.input_topic else "name another"
            raise InputError(f"the source reads {name}, which the application itself writes: {cure}")


class SourceService:
    """`adopt` is told of each task that begins, and `stop` ends them."""

    def __init__(self, context: WorkerContext, source: Source, adopt: Callable[[Task], None]) -> None:
        settings = context.settings
        check_topics(source, settings.app)
        Rules(source, settings.registry)  # refuses a format that lacks its library or its registry
        self._context = context
        self._source = source
        self._adopt = adopt
        self._membership = Membership(
            settings.connection.settings(),
            settings.app.source_group,
            source.topics,
            settings.session_seconds,
            self._on_assigned,
            context.outage,
            whole_topics=not source.partitioned,
        )
        self._metrics = SourceMetrics(context.metrics, source.topics)
        self._shared = SourceContext(source, settings.registry, self._membership, self._metrics)
        self._tasks: dict[Place, SourceTask] = {}
        self._missing: list[str] = []
        self._topics_exist = asyncio.Event()
        self._stopping = False

    def stop(self) -> None:
        self._stopping = True
        for task in self._tasks.values():
            task.stop()

    async def take_part(self) -> None:
        await self._topics_exist.wait()  # a broker may create a topic that a consumer names
        await self._membership.run()

    async def watch(self) -> None:
        """Keeps the lag true while the tasks are stalled."""
        topics = [*self._source.topics, self._context.settings.app.source_state]
        await keep_watch(
            self._context.settings.connection.settings(), topics, self._context.outage, self._look
        )

    def obstacle(self) -> str | None:
        """Why the source is not ready."""
        phases = {gauges.phase for gauges in self._metrics.owned()}
        if self._missing:
            return f"topic {self._missing[0]} is missing"
        if not self._membership.in_touch:
            return "not in touch with the source's consumer group"
        if Phase.WAITING in phases:
            return "waiting for the schema registry"
        return "restoring the source" if phases - {Phase.RUNNING} else None

    def _on_assigned(self, assigned: set[tuple[str, int]]) -> None:
        if self._stopping:
            return
        places = {Place(*place) for place in assigned if self._source.partitioned or place[1] == 0}
        for place in self._tasks.keys() - places:
            self._tasks.pop(place).stop()
        for place in places - self._tasks.keys():
            self._tasks[place] = SourceTask(self._context, self._shared, place)
            self._adopt(self._tasks[place])

    async def _look(self, client: Client, counts: dict[str, int]) -> None:
        missing = [name for name in self._source.topics if name not in counts]
        for name in set(missing) - set(self._missing):
            doubt = suggestion(name, await topic_names(client))
            doubt = f" ({doubt})" if doubt.endswith("?") else ""
            log.warning("the source's topic %s does not exist%s; waiting for it", name, doubt)
        self._missing = missing
        if not missing:
            self._topics_exist.set()
        for topic in counts.keys() & set(self._source.topics):
            owned = [gauges for gauges in self._metrics.owned() if gauges.topic == topic]
            partitions = [number for gauges in owned for number in gauges.offsets]
            with suppress(*BROKER_ERRORS):  # the tasks report those
                async with asyncio.timeout(2 * LOOK_SECONDS):
                    ends = await end_offsets(client, topic, partitions, stable=False)
                for gauges in owned:
                    gauges.ends = ends
