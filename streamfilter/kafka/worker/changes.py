"""Noticing, between restores, that a topic has been replaced, widened or cut."""

import time

from streamfilter.kafka.client.cluster import Client
from streamfilter.kafka.client.history import Identity, identities, on_lookup
from streamfilter.kafka.client.reader import end_offset
from streamfilter.kafka.client.writer import Writer
from streamfilter.kafka.failures import LogChangedError
from streamfilter.kafka.shares import Share

IDLE_SECONDS = 1  # an idle partition looks so often that a message seldom has to wait for a look
BUSY_SECONDS = 2


class TopicChanges:
    """A look costs one request. What it finds is left to the next restore to judge."""

    def __init__(self, client: Client, share: Share) -> None:
        self._client = client
        self._share = share
        self._input = share.input.topic
        self._seen: dict[str, Identity] = {}
        self._looked_at = -float("inf")
        # The client looks the topics up after each failed fetch, as when the input is deleted.
        on_lookup(client, self.doubt)

    async def start(self, partitions: int) -> dict[str, str]:
        """Returns the ids that a position holds. `partitions` is the input's count, as last seen."""
        self._seen = await self._look()
        self._check_count(self._seen, partitions)
        return {
            name: seen.id for name, seen in self._seen.items() if seen.id and name != self._share.state.topic
        }

    def doubt(self) -> None:
        """Make the next check look."""
        self._looked_at = -float("inf")

    async def check(self, writer: Writer, seconds: float) -> None:
        """Unless the last look is younger than `seconds`. Raises LogChangedError."""
        if time.monotonic() - self._looked_at < seconds:
            return
        before, now = self._seen, await self._look()
        self._check_count(now, len(before[self._input].epochs))
        for name, identity in now.items():
            if identity.id != before[name].id:
                raise LogChangedError(f"topic {name} was deleted and created again")
        for (name, place), end in list(writer.ends.items()):
            new_leader = now[name].epochs.get(place) != before[name].epochs.get(place)
            if new_leader and await end_offset(self._client, name, place) < end:
                raise LogChangedError(f"{name}-{place} has become shorter")
        self._seen = now

    async def _look(self) -> dict[str, Identity]:
        names = (self._input, *self._share.written_topics)
        found = await identities(self._client, *self._share.input, names)
        self._looked_at = time.monotonic()
        for name in names:
            if name not in found:
                raise LogChangedError(f"topic {name} is missing")
        return found

    def _check_count(self, found: dict[str, Identity], partitions: int) -> None:
        if (count := len(found[self._input].epochs)) != partitions:
            raise LogChangedError(f"topic {self._input} has {count} partitions, not {partitions}")
