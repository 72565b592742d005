"""Compiling and caching through Numba's public API alone."""

import contextlib
import io
import pickletools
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


@cache
def _drop_damaged(folder: Path) -> None:
    """Numba compiles a missing file again, but fails on a damaged one."""
    for path in folder.glob("*.nb[ic]"):
        content = path.read_bytes()
        # An index is two pickles, the first of which is only Numba's version.
        if not _is_whole(content) or len(content) < 64:
            path.unlink(missing_ok=True)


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


def compiled(function: Callable[..., Any], attributes: tuple[str, ...] | None = None) -> Any:
    """A kernel, or with `attributes` a helper. The public API has no use for them: LLVM decides."""
    if attributes is None and (stamp := source_stamp(function.__module__)):
        # Without a folder of its own, each process compiles for itself.
        with contextlib.suppress(RuntimeError, OSError, AttributeError):
            return _cached(function, stamp)
    return _njit(function)
