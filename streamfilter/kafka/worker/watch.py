"""Keeps a worker's lag and readiness true while its tasks are stuck, and so cannot."""

import asyncio
import logging
import time
from contextlib import suppress

from streamfilter.kafka.client.cluster import Client
from streamfilter.kafka.client.lookout import LOOK_SECONDS, keep_watch
from streamfilter.kafka.client.reader import end_offset, first_offset
from streamfilter.kafka.failures import BROKER_ERRORS
from streamfilter.kafka.worker.context import WorkerContext
from streamfilter.monitor.metrics import PartitionGauges

log = logging.getLogger(__name__)


class Watch:
    """Has a connection of its own, which no fetch, write or quota holds up."""

    def __init__(self, context: WorkerContext) -> None:
        self._context = context
        self._app = context.settings.app
        self.missing: list[str] = []  # the application's topics that do not exist

    async def run(self) -> None:
        settings = self._context.settings.connection.settings()
        await keep_watch(settings, self._app.topics, self._context.outage, self._look)

    async def _look(self, client: Client, counts: dict[str, int]) -> None:
        missing = [name for name in self._app.topics if name not in counts]
        for name in self._app.topics:
            if name in missing and name not in self.missing:
                log.error("topic %s is missing: it was deleted; waiting for it", name)
            elif name in self.missing and name not in missing:
                log.warning("topic %s exists again", name)
        self.missing = missing
        if self._app.input in counts:
            recent = time.monotonic() - LOOK_SECONDS
            stale = [gauges for gauges in self._context.metrics.owned() if gauges.measured_at < recent]
            await asyncio.gather(*(self._measure_lag(client, gauges) for gauges in stale))

    async def _measure_lag(self, client: Client, gauges: PartitionGauges) -> None:
        where = client, self._app.input, gauges.partition
        with suppress(*BROKER_ERRORS):  # the partition's task reports those
            async with asyncio.timeout(2 * LOOK_SECONDS):
                end, done = await end_offset(*where), gauges.offset
                if done is None:  # the first restore has not found the position yet
                    reported = await self._context.membership.reported_offset(where[1:])
                    done = await first_offset(*where) if reported is None else reported
                gauges.lag = max(end - (done if gauges.offset is None else gauges.offset), 0)
