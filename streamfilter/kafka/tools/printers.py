"""The two forms of `tail`'s output. Each is made of records and their lines of JSON."""

import asyncio
import json
import re
import sys

from streamfilter.kafka.client.reader import Record
from streamfilter.kafka.tools.screen import (
    Row,
    StreamedTable,
    alert_row,
    dead_letter_row,
    result_row,
    unreadable_row,
)
from streamfilter.terminal import width_of

_FIRST_ROWS_SECONDS = 0.3
_NOT_ASCII = re.compile(r"[^\n -~]")


class JsonPrinter:
    async def expect(self, records: list[Record], lines: list[bytes]) -> None:
        """These may be printed next."""

    def text(self, records: list[Record], lines: list[bytes]) -> bytes:
        text = b"".join(lines)
        if sys.stdout.isatty():  # JSON may hold some control codes as they are
            return _NOT_ASCII.sub(_escaped, text.decode()).encode()
        return text


def _escaped(found: re.Match[str]) -> str:
    return found[0] if found[0].isprintable() else json.dumps(found[0])[1:-1]


class TablePrinter:
    def __init__(self, dead_letters: bool, alerts: bool) -> None:
        self._row_of = dead_letter_row if dead_letters else alert_row if alerts else result_row
        heading = "REASON" if dead_letters else "DETAILS" if alerts else ""
        self._table, self._begun = StreamedTable(lambda: width_of(sys.stdout), heading), False

    def _row(self, record: Record, line: bytes) -> Row:
        key = (record.key or b"").decode(errors="backslashreplace")
        try:
            return self._row_of(key, json.loads(line))
        except RecursionError:
            return unreadable_row(key, line.decode().rstrip())

    def _rows(self, records: list[Record], lines: list[bytes]) -> list[Row]:
        return list(map(self._row, records, lines))

    async def expect(self, records: list[Record], lines: list[bytes]) -> None:
        """The first rows wait a moment for those of other partitions, so that the columns suit them all."""
        if lines and not self._begun:
            self._table.make_room(self._rows(records, lines))
            await asyncio.sleep(_FIRST_ROWS_SECONDS)
            self._begun = True

    def text(self, records: list[Record], lines: list[bytes]) -> bytes:
        text = "".join(line + "\n" for line in self._table.lines(self._rows(records, lines)))
        return text.encode(sys.stdout.encoding or "utf-8", "replace")
