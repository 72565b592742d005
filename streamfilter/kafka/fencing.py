"""Taking over a partition: fence its last owner, and finish a transaction whose markers were lost.

If a partition has no leader when its marker is due, as while the only replica restarts, Kafka 4.4.0
takes it for deleted and never writes the marker (KAFKA-20734). Readers then wait for ever, and the
producer's next marker would decide those records too, rightly or not.

So each new owner looks for records of its producer id that have no marker. The position record names
the sequence numbers that its transaction wrote elsewhere, which ties the three partitions together:
if any of them shows the transaction as committed, all commit; if none does, nobody saw it: all abort.
A write from one of the producer's earlier transactions commits if a committed position names it.
"""

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from streamfilter.kafka.client.cluster import Client, Topic
from streamfilter.kafka.client.reader import LastWrite, first_offset, last_write, stable_offset
from streamfilter.kafka.client.writer import Writer, open_writer
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.state import POSITION_KEY, Position
from streamfilter.kafka.topics import App, output_places

log = logging.getLogger(__name__)


@asynccontextmanager
async def take_over(
    connection: Connection,
    client: Client,
    app: App,
    topics: dict[str, Topic],
    partition: int,
    seconds: float | None = None,
) -> AsyncIterator["Owner"]:
    """Become the only writer for an input partition. `seconds` is the timeout of its transactions."""
    transactional_id = app.transactional_id(partition)
    async with open_writer(
        connection.settings(), app.outputs, transactional_id, seconds, connection.max_request_bytes
    ) as writer:
        owner = Owner(client, writer, app.state, output_places(app, topics, partition))
        await owner.write_lost_markers()
        yield owner


class Owner:
    """The writer of one input partition's outputs. `places` maps each topic to the partition written."""

    def __init__(self, client: Client, writer: Writer, state_topic: str, places: dict[str, int]) -> None:
        self._client = client
        self.writer = writer
        self._state_topic = state_topic
        self._places = places

    async def unmarked(self) -> dict[str, LastWrite]:
        """The topics in which the producer's last records have no marker yet."""
        found = {}
        for topic, partition in self._places.items():
            write = await self._last_write(topic, await stable_offset(self._client, topic, partition))
            if write is not None and write.committed is None:
                found[topic] = write
        return found

    async def write_lost_markers(self) -> None:
        """Call right after fencing: the coordinator has then ended all that it knows of."""
        unmarked = await self.unmarked()
        if not unmarked:
            return
        committed = await self._committed_topics(unmarked)
        for topic in unmarked:
            partition, commit = self._places[topic], topic in committed
            await self.writer.mark(topic, partition, commit)
            outcome = "commit" if commit else "abort"
            log.warning("wrote the %s marker that the broker had lost in %s-%d", outcome, topic, partition)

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
        self, topic: str, floor: int | None = None, only_committed: bool = False
    ) -> LastWrite | None:
        where = self._client, topic, self._places[topic]
        floor = await first_offset(*where) if floor is None else floor
        return await last_write(*where, self.writer.producer_id, POSITION_KEY, floor, only_committed)
