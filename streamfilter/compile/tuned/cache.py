"""Compiled code on disk: one file for each function, signature and processor.

Numba's own files have no checksum, and go through an index that a crash or a second process can leave
pointing at other code. These begin with a digest of the stamp and their content, so a stale or damaged one
counts as missing and is written again.
"""

import contextlib
import hashlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core import caching
from numba.core.runtime import rtsys

_DIGEST_BYTES = 32


class _SealedFiles(caching.IndexDataCacheFile):  # type: ignore[misc]
    def _path(self, key: Any) -> Path:
        signature, processor, _ = key
        number = int(hashlib.sha256(repr((signature, processor)).encode()).hexdigest()[:15], 16)
        return Path(self._data_path(self._data_name(number)))

    def _seal(self, content: bytes) -> bytes:
        return hashlib.sha256(self._source_stamp.encode() + content).digest()

    def load(self, key: Any) -> Any:
        path = self._path(key)
        with contextlib.suppress(OSError), path.open("rb") as file:
            seal, content = file.read(_DIGEST_BYTES), file.read()
            if seal == self._seal(content):
                stored_key, data = pickle.loads(content)
                caching._cache_log("[cache] data loaded from %s", path)
                return data if stored_key == key else None
        return None

    def save(self, key: Any, data: Any) -> None:
        path, content = self._path(key), self._dump((key, data))
        # A full disk costs only the next start its time.
        with contextlib.suppress(OSError), self._open_for_write(path) as file:
            file.write(self._seal(content) + content)
            caching._cache_log("[cache] data saved to %s", path)


class KernelCache(caching.FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any], stamp: str, prefix: str = "") -> None:
        super().__init__(function)
        self._cache_file = _SealedFiles(self._cache_path, prefix + self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first import all that it can compile, and SciPy. Loading needs only its runtime."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)

    def holds(self, signature: Any, context: Any) -> bool:
        return self._cache_file.load(self._index_key(signature, context.codegen())) is not None
