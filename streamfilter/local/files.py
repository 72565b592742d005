"""The files of a run, and recognising one again."""

import hashlib
import os
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import BinaryIO

from streamfilter.errors import InputError
from streamfilter.local.store import Mark

_SAMPLE = 8192
_CACHED_BYTES = 32 * 1024 * 1024


@dataclass(frozen=True)
class Files:
    """The files of a run.

    Args:
        data: The rows, as CSV, TSV, JSON Lines, Parquet or xlsx. By default, standard input.
        state: An SQLite file, with which the next run goes on where this one stops.
        output: For the results, in the format of its extension. By default, standard output.
        dead_letters: For the rows that are rejected, with the reason.
        model: The file that the documents came from. It is only kept from being overwritten.
        alerts: For the alerts of models that have any.

    Raises:
        InputError: Two of them are the same file.
    """

    data: Path | None = None
    state: Path | None = None
    output: Path | None = None
    dead_letters: Path | None = None
    model: Path | None = None
    alerts: Path | None = None

    def __post_init__(self) -> None:
        named = [(role, path) for role, path in vars(self).items() if not is_stream(path)]
        if self.data is None and (redirected := Path("/dev/stdin")).is_file():
            named.append(("standard input", redirected))
        for (role, path), (other_role, other) in combinations(named, 2):
            if path.resolve() == other.resolve() or (
                path.exists() and other.exists() and path.samefile(other)
            ):
                roles = f"{role} and {other_role}".replace("_", " ")
                raise InputError(f"{path} is named as both {roles}; give each a file of its own")


def stamp(path: Path, size: int | None = None) -> Mark:
    """A file's size, and a hash of how it begins and ends. With `size`, the same of its first bytes."""
    with path.open("rb") as file:
        size = path.stat().st_size if size is None else size
        digest = hashlib.sha256(file.read(min(size, _SAMPLE)))
        file.seek(max(size - _SAMPLE, 0))
        digest.update(file.read(min(size, _SAMPLE)))
    return {"size": size, "hash": digest.hexdigest()[:16]}


def begins_as(path: Path, earlier: Mark) -> bool:
    """Whether the file is the one that was stamped, perhaps with more at its end."""
    return bool(stamp(path, earlier["size"])["hash"] == earlier["hash"])


def spare_cache(file: BinaryIO, before: int, after: int) -> None:
    """Now and then, as a file grows from `before` to `after` bytes, let the system reuse its cached pages.

    It does not wait for the disk. Taking a gigabyte of fresh memory can cost more than making the results.
    """
    if before // _CACHED_BYTES != after // _CACHED_BYTES and hasattr(os, "posix_fadvise"):
        with suppress(OSError):  # it is a pipe, or no file at all
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def is_stream(path: Path | None) -> bool:
    """Standard input or output, a named pipe or a device: there is no going back in these."""
    if path is None or path.as_posix().startswith(("/dev/std", "/dev/fd/")):
        return True
    return path.exists() and not path.is_file() and not path.is_dir()
