"""After a restore: do the states, the position and the outputs agree? Repair, or refuse."""

from dataclasses import replace

from streamfilter.kafka.client.cluster import Client, Topic
from streamfilter.kafka.client.reader import end_offset, first_offset, stored_batches
from streamfilter.kafka.client.writer import Writer, pack
from streamfilter.kafka.failures import LogChangedError
from streamfilter.kafka.shares import Share
from streamfilter.kafka.state import Position, Stored
from streamfilter.kafka.worker.answers import Answers, Audit, audit
from streamfilter.kafka.worker.losses import Loss, Losses
from streamfilter.kafka.worker.rewind import rewind

# Where several shares write to one partition, a mark can lie any distance behind the others' records.
_FURTHEST_SHARED = 100_000


class Recovery:
    """Knows nothing of where the readings come from. `ids` are those of the topics today."""

    def __init__(
        self,
        client: Client,
        writer: Writer,
        share: Share,
        topics: dict[str, Topic],
        ids: dict[str, str],
        losses: Losses,
    ) -> None:
        self._client = client
        self._writer = writer
        self._share = share
        self._state = topics[share.state.topic]
        self._ids = ids
        self._losses = losses
        self._outputs = share.outputs
        self.answers = Answers(writer, share, losses)

    async def begin(self, earlier: Position | None, results: str) -> None:
        """For a share without a position. `earlier` is one that this process has seen there."""
        await self._note_ends()
        share, ends = self._share, self._writer.ends
        if earlier is not None and earlier.series != 0:
            # Written down, the loss is refused by every worker, and also after a restart.
            record = replace(earlier, sequences={}, earlier={}).encode()
            await self._writer.commit([pack(self._state, share.state.partition, [share.key], [record])])
            raise LogChangedError(f"{share.state} has lost its position")
        if any(ends[place] for place in self._outputs.values() if place.topic == results):
            if await first_offset(self._client, *share.state):
                cause = f"{share.state} has lost its states and its position, as to a wrong cleanup.policy"
                self._losses.accept(Loss.SERIES, 0, cause, "filter all the input again")
            if not (results in share.crowded and ends[share.state]):  # or another share wrote them
                self._losses.warn(
                    f"{share.state} has no position, but {results} has been written to: "
                    "any input that was answered before is answered again"
                )
        for output in self._outputs:
            self.answers.start_over(output)

    async def check(self, stored: Stored, series: int) -> None:
        """`series` is how many were restored. After a rewind, raises to have them restored anew."""
        await self._note_ends()
        await self._check_series(stored, series)
        position = stored.position
        audits = {name: found for name in self._outputs if (found := await self._audit(name, position))}
        if behind := [name for name, found in audits.items() if found.lost]:
            await self._answer_again(position, behind, audits)
        for name, place in self._outputs.items():
            if name not in audits or name in behind:
                self.answers.start_over(name)
                continue
            self.answers.adopt(name, position.marks[name], surplus := audits[name].surplus)
            if surplus:
                self._losses.repaired(
                    f"{place} is {len(surplus)} answers ahead of the state: "
                    "filtering that input again, without writing them twice"
                )

    async def _note_ends(self) -> None:
        for place in self._share.places.values():
            self._writer.ends[place] = await end_offset(self._client, *place)

    async def _check_series(self, stored: Stored, series: int) -> None:
        expected = stored.position.series
        if expected is None or series >= expected:
            return
        if (lost := expected - series - await self._resets_after(stored.at)) > 0:
            cause = (
                f"{self._share.state} has lost {lost} of its {expected} series: "
                "it was deleted under a running worker, or had a wrong cleanup.policy"
            )
            self._losses.accept(Loss.SERIES, lost, cause, "start those series afresh")

    async def _resets_after(self, offset: int) -> int:
        """At most: a reset writes a tombstone and no position, and compaction may have removed that since."""
        place = self._share.state
        end = self._writer.ends[place]
        resets = end - offset - 1
        async for batch in stored_batches(self._client, *place, offset + 1, end):
            resets -= sum(offset < record.offset < end and record.value is not None for record in batch)
        return resets

    async def _audit(self, name: str, position: Position) -> Audit | None:
        """None if there is nothing to compare the output with."""
        mark, place = position.marks.get(name), self._outputs[name]
        if mark is None or mark.partition != place.partition:
            return None
        if position.ids.get(place.topic) != self._ids.get(place.topic):
            lack = f"topic {place.topic} is a new one: it lacks the answers that were written before"
            self._losses.warn(lack, once=lack)
            return None
        if place.topic in self._share.crowded:
            since = self._writer.ends[place] - mark.start
            if since > _FURTHEST_SHARED or (since < 0 and not mark.count):
                return None
        return await audit(self._client, place.topic, mark, self._writer.producer_id)

    async def _answer_again(self, position: Position, behind: list[str], audits: dict[str, Audit]) -> None:
        names = " and ".join(str(self._outputs[name]) for name in behind)
        cause = f"{names} lost committed answers, to a cut log or a lost marker"
        places = {name: self._outputs[name] for name in audits}
        if earlier := await rewind(self._client, self._writer, self._state, self._share, places, position):
            self._losses.repaired(f"{cause}: going back to offset {earlier.offset} of the input")
            raise LogChangedError("the state was taken back to an earlier commit")
        lost = sum(audits[name].lost for name in behind)
        cause += f" (about {lost}), and the states or the input to work them out again are gone"
        self._losses.accept(Loss.ANSWERS, lost, cause, "go on without them")
