"""Finishing a transaction whose markers the broker has lost.

If a partition has no leader when its marker is due, as while the only replica restarts, Kafka 4.4.0
takes it for deleted and never writes the marker (KAFKA-20734). Readers then wait for ever, and the
producer's next marker would decide those records too, rightly or not.

So each new owner looks for records of its producer id that have no marker. The position record names
the sequence numbers that its transaction wrote elsewhere, which ties the three partitions together:
if any of them shows the transaction as committed, all commit; if none does, nobody saw it: all abort.
A write from one of the producer's earlier transactions commits if a committed position names it.
"""

import logging
from dataclasses import dataclass, replace

from aiokafka.client import AIOKafkaClient
from aiokafka.record.control_record import COMMIT_MARKER, ControlRecord

from streamfilter.kafka.client.reader import end_offset, first_offset, stable_offset, stored_batches
from streamfilter.kafka.client.writer import Writer
from streamfilter.kafka.topics import App
from streamfilter.kafka.worker.state import POSITION_KEY, Position

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _LastWrite:
    """A producer's last batch in a partition."""

    epoch: int
    next_sequence: int
    position: bytes | None  # the position record, if the batch holds one
    committed: bool | None = None  # None while no marker follows


class Repair:
    """For the outputs of one input partition. `places` maps each topic to the partition written there."""

    def __init__(self, client: AIOKafkaClient, writer: Writer, app: App, places: dict[str, int]) -> None:
        self._client = client
        self._writer = writer
        self._app = app
        self._places = places

    async def unmarked(self) -> dict[str, _LastWrite]:
        """The topics in which the producer's last records have no marker yet."""
        found = {}
        for topic, partition in self._places.items():
            write = await self._last_write(topic, await stable_offset(self._client, topic, partition))
            if write is not None and write.committed is None:
                found[topic] = write
        return found

    async def run(self) -> None:
        """Call right after fencing: the coordinator has then ended all that it knows of."""
        unmarked = await self.unmarked()
        if not unmarked:
            return
        committed = await self._committed_topics(unmarked)
        for topic in unmarked:
            partition, commit = self._places[topic], topic in committed
            await self._writer.mark(topic, partition, commit)
            outcome = "commit" if commit else "abort"
            log.warning("wrote the %s marker that the broker had lost in %s-%d", outcome, topic, partition)

    async def _committed_topics(self, unmarked: dict[str, _LastWrite]) -> set[str]:
        """Those whose last write belongs to a transaction that committed."""
        name = self._app.state
        last = {
            topic: unmarked.get(topic) or await self._last_write(topic, await self._first_offset(topic))
            for topic in self._places
        }

        def named_by(state: _LastWrite | None, with_earlier: bool) -> dict[str, _LastWrite]:
            # The position is written last, so a transaction without one never came to its commit.
            if state is None or state.position is None:
                return {}
            position = Position.decode(state.position, name)
            sequences = position.sequences | (position.earlier if with_earlier else {})
            sequences[name] = state.next_sequence
            return {
                topic: write
                for topic, write in last.items()
                if write and (write.epoch, write.next_sequence) == (state.epoch, sequences.get(topic))
            }

        state = last[name]
        if not any(write.committed for write in named_by(state, with_earlier=False).values()):
            state = await self._last_write(name, await self._first_offset(name), only_committed=True)
        return set(named_by(state, with_earlier=True))

    async def _first_offset(self, topic: str) -> int:
        return await first_offset(self._client, topic, self._places[topic])

    async def _last_write(self, topic: str, floor: int, only_committed: bool = False) -> _LastWrite | None:
        """Searches back from the end, in growing steps, no further than `floor`."""
        start = end = await end_offset(self._client, topic, self._places[topic])
        found = None
        while found is None and start > floor:
            write = None
            start = max(end - 8 * (end - start) - 2, floor)
            async for batch in stored_batches(self._client, topic, self._places[topic], start, end):
                if batch.producer_id != self._writer.producer_id:
                    continue
                if not batch.is_control_batch:
                    position = next((record.value for record in batch if record.key == POSITION_KEY), None)
                    sequence = batch.base_sequence + batch.last_offset_delta + 1
                    write = _LastWrite(batch.producer_epoch, sequence, position)
                elif write is not None and write.committed is None:
                    markers = [ControlRecord.parse(marker.key) for marker in batch]
                    write = replace(write, committed=COMMIT_MARKER in markers)
                if write is not None and (write.committed or not only_committed):
                    found = write
        return found
