"""Compiling and caching through Numba's public API alone."""

import atexit
import contextlib
import io
import pickletools
import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba

from streamfilter.compile.stamp import source_stamp

_njit = partial(numba.njit, error_model="numpy", nogil=True)


def _is_whole(content: bytes) -> bool:
    """Numba's index and data files are pickles laid end to end. This reads them without running them."""
    stream = io.BytesIO(content)
    try:
        while list(pickletools.genops(stream)) and stream.tell() < len(content):
            pass
    except ValueError:
        return False
    return True


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4)


def _seal(folder: Path) -> None:
    """Give each new data file a checksum: a whole pickle may still hold damaged machine code."""
    with contextlib.suppress(OSError):
        for path in folder.glob("*.nbc"):
            if not (seal := path.with_suffix(".crc")).exists():
                seal.write_bytes(_checksum(path.read_bytes()))


@cache
def _drop_damaged(folder: Path) -> None:
    """Numba compiles a missing file again, but fails on a damaged one."""
    # An index comes last, since it takes its data files with it.
    for path in [*folder.glob("*.nbc"), *folder.glob("*.nbi")]:
        content, seal = path.read_bytes(), path.with_suffix(".crc")
        changed = seal.exists() and seal.read_bytes() != _checksum(content)
        # An index is two pickles, the first of which is only Numba's version.
        if changed or not _is_whole(content) or len(content) < 64:
            for stale in list(folder.glob(f"{path.stem}.*")):
                stale.unlink(missing_ok=True)
    atexit.register(_seal, folder)


def _cached(function: Callable[..., Any], stamp: str) -> Any:
    """Numba takes no stamp of ours, so each stamp gets a folder within the one that Numba would use."""
    folder = Path(_njit(function, cache=True).stats.cache_path, f"plain-{stamp[:16]}")
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        dispatcher = _njit(function, cache=True)
    finally:
        numba.config.CACHE_DIR = usual
    taken = Path(dispatcher.stats.cache_path)
    if not taken.is_relative_to(folder):
        raise RuntimeError(f"Numba would cache in {taken}, where a kernel could go stale")
    _drop_damaged(taken)
    return dispatcher


def compiled(
    function: Callable[..., Any], attributes: tuple[str, ...] | None = None, compact: bool = False
) -> Any:
    """A kernel, or with `attributes` a helper. The public API has no use for them or for `compact`."""
    if attributes is None and (stamp := source_stamp(function.__module__)):
        # Without a folder of its own, each process compiles for itself.
        with contextlib.suppress(RuntimeError, OSError, AttributeError):
            return _cached(function, stamp)
    return _njit(function)
