"""Hearing that a kernel is being compiled, and not just loaded from the cache."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from numba.core import event


class _Once(event.Listener):  # type: ignore[misc]
    def __init__(self, tell: Callable[[], object]) -> None:
        self._tell, self._told = tell, threading.Lock()

    def on_start(self, _: object) -> None:
        if self._told.acquire(blocking=False):
            self._tell()

    def on_end(self, _: object) -> None:
        pass


_listeners: list[_Once] = []


@contextmanager
def on_compiling(tell: Callable[[], object]) -> Iterator[None]:
    """Call `tell` when the first compilation within the block begins, on the thread that compiles."""
    _listeners.append(listener := _Once(tell))
    try:
        with event.install_listener("numba:compile", listener):
            yield
    finally:
        _listeners.remove(listener)


def compiling_elsewhere() -> None:
    """Another process has begun to compile for this one."""
    for listener in _listeners.copy():
        listener.on_start(None)
