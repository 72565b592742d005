"""Appending to a text file that a kill or a power cut has left short of its last commit, or beyond it."""

import os
import shutil
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import BinaryIO

import numpy as np

from streamfilter.atomic import atomic_write
from streamfilter.local.files import spare_cache
from streamfilter.local.layouts import Text
from streamfilter.tables.options import Note


class Appender:
    """The first `size` bytes of the file are accounted for.

    `uncounted` more may follow, which a killed run wrote ahead of its commit. Lines that come again are left
    in place, so that a reader of the file sees none twice. Others could be anybody's, and are set aside.
    """

    def __init__(self, path: Path, file: BinaryIO, note: Note) -> None:
        self.path, self._file, self._note = path, file, note
        self.size = self.uncounted = 0

    def go_on(self, size: int, owed: bytes, ahead: bool) -> bool:
        """See to it that `owed` follows `size` bytes; False if something else does.

        Only with `ahead` may there be more after that.
        """
        beyond = self.path.stat().st_size - size
        if beyond < 0 or (beyond > len(owed) and not ahead) or not self._agrees(size, owed):
            return False
        self.size, self.uncounted = size, beyond
        self.append(owed)
        return True

    def append(self, lines: Text) -> None:
        self._measure()
        there = self._already_there(bytes(lines)) if self.uncounted else 0
        self._file.write(memoryview(lines)[there:])
        self._file.flush()
        spare_cache(self._file, self.size, self.size + len(lines))
        self.size += len(lines)

    def make_way(self, lines: bytes) -> None:
        """Set the uncounted bytes aside, unless they begin as these lines do."""
        if self.uncounted and not self._agrees(self.size, lines):
            self.set_aside()

    def _agrees(self, start: int, lines: bytes) -> bool:
        """After a power cut, blocks that never reached the disk read as zeros. All else has to be equal."""
        found = self._read(start, len(lines))
        if lines.startswith(found):
            return True
        there, wanted = np.frombuffer(found, np.uint8), np.frombuffer(lines, np.uint8, len(found))
        return bool(((there == wanted) | (there == 0)).all())

    def _already_there(self, lines: bytes) -> int:
        """How many bytes of these lines come next in the file. Unless all do, the file then ends there."""
        self.make_way(lines)
        found = self._read(self.size, len(lines))
        if not lines.startswith(found):
            with self.path.open("r+b") as file:  # fills the holes, which a file opened for appending cannot
                file.seek(self.size)
                file.write(lines[: len(found)])
        self.uncounted -= len(found)
        return len(found)

    def _measure(self) -> None:
        """Another program may change the file during a run, as logrotate does when it empties one."""
        length = os.fstat(self._file.fileno()).st_size
        self.size = min(self.size, length) if self.uncounted else length
        self.uncounted = length - self.size

    def set_aside(self) -> None:
        """Move the uncounted bytes to a file of their own."""
        self._measure()
        if not self.uncounted:
            return
        names = (Path(f"{self.path}.uncommitted-{number}") for number in count(1))
        aside = next(name for name in names if not name.exists())
        self._file.seek(self.size)
        with atomic_write(aside) as file:
            with suppress(OSError):  # the file system has no permissions
                shutil.copymode(self.path, file.name)
            shutil.copyfileobj(self._file, file)
        self.cut(self.size)
        self._note(
            f"an earlier run did not finish, and {self.path} ended in lines that this one does not give; "
            f"they are now in {aside}"
        )

    def cut(self, size: int) -> None:
        self._file.truncate(size)
        self.size, self.uncounted = size, 0

    def sync(self) -> None:
        self._measure()
        os.fsync(self._file.fileno())

    def begins_with(self, text: bytes) -> bool:
        return self._read(0, len(text)) == text

    def _read(self, start: int, size: int) -> bytes:
        self._file.seek(start)
        return self._file.read(size)
