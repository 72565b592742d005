"""A database on disk for what would not fit in memory."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager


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
