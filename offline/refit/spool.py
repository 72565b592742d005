"""The latest messages of each series of one partition, grouped in a scratch database on disk."""

import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

import msgspec

from offline.data.messages import Message
from streamfilter.limits import MAX_MESSAGE_BYTES

BUFFER_BYTES = 32 << 20
SERIES_BYTES = 32 << 20  # older messages of a series are left out past this
_OVERHEAD = 200  # what Python adds to a buffered message
_FLUSHES_PER_PRUNING = 8

_decode = msgspec.msgpack.Decoder(list[Message]).decode

_SCHEMA = """
CREATE TABLE chunks (series BLOB, count INTEGER, messages BLOB);
CREATE INDEX chunks_by_series ON chunks (series, count);
CREATE TABLE states (series BLOB PRIMARY KEY, record BLOB);
CREATE TABLE homes (series BLOB PRIMARY KEY, partition INTEGER) WITHOUT ROWID;
"""
_PRUNE = """
DELETE FROM chunks WHERE rowid IN (
    SELECT id FROM (
        SELECT rowid AS id, sum(count) OVER (PARTITION BY series ORDER BY rowid DESC) - count AS later
        FROM chunks
    ) WHERE later >= ?
)"""


class Backlog(NamedTuple):
    """One series. `state` is its workers' record, which has taken in all below the offset `position`."""

    series: str
    chunks: list[bytes]
    state: bytes | None = None
    position: int = 0
    first_seen_on: int | None = None  # another partition that has the same series

    @property
    def size(self) -> int:
        return sum(map(len, self.chunks)) + len(self.state or b"")

    def messages(self, count: int) -> list[Message]:
        return [message for chunk in self.chunks for message in _decode(chunk)][-count:]


class Spool:
    """`start`, add states and messages, `finish`, then take the `backlogs`; once for each partition."""

    def __init__(self, database: sqlite3.Connection, keep: int) -> None:
        self._database, self._keep = database, keep
        self._buffer: defaultdict[bytes, list[Message]] = defaultdict(list)
        self._buffered = self._flushes = self._partition = 0
        self.position = 0
        database.executescript(_SCHEMA)

    def start(self, partition: int) -> None:
        self._partition, self.position = partition, 0
        self._database.executescript("DELETE FROM chunks; DELETE FROM states")

    def add_states(self, records: Iterable[tuple[bytes, bytes | None]]) -> None:
        self._database.executemany("REPLACE INTO states VALUES (?, ?)", records)

    def add(self, series: Iterable[bytes], messages: Iterable[Message]) -> None:
        buffer, size = self._buffer, 0
        for key, message in zip(series, messages, strict=True):
            if key and (length := len(message[2] or b"")) <= MAX_MESSAGE_BYTES:
                buffer[key].append(message)
                size += length + _OVERHEAD
        self._buffered += size
        if self._buffered > BUFFER_BYTES:
            self._flush()

    def finish(self) -> int:
        """Returns how many series there are."""
        self._flush()
        return int(self._database.execute("SELECT count(DISTINCT series) FROM chunks").fetchone()[0])

    def _flush(self) -> None:
        latest = ((key, messages[-self._keep :]) for key, messages in self._buffer.items())
        rows = ((key, len(messages), msgspec.msgpack.encode(messages)) for key, messages in latest)
        self._database.executemany("INSERT INTO chunks VALUES (?, ?, ?)", rows)
        self._buffer.clear()
        self._buffered, self._flushes = 0, self._flushes + 1
        if not self._flushes % _FLUSHES_PER_PRUNING:
            self._database.execute(_PRUNE, [self._keep])
        self._database.commit()

    def backlogs(self) -> Iterator[Backlog]:
        """In the order of the ids. One that is not UTF-8 names no series, as on a worker."""
        key = b""
        while key := self._one("SELECT min(series) FROM chunks WHERE series > ?", key):
            try:
                series = key.decode()
            except UnicodeDecodeError:
                continue
            home = self._one("SELECT partition FROM homes WHERE series = ?", key)
            self._database.execute("INSERT OR IGNORE INTO homes VALUES (?, ?)", [key, self._partition])
            state = self._one("SELECT record FROM states WHERE series = ?", key)
            yield Backlog(series, self._chunks(key), state, self.position, home)

    def _one(self, query: str, key: bytes | int) -> Any:
        row = self._database.execute(query, [key]).fetchone()
        return row and row[0]

    def _chunks(self, key: bytes) -> list[bytes]:
        listed = "SELECT rowid, count FROM chunks WHERE series = ? ORDER BY rowid DESC"
        chunks: list[bytes] = []
        messages = size = 0
        for row, count in self._database.execute(listed, [key]).fetchall():
            chunks.append(self._one("SELECT messages FROM chunks WHERE rowid = ?", row))
            messages, size = messages + count, size + len(chunks[-1])
            if messages >= self._keep or size >= SERIES_BYTES:
                break
        return chunks[::-1]


@contextmanager
def scratch_database() -> Iterator[sqlite3.Connection]:
    """SQLite unlinks a nameless database as it creates it, so even a killed process leaves nothing behind."""
    try:
        with closing(sqlite3.connect("")) as database:
            database.execute("PRAGMA journal_mode = OFF")
            database.execute("PRAGMA temp_store = FILE")
            yield database
    except sqlite3.OperationalError as error:
        raise OSError(
            f"cannot keep the history in a temporary file ({error}); "
            "set TMPDIR to a folder with more room, or read less with --last or --since"
        ) from None
