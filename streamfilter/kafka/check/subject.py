"""The application under check, and what several steps need to know of it."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from streamfilter.engine import Catalog
from streamfilter.kafka.check.findings import CannotTellError
from streamfilter.kafka.client.cluster import Client, partition_counts
from streamfilter.kafka.client.reader import PartitionReader, first_offset, stable_offset
from streamfilter.kafka.client.standing import READ, Group, describe_group, group_offsets, topic_rights
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.models import ModelStore
from streamfilter.kafka.topics import App
from streamfilter.sources.formats import Registry
from streamfilter.sources.source import Source

SAMPLE = 2000  # records of a topic
MOST_MODEL_BYTES = 64 << 20
NEWEST_MODELS = 200  # are parsed beside the patterns, and those of the series that are sampled


@dataclass
class Subject:
    """`wait_seconds` is how long something that stands still is watched."""

    connection: Connection
    app: App
    client: Client
    source: Source | None
    registry: Registry | None
    wait_seconds: float
    catalog: Catalog = field(default_factory=Catalog)
    positions: dict[int, int] = field(default_factory=dict)  # the next input offsets, as first seen
    other_input: bool = False  # whether the state comes from another topic
    absent: bool = False  # whether it has none of its own topics
    _store: ModelStore | None = None

    async def need_right(self, right: str, topics: list[str]) -> None:
        for topic, rights in (await topic_rights(self.client, topics)).items():
            if rights is not None and right not in rights:
                raise CannotTellError(f"needs {right} on topic {topic}")

    async def need(self, topic: str) -> int:
        """The topic's partition count, or CannotTellError if it is missing or may not be read."""
        await self.need_right(READ, [topic])
        if not (counts := await partition_counts(self.client, [topic])):
            raise CannotTellError(f"needs topic {topic}")
        if topic == self.app.input and self.other_input:
            raise CannotTellError("needs the right --input")
        return counts[topic]

    async def can_read(self, topic: str) -> bool:
        try:
            return bool(await self.need(topic))
        except CannotTellError:
            return False

    async def group(self, name: str) -> Group:
        group = await describe_group(self.client, name)
        if not group.described:
            raise CannotTellError(f"needs Describe on group {name}")
        return group

    async def progress(self, topic: str) -> dict[int, int]:
        """By partition, the offsets that the workers have reached in the input or in a source's topic."""
        if topic != self.app.input:
            return (await group_offsets(self.client, self.app.source_group)).get(topic, {})
        # The group's offsets can be deleted or reset, and an idle worker does not report them again.
        reported = (await group_offsets(self.client, self.app.name)).get(topic, {})
        return reported | {number: max(at, reported.get(number, 0)) for number, at in self.positions.items()}

    async def models(self, series: Iterable[str] = ()) -> ModelStore:
        """The store, once `catalog` has the models for these series."""
        if self._store is None:
            self._store = store = await self._read_models()
            last = {name: max(v.offset for v in kept.values()) for name, kept in store.versions.items()}
            series = [*series, *sorted(last, key=last.__getitem__)[-NEWEST_MODELS:]]
        await self._store.load(self.catalog, only=series)
        return self._store

    async def _read_models(self) -> ModelStore:
        """Not by `ModelStore.read`, which waits for an open `publish` and may write its marker."""
        await self.need(self.app.models)
        where, size = (self.client, self.app.models, 0), 0
        first = await first_offset(*where)
        store = ModelStore(self.connection, self.app, self.client, first)
        async for records in PartitionReader(*where, first).until(await stable_offset(*where)):
            size += sum(len(record.value or b"") for record in records)
            if size > MOST_MODEL_BYTES:
                raise CannotTellError(
                    f"{self.app.models} holds over {MOST_MODEL_BYTES >> 20} MiB: see `streamfilter models`"
                )
            store.index(records)
        return store

    async def has_alerts(self) -> bool:
        """Whether a model is known to have."""
        try:
            await self.models()
        except CannotTellError:
            return False
        return self.catalog.has_alerts
