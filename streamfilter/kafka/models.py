"""The models topic: one compacted partition, with a record for each version that is kept.

A record's key is `SERIES@VERSION` and its value the document. Of the records for one series id or
pattern, the last that can be used is in force. Rolling back writes an earlier version again.
"""

import asyncio
import logging
import time
import uuid
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass

from streamfilter.engine import Catalog
from streamfilter.errors import FormatTooNewError, InputError
from streamfilter.kafka.client.cluster import Client
from streamfilter.kafka.client.reader import PartitionReader, Record, end_offset, first_offset, last_write
from streamfilter.kafka.client.writer import open_writer, pack
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.fencing import until_decided
from streamfilter.kafka.topics import App, check_models_topic, count_partitions
from streamfilter.model.document import Document
from streamfilter.model.document.patterns import is_pattern
from streamfilter.model.document.ratios import with_usual_ratios
from streamfilter.text.durations import Period

log = logging.getLogger(__name__)

Publication = dict[str, tuple[str, bytes]]  # series ▸ version and document

KEPT_VERSIONS = 5
# Parsing takes turns with heartbeats and filtering. A commit needs dozens of turns, so they are short,
# unless the others' are long: then a backlog would starve the load.
_SHORTEST_TURN, _LONGEST_TURN = 0.001, 0.01
_INDEXED_IN_A_TURN = 1024


@dataclass(slots=True)
class Version:
    """One record of the topic. The last three fields are known once somebody has tried to use it."""

    series: str
    version: str
    offset: int
    timestamp_ms: int
    problem: InputError | None = None
    width: int = 0  # states plus observed values
    step: Period | None = None

    @property
    def key(self) -> bytes:
        return _key(self.series, self.version)


def _key(series: str, version: str) -> bytes:
    return (f"{series}@{version}" if version else series).encode(errors="surrogateescape")


def split_key(key: bytes | None) -> tuple[str, str]:
    """The series and the version that a record's key names."""
    text = (key or b"").decode(errors="surrogateescape")
    series, at, version = text.rpartition("@")
    return (series, version) if at else (text, "")


def prepare(documents: Iterable[Document]) -> Publication:
    """Encode documents for `ModelStore.publish`, refusing any that a worker could not use."""
    catalog, publication = Catalog(), {}
    for document in map(with_usual_ratios, documents):
        catalog.put(document, text := document.to_json())
        publication[document.series] = document.version, text
    return publication


class ParsedCatalog(Catalog):
    """Keeps the documents themselves, which a worker's catalog lets go of to save memory."""

    def __init__(self) -> None:
        super().__init__()
        self.parsed: dict[str, Document] = {}

    def put(self, document: Document, text: bytes | None = None) -> None:
        super().put(document, text)
        self.parsed[document.series] = document

    def remove(self, pattern: str) -> None:
        super().remove(pattern)
        self.parsed.pop(pattern, None)

    def documents(self) -> list[Document]:
        return list(self.parsed.values())


class ModelStore:
    """An index of the topic, and the catalog of the documents in force."""

    def __init__(self, connection: Connection, app: App, client: Client, first: int) -> None:
        self._connection = connection
        self._app = app
        self._client = client
        self.reader = PartitionReader(client, app.models, 0, first)
        self.versions: dict[str, dict[str, Version]] = {}  # series ▸ version ▸ record, oldest first
        self.in_force: dict[str, Version] = {}
        self._unloaded: dict[str, tuple[int, bytes | None]] = {}  # series ▸ its last offset and document

    async def read(self, end: int | None = None) -> None:
        """Index the records up to `end`; by default, all that have been written."""
        if end is None:
            end = await end_offset(self._client, self._app.models, 0)
            await until_decided(self._connection, self._client, self._app, end)
        async for records in self.reader.until(end, _INDEXED_IN_A_TURN):
            self.index(records)

    def index(self, records: Iterable[Record]) -> None:
        """Take note of records of the topic. Those of one series must come in their order."""
        for record in records:
            series, version = split_key(record.key)
            versions = self.versions.setdefault(series, {})
            versions.pop(version, None)
            if record.value is None:
                self._unloaded.setdefault(series, (record.offset, None))
            else:
                versions[version] = Version(series, version, record.offset, record.timestamp or 0)
                self._unloaded[series] = (record.offset, record.value)
            if not versions:
                del self.versions[series]

    def unloaded(self) -> dict[str, tuple[int, bytes | None]]:
        """The series that the next `load` will look at, each with the offset and text of its last record."""
        return self._unloaded.copy()

    async def load(
        self,
        catalog: Catalog,
        on_problem: Callable[[Version], None] = lambda _: None,
        only: Iterable[str] | None = None,
    ) -> None:
        """Bring a catalog up to what was read since the last call. Pass that call's, or its draft.

        With `only`, just the documents that can serve those series are parsed.
        """
        due = list(self._unloaded)
        if only is not None:
            wanted = set(only)
            due = [series for series in due if series in wanted or is_pattern(series)]
        turn_ends = time.monotonic() + _SHORTEST_TURN
        for series in due:
            await self._load_series(series, catalog, on_problem)
            del self._unloaded[series]
            if (left := time.monotonic()) > turn_ends:
                await asyncio.sleep(0)
                back = time.monotonic()
                turn_ends = back + min(max(back - left, _SHORTEST_TURN), _LONGEST_TURN)

    async def _load_series(
        self, series: str, catalog: Catalog, on_problem: Callable[[Version], None]
    ) -> None:
        current = self.in_force.get(series)
        for candidate in reversed(self.versions.get(series, {}).values()):
            if candidate is current:
                return
            if candidate.problem is None:
                text = await self._text(candidate)
                try:
                    catalog.put(document := parse_version(candidate, text), text)
                except InputError as error:
                    candidate.problem = error
                    on_problem(candidate)
                else:
                    candidate.width = document.model.state_dim + document.model.obs_dim
                    candidate.step = document.clock.step
                    self.in_force[series] = candidate
                    return
            if current and candidate.version == current.version:
                return  # a broken record took the key of the one in force, which stays
        if self.in_force.pop(series, None):
            catalog.remove(series)

    async def _text(self, version: Version) -> bytes:
        offset, text = self._unloaded.get(version.series, (-1, None))
        if offset == version.offset and text is not None:
            return text
        return (await self.texts([version])).get(version.offset, b"")

    async def texts(self, versions: Iterable[Version]) -> dict[int, bytes]:
        """The stored documents by offset. One that has been dropped meanwhile is absent."""
        wanted = {version.offset for version in versions}
        found: dict[int, bytes] = {}
        if wanted:
            reader = PartitionReader(self._client, self._app.models, 0, min(wanted))
            async for records in reader.until(max(wanted) + 1):
                found |= {r.offset: r.value for r in records if r.offset in wanted and r.value is not None}
        return found

    async def publish(self, publication: Publication, keep: int = KEPT_VERSIONS) -> None:
        """Put the documents in force, all or none, and drop all but `keep` versions of their series."""
        await self.read()
        records: dict[bytes, bytes | None] = {}
        for series, (version, text) in publication.items():
            records[_key(series, version)] = text
            earlier = [v for v in self.versions.get(series, {}).values() if v.version != version]
            records |= {dropped.key: None for dropped in earlier[: max(len(earlier) + 1 - keep, 0)]}
        await self._write(records)

    async def switch(self, restored: Sequence[Version] = (), withdrawn: Iterable[str] = ()) -> None:
        """Put earlier versions in force again, and remove every version of the withdrawn series."""
        texts = await self.texts(restored)
        for version in restored:
            parse_version(version, texts.get(version.offset, b""))
        records: dict[bytes, bytes | None] = {version.key: texts[version.offset] for version in restored}
        records |= {version.key: None for series in withdrawn for version in self.versions[series].values()}
        await self._write(records)

    async def _write(self, records: dict[bytes, bytes | None]) -> None:
        """One transaction, so that no worker ever sees half of a fleet."""
        if not records:
            return
        name, topic = self._app.models, await check_models_topic(self._client, self._app)
        for key, text in records.items():
            if (size := len(key) + len(text or b"")) > topic.max_record_bytes:
                raise InputError(
                    f"a document of {size} bytes does not fit {name}: raise its max.message.bytes"
                )
        write = pack(topic, 0, list(records), list(records.values()), compression="lz4")
        transactional_id = f"{self._app.name}:publish:{uuid.uuid4().hex}"
        before = await end_offset(self._client, name, 0)
        async with open_writer(
            self._connection.settings(), [name], transactional_id, None, self._connection.max_request_bytes
        ) as writer:
            await writer.commit([write])
            producer = writer.producer_id
        # The commit is acknowledged before readers can see it. Return once the workers can.
        await self.read()
        last = await last_write(self._client, name, 0, producer, b"", before, only_committed=True)
        if last is None:
            raise ConnectionError(f"{name} lost the commit, and no model has changed: try again")


def parse_version(version: Version, text: bytes) -> Document:
    document = Document.from_json(text)
    if document.series != version.series:
        raise InputError(
            f"it is for series {document.series!r}, so its key must be that, '@' and its version"
        )
    return document


def report_problem(version: Version) -> None:
    """Log a broken document. One from a later release is no accident, so it is refused."""
    key = version.key.decode(errors="replace")
    if isinstance(version.problem, FormatTooNewError):
        raise FormatTooNewError(
            f"model {key!r} cannot be used ({version.problem}); "
            "or go back with `streamfilter models SERIES --rollback`"
        )
    log.error("ignoring the broken model %r at offset %d: %s", key, version.offset, version.problem)


@asynccontextmanager
async def open_models(connection: Connection, app: App) -> AsyncIterator[ModelStore]:
    """The store, with the whole topic indexed but no document parsed yet."""
    async with connection.client() as client:
        await count_partitions(client, app.models)
        store = ModelStore(connection, app, client, await first_offset(client, app.models, 0))
        await store.read()
        yield store


async def current_models(connection: Connection, app: App, only: Iterable[str] | None = None) -> Catalog:
    """Read the models that the application's workers use. Call it through `failures.run`.

    Args:
        connection: The cluster.
        app: The application.
        only: Series ids. Only documents that could serve these are parsed. By default all are.

    Returns:
        A catalog, in which `match(series)` gives the document in force. Broken versions are logged
        and passed over.

    Raises:
        InputError: The application has no models topic.
        FormatTooNewError: A later release published one of the models.
    """
    catalog = ParsedCatalog()
    async with open_models(connection, app) as store:
        await store.load(catalog, report_problem, only)
    return catalog
