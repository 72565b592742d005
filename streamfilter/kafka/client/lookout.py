"""Noticing at once that a cluster is gone, and that it is back. Other jobs retry in silence for long."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress

from streamfilter.kafka.client.cluster import REQUEST_SECONDS, Client, Settings, open_client, partition_counts
from streamfilter.kafka.failures import BROKER_ERRORS, Backoff, Outage

LOOK_SECONDS = 1

Look = Callable[[Client, dict[str, int]], Awaitable[None]]


async def keep_watch(
    settings: Settings, topics: Sequence[str], outage: Outage, look: Look | None = None
) -> None:
    """Each second, give `look` the partition counts of those topics that exist. Raises only refusals."""
    backoff = Backoff(outage)
    while True:
        try:
            async with open_client(settings) as client:
                while (counts := await _ask_any_broker(client, topics)) is not None:
                    outage.end()
                    backoff.reset()
                    if look:
                        await look(client, counts)
                    await asyncio.sleep(LOOK_SECONDS)
            await asyncio.sleep(backoff.FIRST)  # connecting afresh then shows the cause
        except BROKER_ERRORS as error:
            await backoff.after(error, "watching the cluster")


async def _ask_any_broker(client: Client, topics: Sequence[str]) -> dict[str, int] | None:
    for broker in client.cluster.brokers():
        with suppress(*BROKER_ERRORS):
            async with asyncio.timeout(REQUEST_SECONDS / 2):
                return await partition_counts(client, topics, broker.nodeId)
    return None
