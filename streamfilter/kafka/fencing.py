"""Taking over a partition: fence its last owner, and finish a transaction whose markers were lost.

If a partition has no leader when its marker is due, as while the only replica restarts, Kafka 4.4.0
takes it for deleted and never writes the marker (KAFKA-20734). Readers then wait for ever, and the
producer's next marker would decide those records too, rightly or not.

So each new owner looks for records of its producer id that have no marker. The position record names
the sequence numbers that its transaction wrote elsewhere, which ties the three partitions together:
if any of them shows the transaction as committed, all commit; if none does, nobody saw it: all abort.
A write from one of the producer's earlier transactions commits if a committed position names it.
"""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from streamfilter.kafka.client.cluster import PATIENCE_SECONDS, Client
from streamfilter.kafka.client.history import transaction_of
from streamfilter.kafka.client.reader import (
    LastWrite,
    first_offset,
    last_write,
    stable_offset,
    stored_batches,
)
from streamfilter.kafka.client.writer import Writer, open_writer
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.failures import BROKER_ERRORS, describe, refusal
from streamfilter.kafka.shares import Share
from streamfilter.kafka.state import Position
from streamfilter.kafka.topics import App

log = logging.getLogger(__name__)

PUBLISH_MARKER_SECONDS = 2  # before a `publish` that stays open is looked into


@asynccontextmanager
async def take_over(
    connection: Connection, client: Client, share: Share, seconds: float | None = None
) -> AsyncIterator["Owner"]:
    """Become the only writer for a share. `seconds` is the timeout of its transactions."""
    async with open_writer(
        connection.settings(),
        share.written_topics,
        share.transactional_id,
        seconds,
        connection.max_request_bytes,
    ) as writer:
        owner = Owner(client, writer, share)
        await owner.write_lost_markers()
        yield owner


class Owner:
    """The writer of one share's outputs and state."""

    def __init__(self, client: Client, writer: Writer, share: Share) -> None:
        self._client = client
        self.writer = writer
        self._state_topic = share.state.topic
        self._key = share.key
        self._places = share.places

    async def unmarked(self) -> dict[str, LastWrite]:
        """By name, the places in which the producer's last records have no marker yet."""
        found = {}
        for name, place in self._places.items():
            write = await self._last_write(name, await stable_offset(self._client, *place))
            if write is not None and write.committed is None:
                found[name] = write
        return found

    async def write_lost_markers(self) -> None:
        """Call right after fencing: the coordinator has then ended all that it knows of."""
        unmarked = await self.unmarked()
        if not unmarked:
            return
        committed = await self._committed_topics(unmarked)
        for name in unmarked:
            place, commit = self._places[name], name in committed
            await self.writer.mark(*place, commit)
            outcome = "commit" if commit else "abort"
            log.warning("wrote the %s marker that the broker had lost in %s", outcome, place)
        async with asyncio.timeout(PATIENCE_SECONDS):  # a marker follows its acknowledgement
            while await self.unmarked():  # noqa: ASYNC110
                await asyncio.sleep(0.05)

    async def _committed_topics(self, unmarked: dict[str, LastWrite]) -> set[str]:
        """Those whose last write belongs to a transaction that committed."""
        name = self._state_topic
        last = {topic: unmarked.get(topic) or await self._last_write(topic) for topic in self._places}

        def named_by(state: LastWrite | None, with_earlier: bool) -> dict[str, LastWrite]:
            # The position is written last, so a transaction without one never came to its commit.
            if state is None or state.value is None:
                return {}
            position = Position.decode(state.value, name)
            sequences = position.sequences | (position.earlier if with_earlier else {})
            sequences[name] = state.next_sequence
            return {
                topic: write
                for topic, write in last.items()
                if write and (write.epoch, write.next_sequence) == (state.epoch, sequences.get(topic))
            }

        state = last[name]
        if not any(write.committed for write in named_by(state, with_earlier=False).values()):
            state = await self._last_write(name, only_committed=True)
        return set(named_by(state, with_earlier=True))

    async def _last_write(
        self, name: str, floor: int | None = None, only_committed: bool = False
    ) -> LastWrite | None:
        where = self._client, *self._places[name]
        floor = await first_offset(*where) if floor is None else floor
        return await last_write(*where, self.writer.producer_id, self._key, floor, only_committed)


async def until_decided(connection: Connection, client: Client, app: App, end: int) -> None:
    """Wait while a `publish` is open below offset `end` of the models. Write its marker if that is lost.

    Returns early if that is beyond this client: reading then waits, and says what holds it back.
    """
    where = client, app.models, 0
    deadline = time.monotonic() + 3 * PATIENCE_SECONDS
    suspect, since = None, 0.0
    while (stable := await stable_offset(*where)) < end and time.monotonic() < deadline:
        if stable != suspect:
            suspect, since = stable, time.monotonic()
        elif time.monotonic() - since > PUBLISH_MARKER_SECONDS:
            if not await _mark_publish(connection, client, app, stable):
                return
            since = time.monotonic()
        await asyncio.sleep(0.02)


async def _mark_publish(connection: Connection, client: Client, app: App, offset: int) -> bool:
    """End the transaction that begins at this offset as its coordinator did. False if that cannot be done."""
    where = client, app.models, 0
    [producer, *_] = [batch.producer_id async for batch in stored_batches(*where, offset, offset + 1)]
    transactional_id, state = await transaction_of(client, producer) or ("", "")
    if not transactional_id.startswith(f"{app.name}:publish:"):
        return False
    # The coordinator calls a transaction complete only once it takes every marker for written.
    if state not in ("CompleteCommit", "CompleteAbort", "Empty") or await stable_offset(*where) != offset:
        return True
    commit = state == "CompleteCommit"
    try:
        async with open_writer(connection.settings(), [app.models], transactional_id) as writer:
            await writer.mark(app.models, 0, commit)
    except BROKER_ERRORS as error:
        log.warning("cannot write the marker that the broker lost in %s: %s", app.models, describe(error))
        return refusal(error) is None
    log.warning(
        "wrote the %s marker that the broker had lost in %s", "commit" if commit else "abort", app.models
    )
    return True
