"""JSON Lines: one message a line."""

import json
from collections.abc import Generator, Iterator, Mapping
from typing import Any

import msgspec

from streamfilter.errors import InputError, Problem
from streamfilter.limits import MAX_MESSAGE_BYTES
from streamfilter.tables.header import HEAD_ROWS
from streamfilter.tables.lines import TextInput
from streamfilter.tables.sheets import CountedSource
from streamfilter.tables.source import Block, Cursor, Source

_decode = msgspec.json.Decoder(dict).decode


def field_names(record: Mapping[str, Any], depth: int = 4) -> Iterator[str]:
    """Nested fields are named by their dotted path."""
    for name, value in record.items():
        if isinstance(value, dict) and depth and name != "future":
            yield from (f"{name}.{inner}" for inner in field_names(value, depth - 1))
        else:
            yield name


def field_cells(records: list[dict[str, Any]], name: str) -> list[Any]:
    if "." not in name:
        return [record.get(name) for record in records]
    path = name.split(".")
    return [record[name] if name in record else _follow(record, path) for record in records]


def _follow(value: Any, path: list[str]) -> Any:
    for step in path:
        if isinstance(value, list) and step.isdecimal() and int(step) < len(value):
            value = value[int(step)]
        else:
            value = value.get(step) if isinstance(value, dict) else None
    return value


class JsonLinesSource(Source):
    self_describing = True

    def __init__(self, text: TextInput) -> None:
        self.name, self.live, self.charset, self._text = text.name, text.live, text.charset, text
        self.start = text.start
        with text.reader(text.start) as reader:
            records = _block(reader.lines()[: 10 * HEAD_ROWS], 1).records
        self.columns = list(dict.fromkeys(name for record in records for name in field_names(record)))

    def holds(self, cursor: Cursor) -> bool:
        return self._text.holds(cursor)

    def cells(self, block: Block, column: str) -> list[Any]:
        return field_cells(block.records, column)

    def blocks(self, start: Cursor, stop: int | None = None) -> Generator[Block, None, None]:
        with self._text.reader(start, stop) as reader:
            while True:
                lines = reader.lines()
                # A closing brace shows that a last line is whole, even with no line end after it.
                unfinished = (
                    reader.finished
                    and bool(lines)
                    and lines[-1][-1] not in "\r\n"
                    and _block(lines[-1:], 1).broken
                )
                whole = lines[:-1] if unfinished else lines
                block = _block(whole, reader.cursor.line + 1)
                block.end, block.last = reader.consume(len(whole)), reader.finished
                if whole or block.last:
                    yield block
                if block.last:
                    break
                reader.read()
            if rest := reader.lines():
                block = _block(rest, reader.cursor.line + 1)
                block.end, block.last, block.unfinished = reader.consume(len(rest)), True, True
                yield block


def _block(lines: list[str], first: int) -> Block:
    try:
        if max(map(len, lines), default=0) <= MAX_MESSAGE_BYTES:
            return Block(list(map(_decode, lines)), range(first, first + len(lines)), Cursor(), texts=lines)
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
    return Block(records, numbers, Cursor(), broken, texts)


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


class JsonArraySource(CountedSource):
    """One array of objects. Unlike the other formats it is held in memory."""

    self_describing = True

    def __init__(self, text: TextInput) -> None:
        self.name, self.charset = text.name, text.charset
        with text.reader(text.start) as reader:
            while not reader.finished:
                reader.read()
            try:
                self._records = json.loads("".join(reader.lines()))
            except (ValueError, RecursionError) as error:
                raise InputError(
                    f"{self.name} is not valid JSON ({error}); write one object a line"
                ) from None
        if not all(isinstance(record, dict) for record in self._records):
            raise InputError(f'{self.name} must hold only objects such as {{"t": 1, "y": 2.5}}')
        self.columns = list(dict.fromkeys(name for record in self._records for name in field_names(record)))

    def rows(self) -> Iterator[tuple[int, Any]]:
        return enumerate(self._records, 1)

    def cells(self, block: Block, column: str) -> list[Any]:
        return field_cells(block.records, column)
