"""Whole lines of text from a file or a pipe, with the byte offset and checksum of what was read."""

import io
import zlib
from abc import abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from streamfilter.errors import InputError
from streamfilter.tables.formats.base import Cursor, RawBlock, TableFile
from streamfilter.tables.options import Note
from streamfilter.text.encodings import detect_encoding, named_encoding

CHUNK_BYTES = 128 * 1024
LONGEST_ROW_BYTES = 4 * 1024 * 1024

#: Reads whole lines, given the number of the first, in a way of its own; or gives None.
Shortcut = Callable[[bytes, int], RawBlock | None]


class LineReader:
    """Offers lines again and again, each time with more, until they are consumed."""

    def __init__(self, stream: io.BufferedReader, codec: str, cursor: Cursor, stop: int | None) -> None:
        self.cursor = cursor
        self.finished = False
        self._stream, self._codec, self._stop = stream, codec, stop
        self._unit = {"utf-16": 2, "utf-32": 4}.get(codec[:6], 1)
        # Either way, text encodes back to as many bytes as it came from.
        self._errors = "surrogateescape" if self._unit == 1 else "surrogatepass"
        self._buffer = b""
        self._lines: list[str] = []

    @property
    def size(self) -> int:
        return len(self._buffer)

    @property
    def full(self) -> bool:
        return self.size > LONGEST_ROW_BYTES

    def feed(self, data: bytes) -> None:
        self._buffer += data

    def read(self) -> None:
        """Take in more; on a pipe, wait until something arrives."""
        ahead = self.cursor.offset + len(self._buffer)
        size = max(CHUNK_BYTES, len(self._buffer))
        if self._stop is not None:
            size = min(size, self._stop - ahead)
        data = self._stream.read1(size) if size > 0 else b""
        self._buffer += data
        self.finished = not data or ahead + len(data) == self._stop

    def lines(self) -> list[str]:
        """Unconsumed lines with their ends. Only the last of a finished or full reader may lack one."""
        whole = len(self._buffer) - len(self._buffer) % self._unit
        try:
            text = self._buffer[:whole].decode(self._codec, self._errors)
        except UnicodeError:
            raise InputError(f"the text is not {self._codec}; name its encoding with --charset") from None
        self._lines = lines = io.StringIO(text, newline="").readlines()
        # A final \r waits too: it may be half of \r\n.
        if lines and not self.finished and lines[-1][-1] != "\n" and not (self.full and len(lines) == 1):
            return lines[:-1]
        return lines

    def consume(self, count: int) -> Cursor:
        """Drop the first `count` of the lines last offered, and the rest of one too long to hold."""
        cut_short = count > 0 and self._lines[count - 1][-1] not in "\r\n"
        self._drop(count)
        while cut_short and not self.finished:
            self.read()
            self.lines()
            cut_short = not self._lines or self._lines[0][-1] not in "\r\n"
            self._drop(1)
        self.cursor = self.cursor._replace(line=self.cursor.line + count - cut_short)
        return self.cursor

    def whole_lines(self) -> bytes:
        """The bytes of the lines on offer that have an end; empty unless the last of those is a newline."""
        size = self._buffer.rfind(b"\n") + 1
        waiting = self._buffer[size : None if self.finished else -1]
        return b"" if b"\r" in waiting else self._buffer[:size]

    def skip(self, lines: bytes, count: int) -> Cursor:
        """Consume the `count` lines that `whole_lines` gave."""
        offset, line, checksum = self.cursor
        self.cursor = Cursor(offset + len(lines), line + count, zlib.crc32(lines, checksum))
        self._buffer = self._buffer[len(lines) :]
        return self.cursor

    def _drop(self, count: int) -> None:
        self._lines = self._lines[count:]
        kept = len("".join(self._lines).encode(self._codec, self._errors)) + len(self._buffer) % self._unit
        size = len(self._buffer) - kept
        offset, line, checksum = self.cursor
        self.cursor = Cursor(offset + size, line, zlib.crc32(self._buffer[:size], checksum))
        self._buffer = self._buffer[size:]


class TextInput:
    """A text file as long as it was when opened, or a pipe."""

    def __init__(
        self,
        name: str,
        origin: Path | io.BufferedReader,
        head: bytes,
        charset: str | None,
        expected: Iterable[str],
        note: Note,
    ) -> None:
        """`head` is what has been read of the origin; `expected` are words that tell code pages apart."""
        self.name = name
        self.path = origin if isinstance(origin, Path) else None
        self.live = self.path is None
        self._size = self.path.stat().st_size if self.path else None
        seen, mark = detect_encoding(head[:2000])
        self.charset: str | None = seen
        if not mark and charset is not None:
            self.charset = named_encoding(charset, seen)
        elif not mark and not seen.startswith("utf-16"):
            self.charset = self._guess(expected, note)
        self.start = Cursor(mark, 0, zlib.crc32(head[:mark]))
        if not isinstance(origin, Path):
            self._pipe = LineReader(origin, self.charset or "utf-8", self.start, None)
            self._pipe.feed(head[mark:])

    @contextmanager
    def reader(self, start: Cursor, stop: int | None = None) -> Iterator[LineReader]:
        """A reader that has taken in its first bytes. A pipe has only one, which goes on where it is."""
        if self.path is None:
            yield self._pipe
            return
        with self.path.open("rb") as stream:
            line_end = "\r\n".encode(self.charset or "utf-8")
            stream.seek(max(start.offset - len(line_end) // 2, 0))
            if start.line and stream.read(len(line_end)) == line_end:  # the last run stopped between the two
                start = start._replace(line=start.line - 1)
            stream.seek(start.offset)
            reader = LineReader(stream, self.charset or "utf-8", start, self._size if stop is None else stop)
            reader.read()
            yield reader

    def _guess(self, expected: Iterable[str], note: Note) -> str | None:
        """Judged by the first lines that are not ASCII, wherever they are; None if there are none."""
        if self.path is None:
            return None
        sample = b""
        with self.path.open("rb") as stream:
            while len(sample) < CHUNK_BYTES and (data := stream.read(CHUNK_BYTES)):
                data += stream.readline(CHUNK_BYTES)
                if not data.isascii():
                    sample += b"".join(line for line in data.splitlines(True) if not line.isascii())
        if not sample:
            return None
        # A few stray bytes spoil their own rows only.
        charset = detect_encoding(sample, expected, stray_share=1 / 2)[0]
        if charset == "utf-8":
            return charset
        example = sample.splitlines()[0].decode(charset, "replace")[:40]
        note(f"{self.name} is not UTF-8; as {charset} it reads {example!r}. If that is wrong, set --charset")
        return charset


class LineFile(TableFile):
    """A text format whose rows end at line ends, so that it may be a pipe, or grow."""

    def __init__(self, text: TextInput) -> None:
        self.name, self.live, self.charset, self._text = text.name, text.live, text.charset, text
        self.start = text.start

    @abstractmethod
    def _block(self, lines: list[str], reader: LineReader, final: bool) -> tuple[RawBlock, int]:
        """The rows in these lines, and how many lines they take. If `final`, they must take all."""

    def _is_whole(self, line: str) -> bool:
        """Whether the file's last line is known to be complete."""
        return line[-1] in "\r\n"

    def is_unchanged_to(self, cursor: Cursor) -> bool:
        if self._text.path is None:
            return False
        checksum, left = 0, cursor.offset
        with self._text.path.open("rb") as stream:
            while data := stream.read(min(left, 8 * CHUNK_BYTES)):
                checksum, left = zlib.crc32(data, checksum), left - len(data)
        return left == 0 and checksum == cursor.checksum

    def blocks(
        self, start: Cursor, stop: int | None = None, shortcut: Shortcut | None = None
    ) -> Generator[RawBlock, None, None]:
        with self._text.reader(start, stop) as reader:
            while True:
                whole = reader.whole_lines() if shortcut else b""
                if shortcut and whole and (block := shortcut(whole, reader.cursor.line + 1)):
                    used = len(block.lines)
                    block.end, block.last = reader.skip(whole, used), reader.finished
                else:
                    lines = reader.lines()
                    open_end = reader.finished and bool(lines) and not self._is_whole(lines[-1])
                    block, used = self._block(lines[:-1] if open_end else lines, reader, final=False)
                    block.end, block.last = reader.consume(used), reader.finished
                if used or block.last:
                    yield block
                if block.last:
                    break
                reader.read()
            if rest := reader.lines():
                block, used = self._block(rest, reader, final=True)
                block.end, block.last, block.unfinished = reader.consume(used), True, True
                yield block
