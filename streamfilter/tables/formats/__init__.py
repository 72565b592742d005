"""File formats, each a `TableFile`. `open_file` tells from the content which one a file has."""

import io
import re
import shutil
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any, cast

from streamfilter.errors import InputError
from streamfilter.tables.formats.base import TableFile
from streamfilter.tables.formats.binary import ParquetFile, WorkbookFile
from streamfilter.tables.formats.delimited import DELIMITERS, DelimitedFile, split_line
from streamfilter.tables.formats.jsonlines import JsonArrayFile, JsonLinesFile
from streamfilter.tables.formats.lines import CHUNK_BYTES, TextInput
from streamfilter.tables.header import HEAD_ROWS, count_names
from streamfilter.tables.options import Note, ReadOptions, Wanted

_BINARY = {b"PAR1": "parquet", b"PK\x03\x04": "xlsx"}
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as plain xlsx or as CSV",
    b"\x1f\x8b": "compressed; unpack it first, or pipe it in through `gunzip -c`",
    b"%PDF": "a PDF; export the table as CSV or xlsx",
}


def local_copy(path: str | Path, stack: ExitStack) -> Path:
    """The file itself, or a temporary copy of all that comes through a pipe."""
    if str(path) != "-" and Path(path).is_file():
        return Path(path)
    return _spool(b"", _pipe(path, stack), stack)


def display_name(path: str | Path) -> str:
    return "standard input" if str(path) == "-" else str(path)


def _pipe(path: str | Path, stack: ExitStack) -> io.BufferedReader:
    if str(path) == "-":
        return cast(io.BufferedReader, sys.stdin.buffer)
    return stack.enter_context(Path(path).open("rb"))


def _spool(head: bytes, stream: io.BufferedReader, stack: ExitStack) -> Path:
    path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "input"
    with path.open("wb") as copy:
        copy.write(head)
        shutil.copyfileobj(stream, copy)
    return path


def open_file(
    path: str | Path,
    name: str,
    options: ReadOptions,
    wanted: Wanted,
    pinned: dict[str, Any],
    note: Note,
    stack: ExitStack,
) -> TableFile:
    """`pinned` holds the guesses of earlier runs on this file, and receives new ones."""
    stream = _pipe(path, stack)
    head = stream.read1(CHUNK_BYTES)
    while len(head) < 4 and b"\n" not in head and (more := stream.read1(CHUNK_BYTES)):
        head += more
    for magic, reason in _UNREADABLE.items():
        if head.startswith(magic):
            raise InputError(f"{name} is {reason}")
    origin = Path(path) if str(path) != "-" and Path(path).is_file() else stream
    kind = options.format or _BINARY.get(head[:4])
    if kind in _BINARY.values():
        local = origin if isinstance(origin, Path) else _spool(head, stream, stack)
        if kind == "parquet":
            return ParquetFile(name, local, stack)
        return WorkbookFile(name, local, options, wanted, note, stack)
    charset = options.charset or pinned.get("charset")
    text = TextInput(name, origin, head, charset, [*wanted.names, *sorted(wanted.series_ids)[:100]], note)
    kind = kind or _text_format(text, Path(path).suffix.lower(), wanted)
    if kind in ("csv", "tsv"):
        delimiter = options.delimiter or pinned.get("delimiter") or ("\t" if kind == "tsv" else None)
        file: TableFile = DelimitedFile(text, options, wanted, delimiter)
    else:
        file = JsonArrayFile(text) if kind == "json" else JsonLinesFile(text)
    pinned.update(charset=file.charset, delimiter=file.delimiter if len(file.columns) > 1 else None)
    return file


def _text_format(text: TextInput, suffix: str, wanted: Wanted) -> str:
    with text.reader(text.start) as reader:
        while not (lines := [line.strip() for line in reader.lines()[:HEAD_ROWS] if line.strip()]):
            if reader.finished or reader.full:
                return "jsonl" if text.live or suffix in (".jsonl", ".ndjson") else "csv"
            reader.read()
    if re.match(r"\[\s*\{", "".join(lines[:2])) and not any(
        line.endswith("]") for line in lines[:1] if lines[1:]
    ):
        return "json"
    if suffix in (".jsonl", ".ndjson", ".json") or any(re.match(r'\{\s*"', line) for line in lines[:5]):
        return "jsonl"
    if not text.live:
        return "csv"
    # A pipe carries messages, even if the first is a bad one, unless it looks like a table.
    named = any(
        count_names(split_line(line, mark), wanted.names) for line in lines for mark in DELIMITERS[:-1]
    )
    tabular = re.search("[,;\t]", lines[0]) and not re.search("[][{}]", lines[0])
    return "csv" if named or tabular else "jsonl"
