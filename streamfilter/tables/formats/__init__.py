"""File formats, each a `TableFile`. `open_file` tells from the content which one a file has."""

import io
import re
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any, cast

from streamfilter.errors import InputError
from streamfilter.tables.formats.base import TableFile
from streamfilter.tables.formats.binary import ParquetFile, WorkbookFile
from streamfilter.tables.formats.delimited import DelimitedFile
from streamfilter.tables.formats.dialect import DELIMITERS, body_as_in_history, leading_comments, split_line
from streamfilter.tables.formats.jsonlines import DumpFile, JsonDocumentFile, JsonLinesFile, is_one_object
from streamfilter.tables.formats.lines import CHUNK_BYTES, TextInput
from streamfilter.tables.formats.packed import ZIP, check_inflation, codec_of, inflating, spool, unzipped
from streamfilter.tables.header import HEAD_ROWS, count_names
from streamfilter.tables.options import Note, ReadOptions, Wanted

_MOST_LAYERS = 2  # such as a compressed file in an archive
_BINARY = {b"PAR1": "parquet", ZIP: "xlsx"}
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as plain xlsx or as CSV",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar(?:\x00|  \x00)": "a 7z, rar or tar archive; unpack it first",
    b"%PDF": "a PDF; export the table as CSV or xlsx",
}


def local_copy(path: str | Path, stack: ExitStack, options: ReadOptions) -> Path:
    """For reading whole into memory: the file itself, or a temporary copy of it unpacked, or of a pipe."""
    origin, head, _ = _unpacked(path, display_name(path), options, stack, held=True)
    return origin if isinstance(origin, Path) else spool(head, origin, stack)


def display_name(path: str | Path) -> str:
    return "standard input" if str(path) == "-" else str(path)


def _pipe(path: str | Path, stack: ExitStack) -> io.BufferedReader:
    if str(path) == "-":
        return cast(io.BufferedReader, sys.stdin.buffer)
    return stack.enter_context(Path(path).open("rb"))


def _head(stream: io.BufferedReader) -> bytes:
    head = stream.read1(CHUNK_BYTES)
    while len(head) < 4 and b"\n" not in head and (more := stream.read1(CHUNK_BYTES)):
        head += more
    return head


def _unpacked(
    path: str | Path, name: str, options: ReadOptions, stack: ExitStack, held: bool = False
) -> tuple[Path | io.BufferedReader, bytes, bool]:
    """The content as a file or pipe, its first bytes, and whether it was packed."""
    stream = _pipe(path, stack)
    file = Path(path) if str(path) != "-" and Path(path).is_file() else None
    head = _head(stream)
    for layers in range(_MOST_LAYERS + 1):
        if codec_of(head):
            stream = inflating(name, head, stream, held, stack)
            file = file and spool(b"", stream, stack, Path(file.stem).suffix.lower())
        elif head.startswith(ZIP):
            archive = file or spool(head, stream, stack)
            file = unzipped(name, archive, options.sheet, held, stack)
            if file == archive:
                return file, head, layers > 0
        else:
            return file or stream, head, layers > 0
        # Each layer could inflate a hundredfold.
        if layers and file and Path(path).is_file():
            check_inflation(name, Path(path).stat().st_size, file.stat().st_size)
        stream = _pipe(file, stack) if file else stream
        head = _head(stream)
    raise InputError(f"{name} is packed over and over; unpack it first")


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
    origin, head, packed = _unpacked(path, name, options, stack)
    for magic, reason in _UNREADABLE.items():
        if re.match(magic, head, re.DOTALL):
            raise InputError(f"{name} is {reason}")
    kind = options.format or _BINARY.get(head[:4])
    if options.source and kind not in (None, "jsonl"):
        raise InputError(f"--source reads text with one message a line, but {name} is read as {kind}")
    if kind in _BINARY.values():
        local = origin if isinstance(origin, Path) else spool(head, origin, stack)
        if kind == "parquet":
            return ParquetFile(name, local, stack)
        return WorkbookFile(name, local, options, wanted, note, stack)
    charset = options.charset or pinned.get("charset")
    text = TextInput(name, origin, head, charset, [*wanted.names, *sorted(wanted.series_ids)[:100]], note)
    if not options.source:
        kind = kind or _text_format(text, (text.path or Path(path)).suffix.lower(), wanted)
    if options.source:
        dump = DumpFile(text, options.source)
        stack.callback(dump.report, note)
        file: TableFile = dump
    elif kind in ("csv", "tsv"):
        delimiter = options.delimiter or pinned.get("delimiter") or ("\t" if kind == "tsv" else None)
        file = DelimitedFile(text, options, wanted, delimiter, note)
    elif kind == "json":
        file = JsonDocumentFile(text, wanted, options.sheet, packed, note)
    else:
        file = JsonLinesFile(text)
    file.path = text.path
    pinned.update(charset=file.charset, delimiter=file.delimiter if len(file.columns) > 1 else None)
    return file


def _first_lines(lines: list[str]) -> list[str]:
    count = HEAD_ROWS + leading_comments(lines[: 20 * HEAD_ROWS])
    return [line.strip() for line in lines[:count] if line.strip()]


def _text_format(text: TextInput, suffix: str, wanted: Wanted) -> str:
    with text.reader(text.start) as reader:
        while not (lines := _first_lines(reader.lines())):
            if reader.finished or reader.full:
                return "jsonl" if text.live or suffix in (".jsonl", ".ndjson") else "csv"
            reader.read()
        if re.match(r'\{\s*("|$)', lines[0]) and is_one_object(reader, wanted, text.live):
            return "json"
    if re.match(r"\[\s*(\[\s*)?\{", "".join(lines[:3])) and not any(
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
    names = (*wanted.names, *wanted.read_as.get("time_columns", {}).values())
    spaced = any(count_names(split_line(line.lstrip("# "), " "), names) > 1 for line in lines)
    bare = body_as_in_history(lines, None, wanted) is not None
    named = named or ((spaced or bare) and "{" not in "".join(lines))
    tabular = re.search("[,;\t]", lines[0]) and not re.search("[][{}]", lines[0])
    return "csv" if named or tabular else "jsonl"
