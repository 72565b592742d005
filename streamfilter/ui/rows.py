"""The rows of a file that `run` wrote, read as it grows and found again by their offsets.

Text is split here exactly as it was written. The readers of people's files would take an id that begins with
`#` for a comment and drop its leading spaces, and cannot pass over the lines of other series unparsed.
"""

import csv
import io
import json
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import accumulate
from pathlib import Path
from typing import IO, Any

import msgspec

from streamfilter.engine.fields import FORECAST_T
from streamfilter.errors import InputError
from streamfilter.local.files import begins_as, stamp
from streamfilter.tables import ReadOptions, Wanted, encode_rows
from streamfilter.tables.formats import open_file
from streamfilter.tables.formats.lines import LONGEST_ROW_BYTES
from streamfilter.tables.formats.packed import ZIP
from streamfilter.tables.writer import unguarded

Row = dict[str, Any]

CHUNK_BYTES = 256 * 1024
_BOM = b"\xef\xbb\xbf"
# The columns of results, alerts and dead letters that hold text even where it spells a number.
_TEXT = frozenset({"series", "model", "version", "status", "kind", "exception", "message", "input"})
_decode = msgspec.json.Decoder(dict).decode
_decode_number = msgspec.json.Decoder(int | float).decode
_decode_numbers = msgspec.json.Decoder(list[int | float | None]).decode


class Rows:
    """One life of a file. A Parquet file or a workbook is copied to a temporary file of JSON Lines."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self.path, self.position, self.unreadable = path, 0, 0
        self._file: IO[bytes] = stack.enter_context(path.open("rb"))
        self._marks = [0]  # offsets at which a row begins, about a chunk apart
        self._header: list[str] = []
        self._numeric: list[str] = []
        self._times: list[str] = []
        self._delimiter: str | None = None
        self._blocks: Iterator[bytes] = iter(())
        self._is_copy = self._file.read(4) in (b"PAR1", ZIP)
        self._stamp = stamp(path, None if self._is_copy else 0)
        if self._is_copy:
            self._file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            self._blocks = _as_lines(path, stack)

    def is_replaced(self) -> bool:
        return stamp(self.path) != self._stamp if self._is_copy else not begins_as(self.path, self._stamp)

    def share_read(self) -> float:
        """Roughly; a copy does not know how long it will be."""
        return 0.0 if self._is_copy else self.position / max(self.path.stat().st_size, self.position, 1)

    def more(self) -> list[tuple[int, Row]] | None:
        """The next whole rows with their offsets, or None at the present end."""
        if self._is_copy and self._file.seek(0, 2) == self.position:
            self._file.write(next(self._blocks, b""))
        lines = self._whole_lines(CHUNK_BYTES) or self._whole_lines(LONGEST_ROW_BYTES)
        if not lines:
            return None
        start, self.position = self.position, self.position + sum(map(len, lines))
        if not self._is_copy:
            self._stamp = stamp(self.path, self.position)
        if start - self._marks[-1] >= CHUNK_BYTES // 2:
            self._marks.append(start)
        if self._delimiter and not self._header:
            self._header = self._cells(lines[0].removeprefix(_BOM))
            untyped = [name for name in dict.fromkeys(self._header) if name not in _TEXT]
            self._times = [name for name in untyped if name == "t" or name.startswith(FORECAST_T)]
            self._numeric = [name for name in untyped if name not in self._times]
        rows = [(offset, self._row(line)) for offset, line in self._numbered(lines, start)]
        self.unreadable += sum(row is None for _, row in rows)
        return [(offset, row) for offset, row in rows if row is not None]

    def before(self, end: int, series: str | None) -> tuple[int, list[tuple[int, Row]]]:
        """A step back from the offset `end`: where it led, and those of its rows that mention `series`."""
        earlier = [mark for mark in self._marks if mark < end]
        start = earlier[max(len(earlier) - (4 if series is None else 16), 0)] if earlier else 0
        self._file.seek(start)
        data = self._file.read(end - start)
        if series is None:
            wanted = self._numbered(self._split(data), start)
        elif self._delimiter and b'"' in data:
            [spelling] = self._spellings(series)
            wanted = [pair for pair in self._numbered(self._split(data), start) if spelling in pair[1]]
        else:
            found = (pair for spelling in self._spellings(series) for pair in _lines_with(spelling, data))
            wanted = [(start + at, line) for at, line in found if start + at or not self._delimiter]
        return start, [(offset, row) for offset, line in wanted if (row := self._row(line)) is not None]

    def _spellings(self, series: str) -> set[bytes]:
        if self._delimiter:
            return {encode_rows([[series]], self._delimiter)[:-1].strip(b'"')}
        return {msgspec.json.encode(series), json.dumps(series).encode()}

    def _whole_lines(self, size: int) -> list[bytes]:
        self._file.seek(self.position)
        data = self._file.read(size)
        if not self.position:
            first = data.removeprefix(_BOM).lstrip().partition(b"\n")[0]
            self._delimiter = None if first[:1] in b"{" else "\t" if b"\t" in first else ","
        lines = self._split(data)
        if lines and not self._is_whole(lines[-1]):
            lines.pop()
        if not lines and len(data) == LONGEST_ROW_BYTES:
            raise InputError(f"{self.path} has a line of over {size >> 20} MiB, so `run` did not write it")
        return lines

    def _is_whole(self, line: bytes) -> bool:
        if self._delimiter:
            return line.endswith(b"\n") and line.count(b'"') % 2 == 0
        return line.endswith(b"\n") or self._row(line) is not None

    def _split(self, data: bytes) -> list[bytes]:
        """With their ends. In a table, a line end between quotes belongs to the cell."""
        lines = io.BytesIO(data).readlines()
        if not (self._delimiter and b'"' in data):
            return lines
        rows: list[list[bytes]] = []
        quoted = False
        for line in lines:
            if not quoted:
                rows.append([])
            rows[-1].append(line)
            quoted ^= line.count(b'"') % 2 == 1
        return list(map(b"".join, rows))

    def _numbered(self, lines: list[bytes], start: int) -> list[tuple[int, bytes]]:
        """Without blank lines and the header."""
        pairs = zip(accumulate(map(len, lines), initial=start), lines, strict=False)
        return [pair for pair in pairs if not pair[1].isspace() and (pair[0] or not self._delimiter)]

    def _cells(self, line: bytes) -> list[str]:
        text, delimiter = line.decode(errors="replace"), self._delimiter or ","
        if '"' not in text:
            cells = text.rstrip("\r\n").split(delimiter)
        else:
            try:
                cells = next(csv.reader([text], delimiter=delimiter))
            except csv.Error:
                return []
        return list(map(unguarded, cells)) if "'" in text else cells

    def _row(self, line: bytes) -> Row | None:
        if not self._delimiter:
            try:
                return _decode(line.removeprefix(_BOM))
            except (msgspec.MsgspecError, ValueError, RecursionError):
                return None
        cells = self._cells(line)
        return (
            _typed(self._header, self._numeric, self._times, cells)
            if len(cells) == len(self._header)
            else None
        )


def _lines_with(word: bytes, data: bytes) -> Iterator[tuple[int, bytes]]:
    end = 0
    while end < len(data) and (found := data.find(word, end)) >= 0:
        start, end = data.rfind(b"\n", 0, found) + 1, data.find(b"\n", found) + 1 or len(data)
        yield start, data[start:end]


def _typed(names: list[str], numeric: list[str], times: list[str], cells: list[str]) -> Row:
    """As the row would be in JSON Lines."""
    row: Row = dict(zip(names, cells, strict=True))
    try:  # all at once, since a result has dozens
        numbers = _decode_numbers(f"[{','.join([row[name] or 'null' for name in numeric])}]")
        row.update(zip(numeric, numbers, strict=True))
    except (msgspec.MsgspecError, ValueError):
        row.update({name: _cell(row[name]) for name in numeric})
    for name in times:
        row[name] = _cell(row[name])
    return row


def _cell(text: str) -> object:
    if text[4:5] == "-" and text[:4].isdigit():  # a date, and an exception is dear
        return text
    try:
        return _decode_number(text)
    except msgspec.MsgspecError:
        return text or None


def _as_lines(path: Path, stack: ExitStack) -> Iterator[bytes]:
    table = open_file(
        path, str(path), ReadOptions(header_row=1), Wanted.everything(), {}, lambda _: None, stack
    )
    encode = msgspec.json.Encoder(enc_hook=str).encode_lines
    for block in table.blocks(table.start):
        yield encode([dict(zip(table.columns, record, strict=True)) for record in block.records])
