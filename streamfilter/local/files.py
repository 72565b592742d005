"""Recognising a file again."""

import hashlib
from pathlib import Path

from streamfilter.local.store import Mark

_SAMPLE = 8192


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


def is_stream(path: Path | None) -> bool:
    """Standard input or output, a named pipe or a device: there is no going back in these."""
    if path is None or path.as_posix().startswith(("/dev/std", "/dev/fd/")):
        return True
    return path.exists() and not path.is_file() and not path.is_dir()
