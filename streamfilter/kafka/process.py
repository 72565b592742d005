"""Settings of the whole process, for one that does nothing but run a worker."""

import ctypes
import gc
import platform

from streamfilter.engine import Options, warm_up
from streamfilter.kafka import batches

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def prepare_process(options: Options) -> None:
    # Compiling later would hold up heartbeats.
    warm_up(options)
    batches.warm_up()
    # A batch is thousands of short-lived objects in no cycle: looking for cycles so often is waste.
    gc.freeze()
    gc.set_threshold(100_000)
    _keep_freed_buffers()


def _keep_freed_buffers() -> None:
    """glibc would hand each transaction's buffers back to the system, and fault them in for the next."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 16 << 20)
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)
