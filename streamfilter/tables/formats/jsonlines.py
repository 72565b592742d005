"""Messages as JSON: one a line, or all in one document."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

import msgspec

from streamfilter.errors import InputError, Problem
from streamfilter.limits import MAX_MESSAGE_BYTES
from streamfilter.tables.formats.base import CountedFile, RawBlock, TableFile
from streamfilter.tables.formats.lines import LineFile, LineReader, TextInput
from streamfilter.tables.formats.nested import find_rows, wraps_rows
from streamfilter.tables.formats.packed import check_held
from streamfilter.tables.header import HEAD_ROWS
from streamfilter.tables.options import LineRules, Note, Wanted
from streamfilter.text.paths import follow

_decode = msgspec.json.Decoder(dict).decode
_LIST = re.compile(r'":\s*\[\s*[{"\[]|"t(?:ime\w*)?":\s*\[')  # of rows or of times


def _field_names(record: Mapping[str, Any], depth: int = 4) -> Iterator[str]:
    """Nested fields are named by their dotted path."""
    for name, value in record.items():
        if isinstance(value, dict) and depth and name != "future":
            yield from (f"{name}.{inner}" for inner in _field_names(value, depth - 1))
        else:
            yield name


class _MessageFile(TableFile):
    holds_messages = True

    def _name_columns(self, records: list[dict[str, Any]]) -> None:
        self.columns = list(dict.fromkeys(name for record in records for name in _field_names(record)))

    def cells(self, block: RawBlock, column: str) -> list[Any]:
        if "." not in column:
            return [record.get(column) for record in block.records]
        path = column.split(".")
        return [follow(record, path) for record in block.records]


class JsonLinesFile(_MessageFile, LineFile):
    def __init__(self, text: TextInput) -> None:
        super().__init__(text)
        with text.reader(text.start) as reader:
            self._name_columns(_parse_lines(reader.lines()[: 10 * HEAD_ROWS], 1).records)

    def _is_whole(self, line: str) -> bool:
        """A closing brace shows that a line is whole, even with no line end after it."""
        return super()._is_whole(line) or not _parse_lines([line], 1).broken

    def _block(self, lines: list[str], reader: LineReader, final: bool) -> tuple[RawBlock, int]:
        return _parse_lines(lines, reader.cursor.line + 1), len(lines)


class DumpFile(JsonLinesFile):
    """Other people's messages, one a line, as the rows that a source makes of them."""

    def __init__(self, text: TextInput, rules: LineRules) -> None:
        LineFile.__init__(self, text)
        self.columns, self._read = list(rules.columns), rules.read
        self._last_line = self._messages = self._passed_over = 0

    def report(self, note: Note) -> None:
        """Call at the end. A misspelt `where` would otherwise give nothing, in silence."""
        if self._passed_over:
            note(
                f"{self.name}: passed over {self._passed_over:,} of {self._messages:,} messages, "
                "which fail the source's `where` or hold no reading"
            )

    def _block(self, lines: list[str], reader: LineReader, final: bool) -> tuple[RawBlock, int]:
        records: list[dict[str, Any]] = []
        numbers, texts, broken = [], [], {}
        for number, line in enumerate(lines, reader.cursor.line + 1):
            rows = self._read(message := line.strip())
            if message and number > self._last_line:  # a block may be read several times
                self._last_line = number
                self._messages += 1
                self._passed_over += not rows
            for row in rows:
                if isinstance(row, Problem):
                    broken[len(records)] = row
                records.append({} if isinstance(row, Problem) else row)
                texts.append(line if isinstance(row, Problem) else json.dumps(row))
                numbers.append(number)
        return RawBlock(records, numbers, broken=broken, texts=texts), len(lines)


def _parse_lines(lines: list[str], first: int) -> RawBlock:
    try:
        if max(map(len, lines), default=0) <= MAX_MESSAGE_BYTES:
            return RawBlock(list(map(_decode, lines)), range(first, first + len(lines)), texts=lines)
    except (ValueError, RecursionError, msgspec.MsgspecError):
        pass
    records: list[dict[str, Any]] = []
    numbers, texts, broken = [], [], {}
    for number, line in enumerate(lines, first):
        if not line.strip() or line.lstrip().startswith(("//", "#", "```")):
            continue
        record = _record(line)
        if isinstance(record, Problem):
            broken[len(records)], record = record, {}
        records.append(record)
        numbers.append(number)
        texts.append(line)
    return RawBlock(records, numbers, broken=broken, texts=texts)


def _record(line: str) -> dict[str, Any] | Problem:
    if len(line) > MAX_MESSAGE_BYTES:
        return Problem("too_large", f"the line is longer than {MAX_MESSAGE_BYTES} bytes")
    try:
        line.encode()
        record = json.loads(line)  # slower, but takes the NaN that Python writes
    except UnicodeError:
        return Problem("malformed", "the line is not UTF-8; name the file's encoding with --charset")
    except RecursionError:
        return Problem("too_large", "the line is nested too deeply")
    except json.JSONDecodeError as error:
        return Problem("malformed", f"the line is not JSON: {error.msg} at column {error.pos + 1}")
    except ValueError:
        return Problem("malformed", "the line holds a number with too many digits")
    if not isinstance(record, dict):
        return Problem("malformed", 'the line is not a JSON object such as {"t": 1, "y": 2.5}')
    return record


class JsonDocumentFile(_MessageFile, CountedFile):
    """One JSON document with all the rows in it. Unlike the other formats it is held in memory."""

    def __init__(self, text: TextInput, wanted: Wanted, key: str | None, packed: bool, note: Note) -> None:
        self.name, self.charset = text.name, text.charset
        with text.reader(text.start) as reader:
            while not reader.finished:
                reader.read()
                if packed:
                    check_held(self.name, reader.size)
            try:
                document = json.loads("".join(reader.lines()))
            except (ValueError, RecursionError) as error:
                raise InputError(
                    f"{self.name} is not valid JSON ({error}); write one object a line"
                ) from None
        key, self._records = find_rows(self.name, document, wanted, key)
        self.is_export = bool(key)
        if key:
            note(f"{self.name}: reading the rows under '{key}'")
        self._name_columns(self._records)

    def rows(self) -> Iterator[tuple[int, Any]]:
        return enumerate(self._records, 1)


def is_one_object(reader: LineReader, wanted: Wanted, live: bool) -> bool:
    """Whether text that begins with a brace is one object around the rows, and not a message on each line."""
    while True:
        first, *others = [line.strip() for line in reader.lines()[:HEAD_ROWS] if line.strip()]
        opened = first.endswith(("{", "[", ","))
        if others or reader.finished or reader.full or (live and not opened):
            break
        reader.read()
    try:
        document = json.loads(first)
    except (ValueError, RecursionError):
        if not others:  # too long to have been read whole, or a message that is half written
            return reader.full and not reader.lines()[-1].endswith("\n") and bool(_LIST.search(first[:9999]))
        return opened and (first.endswith("[") or not others[0].startswith("{"))
    alone = not others and (reader.finished or bool(wanted.values))
    return alone and wraps_rows(document, wanted)
