"""Whether the results and dead letters hold just what the position says was committed to them.

A log can lose committed records: by a cut, or by an abort after a lost commit marker. An output is
behind if it lost some, and ahead if the state topic did. Only what a log shows counts as evidence:
where retention or compaction has been at work, the missing records are taken to have been there.
"""

from collections import Counter, deque
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from streamfilter.engine.packed import Packed
from streamfilter.kafka.alerts import RESET_HEADER
from streamfilter.kafka.client.cluster import Client
from streamfilter.kafka.client.reader import end_offset, first_offset, is_commit, stored_batches
from streamfilter.kafka.client.writer import Write, Writer
from streamfilter.kafka.shares import Share
from streamfilter.kafka.state import Mark
from streamfilter.kafka.worker.losses import Loss, Losses


@dataclass
class Audit:
    """One output partition, set against its mark."""

    end: int
    lost: int = 0  # about how many committed answers are gone
    # For each answer committed after the mark, a hash of it and the mark that would include it.
    surplus: deque[tuple[int, Mark]] = field(default_factory=deque)


async def audit(client: Client, topic: str, mark: Mark, producer: int) -> Audit:
    """Call after fencing. `producer` is today's producer id, which differs once the old one has expired."""
    partition = mark.partition
    first, end = await first_offset(client, topic, partition), await end_offset(client, topic, partition)
    if end < mark.start + mark.count:
        return Audit(end, lost=mark.start + mark.count - min(end, mark.start))
    result, marked = Audit(end), (mark.epoch, mark.sequence)
    scan = _Scan({mark.producer, producer})
    found = mark.count == 0
    async for batch, records in scan.committed(client, topic, partition, max(first, mark.start), end):
        writer, epoch = batch.producer_id, batch.producer_epoch
        shift = batch.base_sequence - batch.base_offset + 1
        for offset, digest in records:
            if writer != mark.producer or (epoch, offset + shift) > marked:
                result.surplus.append((digest, Mark(partition, offset, 1, writer, epoch, offset + shift)))
            elif (epoch, offset + shift) == marked:
                found = True
    if not (found or scan.thinned or first > mark.start):
        result.lost = mark.count
    return result


class _Scan:
    """Reads past other producers' open transactions, which would hold a read_committed reader back."""

    def __init__(self, producers: set[int]) -> None:
        self._producers = producers
        self.thinned = False  # whether compaction has removed anything

    async def committed(
        self, client: Client, topic: str, partition: int, start: int, end: int
    ) -> AsyncIterator[tuple[Any, list[tuple[int, int]]]]:
        """The producers' committed batches, each with the offsets and hashes of its records."""
        undecided: dict[int, list[tuple[Any, list[tuple[int, int]]]]] = {}
        async for batch in stored_batches(client, topic, partition, start, end):
            self.thinned |= batch.base_offset > start
            start = batch.next_offset
            if batch.producer_id not in self._producers:
                continue
            if batch.is_control_batch:
                decided = undecided.pop(batch.producer_id, [])
                for each in decided if is_commit(batch) else ():
                    yield each
            else:
                stored = list(batch)
                self.thinned |= len(stored) <= batch.last_offset_delta
                if stored and tuple(stored[0].headers) == ((RESET_HEADER, b"true"),):
                    continue
                records = [(record.offset, hash((record.key, record.value))) for record in stored]
                undecided.setdefault(batch.producer_id, []).append((batch, records))
        self.thinned |= bool(undecided)  # fencing ended them all, so only their markers can have gone


class Answers:
    """The marks of one share's outputs, by name, and the answers that need not be written a second time."""

    def __init__(self, writer: Writer, share: Share, losses: Losses) -> None:
        self._writer = writer
        self._share = share
        self._losses = losses
        self._marks: dict[str, Mark] = {}
        self._surplus: dict[str, deque[tuple[int, Mark]]] = {}
        self._unordered: dict[str, Counter[int]] = {}

    @property
    def ahead(self) -> bool:
        return any(self._surplus.values())

    def adopt(self, name: str, mark: Mark, surplus: deque[tuple[int, Mark]]) -> None:
        self._marks[name], self._surplus[name] = mark, surplus

    def start_over(self, name: str) -> None:
        """Take the output as it stands."""
        writer, place = self._writer, self._share.outputs[name]
        mark = Mark(place.partition, writer.ends[place], 0, writer.producer_id, writer.epoch, 0)
        self.adopt(name, mark, deque())

    def already_written(
        self, name: str, keys: Sequence[bytes | None] | Packed, values: Sequence[bytes | None] | Packed
    ) -> int:
        """How many of the next answers, from the first on, the output holds. The filter repeats its bits."""
        surplus = self._surplus[name]
        count = 0
        while surplus and count < len(keys):
            if surplus[0][0] != hash((keys[count], values[count])):
                cause = (
                    f"{self._share.outputs[name]} holds {len(surplus)} answers whose state was lost, and "
                    "filtering again gives others: the input, a model or an option has changed since"
                )
                self._losses.accept(Loss.REPEATS, len(surplus), cause, "answer that input a second time")
                self.start_over(name)
                break
            self._marks[name] = surplus.popleft()[1]
            count += 1
        return count

    def forget_order(self, name: str) -> None:
        """For an output whose answers depend on the time too, and so may come again in any order, or not."""
        self._unordered[name] = Counter(digest for digest, _ in self._surplus[name])
        self._surplus[name].clear()

    def among_written(self, name: str, key: bytes, value: bytes) -> bool:
        """`already_written` for one answer of such an output."""
        left, digest = self._unordered[name], hash((key, value))
        if found := left[digest] > 0:
            left[digest] -= 1
        return found

    def marks_after(self, writes: Sequence[Write]) -> dict[str, Mark]:
        """For the position that commits with these writes."""
        writer = self._writer
        for write in writes:
            start = writer.ends[write.topic, write.partition]
            sequence = writer.sequence_after(write)
            name = self._share.name_of(write.topic, write.partition)
            self._marks[name] = Mark(
                write.partition, start, write.count, writer.producer_id, writer.epoch, sequence
            )
        return dict(self._marks)
