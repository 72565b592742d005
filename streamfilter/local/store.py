"""The state file: all series' states, and how far each input and output has come, in one transaction."""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Literal

from streamfilter.errors import FormatTooNewError, InputError

FORMAT = 1
APPLICATION_ID = int.from_bytes(b"SFLT")
_STATEMENT_ROWS = 100

_SCHEMA = (
    "CREATE TABLE series (key BLOB PRIMARY KEY, record BLOB NOT NULL)",
    # Each series' record from before a last line that may be half written; NULL if it had none.
    "CREATE TABLE undo (key BLOB PRIMARY KEY, record BLOB)",
    # JSON on each file in use. The highest rowid of a role is the file used last.
    "CREATE TABLE marks (role TEXT, name TEXT, mark TEXT NOT NULL, UNIQUE (role, name))",
    # What the last commit owes each output file. It is appended only afterwards, so nothing is written twice.
    "CREATE TABLE outbox (name TEXT PRIMARY KEY, content BLOB NOT NULL)",
    # JSON lists of rows, for outputs that cannot be appended to and are rewritten from here.
    "CREATE TABLE spool (name TEXT, number INTEGER, content BLOB NOT NULL, PRIMARY KEY (name, number))",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT}",
)

Role = Literal["input", "output", "undo"]
Mark = dict[str, Any]
Records = tuple[list[bytes], list[bytes | None]]


@contextmanager
def open_store(path: Path | None) -> Iterator["Store"]:
    """The store, locked against other runs; temporary without a path. What is not committed is dropped."""
    try:
        # A name such as ":memory:" means a file here.
        with closing(sqlite3.connect(path.absolute() if path else "", timeout=1, isolation_level=None)) as db:
            yield Store(db, path)
    except sqlite3.Error as error:
        raise _explained(error, path) from None


def _explained(error: sqlite3.Error, path: Path | None) -> Exception:
    match getattr(error, "sqlite_errorcode", 0) & 0xFF:
        case sqlite3.SQLITE_BUSY:
            return InputError(f"{path} is in use by another run; wait for it to end, or give another --state")
        case sqlite3.SQLITE_NOTADB:
            return _foreign(path)
        case sqlite3.SQLITE_CORRUPT:
            return InputError(f"the state file {path} is damaged; restore a copy, or remove it to start over")
        case sqlite3.SQLITE_CANTOPEN | sqlite3.SQLITE_READONLY:
            return InputError(f"cannot write the state file {path}; give a file in a folder you may write to")
    return OSError(f"cannot save to {path or 'a temporary file'}: {error}")


def _foreign(path: Path | None) -> InputError:
    return InputError(f"{path} is not a streamfilter state file; give --state the name of a new file")


class Store:
    """A transaction is always open: every change waits for `commit`."""

    def __init__(self, connection: sqlite3.Connection, path: Path | None) -> None:
        self._db, self.path = connection, path
        # In this mode SQLite keeps its lock until the process ends, however it ends.
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        if not self._value("PRAGMA page_count"):
            self._db.execute("PRAGMA page_size = 16384")
            self._db.execute("PRAGMA auto_vacuum = FULL")
        self._db.execute("BEGIN EXCLUSIVE")
        self._check_or_create()
        self._db.execute("COMMIT")
        self._db.execute("PRAGMA journal_mode = WAL")
        self._db.execute("PRAGMA synchronous = FULL")
        self._db.execute("PRAGMA secure_delete = OFF")
        self._db.execute("BEGIN")

    def _check_or_create(self) -> None:
        if not self._value("SELECT count(*) FROM sqlite_master"):
            for statement in _SCHEMA:
                self._db.execute(statement)
        if self._value("PRAGMA application_id") != APPLICATION_ID:
            raise _foreign(self.path)
        if (found := self._value("PRAGMA user_version")) > FORMAT:
            raise FormatTooNewError(
                f"{self.path} has state format {found} and this release reads up to {FORMAT}; "
                "upgrade streamfilter"
            )

    def _value(self, query: str, *parameters: object) -> Any:
        row = self._db.execute(query, parameters).fetchone()
        return None if row is None else row[0]

    def commit(self) -> None:
        self._db.execute("COMMIT")
        self._db.execute("BEGIN")

    def name_of(self, file: Path) -> str:
        """Files beside or below the state file keep their names when the folder is moved."""
        file = file.resolve()
        folder = self.path.resolve().parent if self.path else file.parent
        name = (file.relative_to(folder) if file.is_relative_to(folder) else file).as_posix()
        return name.encode(errors="backslashreplace").decode()

    def states(self) -> Iterator[Records]:
        cursor = self._db.execute("SELECT key, record FROM series")
        while rows := cursor.fetchmany(4096):
            yield [row[0] for row in rows], [row[1] for row in rows]

    def save_states(self, keys: Sequence[bytes], records: Sequence[bytes | None]) -> None:
        pairs = list(zip(keys, records, strict=True))
        # Many rows to a statement halve the time, and for a bytearray Python seeks no adapter.
        cells = [bytearray(cell) for key, record in pairs if record is not None for cell in (key, record)]
        for first in range(0, len(cells), 2 * _STATEMENT_ROWS):
            part = cells[first : first + 2 * _STATEMENT_ROWS]
            rows = ",".join(["(?, ?)"] * (len(part) // 2))
            self._db.execute(
                f"INSERT INTO series VALUES {rows} ON CONFLICT (key) DO UPDATE SET record = excluded.record",
                part,
            )
        self._db.executemany("DELETE FROM series WHERE key = ?", ((key,) for key, r in pairs if r is None))

    def keep_for_undo(self, keys: Sequence[bytes]) -> None:
        self._db.executemany(
            "INSERT OR IGNORE INTO undo VALUES (?1, (SELECT record FROM series WHERE key = ?1))",
            ((key,) for key in keys),
        )

    def take_undo(self) -> Records:
        rows = self._db.execute("SELECT key, record FROM undo").fetchall()
        self._db.execute("DELETE FROM undo")
        self._db.execute("DELETE FROM marks WHERE role = 'undo'")
        return [row[0] for row in rows], [row[1] for row in rows]

    def mark(self, role: Role, name: str) -> Mark | None:
        text = self._value("SELECT mark FROM marks WHERE role = ? AND name = ?", role, name)
        return None if text is None else self._parsed(text)

    def recent_marks(self, role: Role, count: int) -> list[Mark]:
        query = "SELECT mark FROM marks WHERE role = ? ORDER BY rowid DESC LIMIT ?"
        return [self._parsed(text) for (text,) in self._db.execute(query, (role, count))]

    def set_mark(self, role: Role, name: str, mark: Mark) -> None:
        self._db.execute("INSERT OR REPLACE INTO marks VALUES (?, ?, ?)", (role, name, json.dumps(mark)))

    def _parsed(self, text: str) -> Mark:
        try:
            return dict(json.loads(text))
        except (ValueError, TypeError):
            raise InputError(f"the state file {self.path} is damaged; restore a copy") from None

    def owed(self, name: str) -> bytes:
        return self._value("SELECT content FROM outbox WHERE name = ?", name) or b""

    def set_owed(self, name: str, content: bytes) -> None:
        self._db.execute("INSERT OR REPLACE INTO outbox VALUES (?, ?)", (name, content))

    def spool(self, name: str, number: int, rows: bytes) -> None:
        self._db.execute("INSERT INTO spool VALUES (?, ?, ?)", (name, number, rows))

    def spooled(self, name: str, number: int) -> bytes:
        rows: bytes | None = self._value(
            "SELECT content FROM spool WHERE name = ? AND number = ?", name, number
        )
        if not rows:
            raise InputError(f"the state file {self.path} is damaged; restore a copy")
        return rows

    def cut_spool(self, name: str, count: int) -> None:
        self._db.execute("DELETE FROM spool WHERE name = ? AND number >= ?", (name, count))
