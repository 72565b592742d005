"""Compressed files and zip archives. A file is inflated to a temporary one, and a pipe as it is read."""

import bz2
import gzip
import io
import lzma
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from streamfilter.errors import InputError
from streamfilter.limits import ANY_INFLATION_BYTES, MAX_HELD_BYTES, MAX_INFLATION
from streamfilter.tables.header import listing

ZIP = b"PK\x03\x04"
_TABLES = (".csv", ".tsv", ".txt", ".dat", ".json", ".jsonl", ".ndjson", ".parquet", ".xlsx")
_ABOUT_THE_DATA = re.compile(r"read.?me|licen[cs]e|meta.?dat", re.IGNORECASE)


def _zstd(stream: Any) -> Any:
    import pyarrow

    return pyarrow.CompressedInputStream(stream, "zstd")


_CODECS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": _zstd,  # the second begins a frame to be skipped
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}


def codec_of(head: bytes) -> Callable[[Any], Any] | None:
    return next((codec for magic, codec in _CODECS.items() if re.match(magic, head)), None)


def check_inflation(name: str, packed: int, inflated: int) -> None:
    if inflated > max(ANY_INFLATION_BYTES, MAX_INFLATION * packed):
        raise InputError(
            f"{name} inflates to over {MAX_INFLATION} times its size, which is the limit; "
            "if it is to be trusted, unpack it first"
        )


def check_held(name: str, inflated: int) -> None:
    if inflated > MAX_HELD_BYTES:
        raise InputError(
            f"{name} inflates to over {MAX_HELD_BYTES >> 20} MiB, the limit for what is held in memory; "
            "split it, or unpack it first"
        )


@contextmanager
def _damage(name: str) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{name} cannot be unpacked ({str(error)[:200]}); get a whole, plain copy"
        ) from error


class _Rejoined(io.RawIOBase):
    """A stream with the `head` that was read from it put back. It gives what has arrived, and counts it."""

    def __init__(self, head: bytes, stream: io.BufferedReader) -> None:
        self._head, self._stream, self.count = head, stream, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data, self._head = (
            self._head[: len(buffer)] or self._stream.read1(len(buffer)),
            self._head[len(buffer) :],
        )
        buffer[: len(data)] = data
        self.count += len(data)
        return len(data)


class _Inflated(io.RawIOBase):
    """What a decompressor gives, within the limits. `packed` tells how much it has taken in."""

    def __init__(self, name: str, stream: Any, packed: Callable[[], int], held: bool) -> None:
        self._name, self._stream, self._packed, self._held, self._count = name, stream, packed, held, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with _damage(self._name):
            data = self._stream.read1(len(buffer))
        self._count += len(data)
        check_inflation(self._name, self._packed(), self._count)
        if self._held:
            check_held(self._name, self._count)
        buffer[: len(data)] = data
        return len(data)


def inflating(name: str, head: bytes, stream: io.BufferedReader, held: bool, stack: ExitStack) -> Any:
    """The content of a compressed stream as a buffered one. If `held`, it will all be kept in memory."""
    packed, codec = _Rejoined(head, stream), codec_of(head)
    assert codec is not None
    return io.BufferedReader(_Inflated(name, stack.enter_context(codec(packed)), lambda: packed.count, held))


def spool(head: bytes, stream: Any, stack: ExitStack, suffix: str = "") -> Path:
    """A temporary file with the `head` and the rest of the stream."""
    path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / f"input{suffix * (suffix in _TABLES)}"
    with path.open("wb") as copy:
        copy.write(head)
        shutil.copyfileobj(stream, copy)
    return path


def unzipped(name: str, path: Path, asked: str | None, held: bool, stack: ExitStack) -> Path:
    """A copy of the table in an archive. A workbook, which is a zip archive too, stays as it is."""
    if not zipfile.is_zipfile(path):
        return path
    with _damage(name):
        archive = stack.enter_context(zipfile.ZipFile(path))
    if {"[Content_Types].xml", "xl/workbook.xml"} & set(archive.namelist()):
        sizes = {member.filename: member.file_size for member in archive.infolist()}
        check_inflation(name, path.stat().st_size, sum(sizes.values()))
        # Sheets are read a row at a time, but their shared strings and styles all at once.
        check_held(name, sum(size for part, size in sizes.items() if held or "worksheets/" not in part))
        return path
    if "mimetype" in archive.namelist():
        raise InputError(f"{name} is an OpenDocument file; save it as xlsx or as CSV")
    member = _choose_member(name, archive.infolist(), asked)
    with _damage(name):
        stream = stack.enter_context(archive.open(member))
    size = min(member.compress_size, path.stat().st_size)
    suffix = PurePosixPath(member.filename).suffix.lower()
    return spool(b"", _Inflated(name, stream, lambda: size, held), stack, suffix)


def _choose_member(name: str, members: list[zipfile.ZipInfo], asked: str | None) -> zipfile.ZipInfo:
    files = [(PurePosixPath(member.filename), member) for member in members if not member.is_dir()]
    files = [
        (path, member) for path, member in files if path.name[:1] != "." and "__MACOSX" not in path.parts
    ]
    if asked is not None and len(files) > 1:
        chosen = [member for path, member in files if asked in (str(path), path.name, path.stem)]
    else:
        files = [file for file in files if file[0].suffix.lower() in _TABLES] or files
        files = [file for file in files if not _ABOUT_THE_DATA.search(file[0].name)] or files
        chosen = [member for _, member in files]
    if len(chosen) != 1:
        names = listing(str(path) for path, _ in files)
        raise InputError(
            f"{name} holds the files {names}; choose one with --sheet" if files else f"{name} is empty"
        )
    return chosen[0]
