"""A copy of the models topic on disk, so that only the documents of one batch are ever in memory."""

import sqlite3
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress

import msgspec

from streamfilter.engine.decode.series_ids import by_precedence
from streamfilter.kafka.client.cluster import Client
from streamfilter.kafka.client.reader import PartitionReader, Record, end_offset, first_offset
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.models import ModelStore, ParsedCatalog, Publication, report_problem, split_key
from streamfilter.kafka.topics import App, count_partitions
from streamfilter.model.columns import SeriesColumns
from streamfilter.model.document import Document
from streamfilter.model.document.patterns import is_pattern

_SCHEMA = """
CREATE TABLE models (
    key BLOB PRIMARY KEY, series BLOB, is_pattern INTEGER, series_column BLOB,
    at INTEGER, timestamp INTEGER, document BLOB
);
CREATE INDEX models_by_series ON models (series, at, series_column);
CREATE INDEX patterns ON models (series) WHERE is_pattern;
"""
_COLUMNS_IN_FORCE = """
SELECT DISTINCT series_column FROM (SELECT series_column, max(at) FROM models GROUP BY series)
"""


class _Named(msgspec.Struct):
    series: str | None = None


class _Columns(msgspec.Struct):
    series: str | tuple[str, ...] | None = None


class _Outline(msgspec.Struct):
    """As much of a document as says which series it may serve."""

    columns: _Columns | None = None
    end: _Named | None = None


class _Seasonal(msgspec.Struct):
    season: float | list[float] = 0.0


def _row(record: Record, text: bytes) -> tuple[object, ...]:
    series = split_key(record.key)[0]
    try:
        outline = msgspec.json.decode(text, type=_Outline)
    except (ValueError, RecursionError):
        outline = _Outline()
    pattern = is_pattern(series, outline.end.series if outline.end else None)
    column = msgspec.json.encode((outline.columns and outline.columns.series) or "series")
    name = series.encode(errors="surrogateescape")
    return record.key or b"", name, pattern, column, record.offset, record.timestamp, text


class ModelCache:
    def __init__(self, database: sqlite3.Connection, connection: Connection, app: App) -> None:
        self._database, self._connection, self._app = database, connection, app
        self._position = 0
        database.executescript(_SCHEMA)

    async def _catch_up(self, client: Client) -> None:
        topic = self._app.models
        await count_partitions(client, topic)
        reader = PartitionReader(client, topic, 0, max(self._position, await first_offset(client, topic, 0)))
        async for records in reader.until(await end_offset(client, topic, 0)):
            for record in records:
                if record.value is None:
                    self._database.execute("DELETE FROM models WHERE key = ?", [record.key or b""])
                else:
                    row = _row(record, record.value)
                    self._database.execute("REPLACE INTO models VALUES (?, ?, ?, ?, ?, ?, ?)", row)
        self._position = reader.position

    async def series_columns(self) -> Sequence[SeriesColumns]:
        """Where a message without a key may name its series. Empty if nothing is published."""
        async with self._connection.client() as client:
            await self._catch_up(client)
        rows = self._database.execute(_COLUMNS_IN_FORCE)
        return by_precedence(msgspec.json.decode(column, type=SeriesColumns) for (column,) in rows)

    def longest_season(self) -> float:
        """In periods, among the versions that have been read."""
        longest = 0.0
        for (text,) in self._database.execute("SELECT document FROM models"):
            with suppress(ValueError, RecursionError):
                season = msgspec.json.decode(text, type=_Seasonal).season
                longest = max([longest, *season] if isinstance(season, list) else [longest, season])
        return longest

    @asynccontextmanager
    async def _store(self, series: Sequence[str]) -> AsyncIterator[tuple[ModelStore, ParsedCatalog]]:
        """A store that knows the versions of these series and of all patterns, as they are now."""
        async with self._connection.client() as client:
            await self._catch_up(client)
            names = {name for (name,) in self._database.execute("SELECT series FROM models WHERE is_pattern")}
            store = ModelStore(self._connection, self._app, client, self._position)
            query = "SELECT at, timestamp, key, document FROM models WHERE series = ? ORDER BY at"
            for name in names.union(each.encode() for each in series):
                store.index(Record(*row) for row in self._database.execute(query, [name]))
            catalog = ParsedCatalog()
            await store.load(catalog, report_problem)
            yield store, catalog

    async def in_use(self, series: Sequence[str]) -> dict[str, Document | None]:
        async with self._store(series) as (_, catalog):
            return {name: catalog.match(name) for name in series}

    async def publish(
        self, publication: Publication, beaten: Mapping[str, Document | None], keep: int
    ) -> set[str]:
        """Publish for the series that still use the document that was beaten, and return the others."""
        async with self._store(list(publication)) as (store, catalog):
            checked = store.reader.position
            due = {name: new for name, new in publication.items() if catalog.match(name) == beaten[name]}
            await store.publish(due, keep)
            # Kafka has no conditional write: whoever wrote between the check and the commit is put back.
            overwritten = {
                name: version
                for name, (ours, _) in due.items()
                for version in store.versions.get(name, {}).values()
                if version.offset >= checked and version.version != ours
            }
            await store.switch(list(overwritten.values()))
        return (publication.keys() - due.keys()) | overwritten.keys()
