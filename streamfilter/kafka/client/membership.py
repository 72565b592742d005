"""The consumer group, used only to share out partitions: records are read by each partition's task."""

import asyncio
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, TopicPartition
from aiokafka.coordinator.assignors.roundrobin import RoundRobinPartitionAssignor
from aiokafka.coordinator.assignors.sticky.sticky_assignor import StickyPartitionAssignor
from aiokafka.coordinator.protocol import ConsumerProtocolMemberAssignment

from streamfilter.kafka.client import internals
from streamfilter.kafka.client.cluster import PATIENCE_SECONDS, REQUEST_SECONDS, Settings
from streamfilter.kafka.failures import BROKER_ERRORS, Backoff, Outage


class _TopicAssignor(RoundRobinPartitionAssignor):  # type: ignore[misc]
    """Gives all partitions of a topic to one member: that with the fewest topics so far."""

    name = "whole-topics"

    @classmethod
    def assign(cls, cluster: Any, members: dict[str, Any]) -> dict[str, Any]:
        given: dict[str, list[tuple[str, list[int]]]] = {member: [] for member in sorted(members)}
        for topic in sorted({topic for member in members.values() for topic in member.subscription}):
            willing = [given[member] for member in given if topic in members[member].subscription]
            if partitions := cluster.partitions_for_topic(topic):
                min(willing, key=len).append((topic, sorted(partitions)))
        return {
            member: ConsumerProtocolMemberAssignment(cls.version, own, b"") for member, own in given.items()
        }


class Membership(ConsumerRebalanceListener):  # type: ignore[misc]
    """Tells `on_assigned` each new set of partitions. With `whole_topics`, no topic is split.

    Nothing stops while the group rebalances. Fencing, not the group, is what keeps two owners apart.
    """

    def __init__(
        self,
        settings: Settings,
        group: str,
        topics: Sequence[str],
        session_seconds: float,
        on_assigned: Callable[[set[tuple[str, int]]], None],
        outage: Outage | None = None,
        whole_topics: bool = False,
    ) -> None:
        self._settings = settings
        self._group = group
        self._topics = topics
        self._session_seconds = session_seconds
        self._beat_seconds = min(session_seconds / 4, 1)
        self._on_assigned = on_assigned
        # The assignor remembers the last assignment on its class.
        sticky = type("OwnStickyAssignor", (StickyPartitionAssignor,), {})
        self._assignor = _TopicAssignor if whole_topics else sticky
        self._consumer: AIOKafkaConsumer = None
        self._assignment: set[tuple[str, int]] | None = None  # None during a rebalance
        self._confirmed_at = -float("inf")
        self._backoff = Backoff(outage)
        # Offsets to pass on to the group. They are for lag monitors alone and are never read back,
        # so they stay out of the transactions, where they would cost two more round trips.
        self.progress: dict[tuple[str, int], int] = {}

    @property
    def in_touch(self) -> bool:
        return time.monotonic() - self._confirmed_at < self._session_seconds

    async def until_confirmed(self, place: tuple[str, int]) -> None:
        """Wait for the coordinator's word that the partition is ours, before fencing anyone for it."""
        while not (await self._confirm() and place in (self._assignment or ())):  # noqa: ASYNC110
            await asyncio.sleep(0.1)

    async def reported_offset(self, place: tuple[str, int]) -> int | None:
        """What the partition's last owner told the group. Good for the lag, and for nothing else."""
        if not internals.has_started(self._consumer):
            raise ConnectionError("not in touch with the consumer group")
        offset: int | None = await self._consumer.committed(TopicPartition(*place))
        return offset

    async def run(self) -> None:
        while True:
            try:
                await self._take_part()
            except Exception as error:
                await self._backoff.after(error, "taking part in the group")

    def on_partitions_revoked(self, revoked: Iterable[TopicPartition]) -> None:
        self._assignment = None

    def on_partitions_assigned(self, assigned: Iterable[TopicPartition]) -> None:
        for partition in assigned:
            self._consumer.seek(partition, 0)  # or it would look for the group's offset
            self._consumer.pause(partition)
        self._assignment = set(assigned)
        self._confirmed_at = time.monotonic()
        self._on_assigned(self._assignment)

    async def _confirm(self) -> bool:
        assignment = self._assignment
        if assignment is None or not await internals.is_current_member(self._consumer):
            return False
        self._confirmed_at = time.monotonic()
        return self._assignment is assignment

    async def _take_part(self) -> None:
        session_ms = int(self._session_seconds * 1000)
        self._consumer = consumer = AIOKafkaConsumer(
            **self._settings | {"request_timeout_ms": session_ms + REQUEST_SECONDS * 1000},
            group_id=self._group,
            enable_auto_commit=False,
            partition_assignment_strategy=[self._assignor],
            session_timeout_ms=session_ms,
            heartbeat_interval_ms=int(self._beat_seconds * 1000),
            metadata_max_age_ms=5000,  # so that added partitions are noticed
            consumer_timeout_ms=5000,
        )
        internals.patch_consumer(consumer)
        consumer.subscribe(list(self._topics), listener=self)
        jobs = [asyncio.create_task(self._poll(consumer)), asyncio.create_task(self._watch())]
        try:
            done, _ = await asyncio.wait(jobs, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            for job in jobs:
                job.cancel()
            await self._report_progress()
            await internals.drop_consumer(consumer)
            self._assignment = None

    async def _report_progress(self) -> None:
        owned = {place: at for place, at in self.progress.items() if place in (self._assignment or ())}
        if not owned:
            return
        with suppress(*BROKER_ERRORS):  # the next beat tries again
            async with asyncio.timeout(internals.CLOSE_SECONDS):
                await self._consumer.commit({TopicPartition(*place): at for place, at in owned.items()})
            self.progress = {place: at for place, at in self.progress.items() if owned.get(place) != at}

    @staticmethod
    async def _poll(consumer: AIOKafkaConsumer) -> None:
        """Gets no records, but keeps the consumer in the group and raises the group's errors."""
        await consumer.start()
        while True:
            await consumer.getmany(timeout_ms=1000)

    async def _watch(self) -> None:
        """Keep in touch. aiokafka would retry for ever on brokers that are gone, so give up in time."""
        began = time.monotonic()
        patience = PATIENCE_SECONDS + 2 * self._session_seconds
        while time.monotonic() - max(began, self._confirmed_at) < patience:
            await asyncio.sleep(self._beat_seconds)
            if await self._confirm():
                self._backoff.reset()
                await self._report_progress()
        raise TimeoutError("the group's coordinator does not answer")
