"""Settings of the whole process, for one that does nothing but run a worker."""

import ctypes
import gc
import platform
import sys

from streamfilter.engine import Options, warm_up
from streamfilter.engine.decode import scan
from streamfilter.kafka.client import batches, columns
from streamfilter.kafka.worker.slices import SLICE_BYTES

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_BLAS = "scipy.linalg.cython_blas"

_glibc = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def warm_up_wire() -> None:
    """Compile or load the kernels that a worker needs beside the engine's own."""
    for module in (columns, scan, batches):
        module.warm_up()


def prepare_process(options: Options) -> None:
    # Numba imports scipy.linalg, 30 MB, only to learn whether it could use BLAS. No kernel does.
    sys.modules.setdefault(_BLAS, None)  # type: ignore[arg-type]
    try:
        warm_up(options, extras=())  # compiling in a batch would hold up heartbeats
        warm_up_wire()
    finally:
        if sys.modules[_BLAS] is None:
            del sys.modules[_BLAS]
    # A batch is thousands of short-lived objects in no cycle: looking for cycles so often is waste.
    gc.collect()
    gc.freeze()
    gc.set_threshold(100_000)
    if _glibc is not None:
        # glibc would hand each transaction's buffers back to the system, and fault them in for the next.
        _glibc.mallopt(_M_TRIM_THRESHOLD, 64 << 20)
        # A slice's results must stay below this. Larger arrays must not: growing, they leave holes.
        _glibc.mallopt(_M_MMAP_THRESHOLD, SLICE_BYTES * 3 // 2)
    release_free_memory()


def release_free_memory() -> None:
    """Hand back what is free, also in the middle of the heap. Using it again costs page faults."""
    if _glibc is not None:
        _glibc.malloc_trim(0)
