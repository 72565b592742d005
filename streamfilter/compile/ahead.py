"""Compiling on a second core what this process will need next."""

import ctypes
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from streamfilter.compile import TUNED
from streamfilter.compile.notice import on_compiling

_PR_SET_PDEATHSIG = 1


def _fork(job: Callable[[], object]) -> int:
    parent = os.getpid()
    # A lock that another thread holds may stall the copy. Nothing waits for it, so that does no harm.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        if child := os.fork():
            return child
    try:
        for stream in range(3):
            os.dup2(os.open(os.devnull, os.O_RDWR), stream)
        # A parent that is killed cannot end the copy, which holds its pipes and locks.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
        if os.getppid() == parent:
            job()
    finally:
        os._exit(0)


@contextmanager
def compiling_ahead(job: Callable[[], object], cores: Callable[[], int]) -> Iterator[None]:
    """If the block has to compile, and there are two `cores`, a copy of the process does `job` meanwhile.

    The job calls kernels, and so leaves them and their helpers in the cache. What is not there in time is
    compiled here as usual. The copy ends with the block. Only the tuned build on Linux makes one.
    """
    children: list[int] = []

    def begin() -> None:
        if TUNED and sys.platform == "linux" and cores() > 1:
            with suppress(OSError):
                children.append(_fork(job))

    try:
        with on_compiling(begin):
            yield
    finally:
        for child in children:
            with suppress(OSError):
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)
