"""How far long work has come. The work only keeps count here; a command may show it (`cli/status.py`)."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass(eq=False)
class Stage:
    """Of `total`, if that is known, `done` are done. Without a `unit` only their ratio has a meaning."""

    doing: str
    total: int | None = None
    unit: str = ""
    done: int = 0


_open: list[Stage] = []


@contextmanager
def stage(doing: str, total: int | None = None, unit: str = "") -> Iterator[Stage]:
    _open.append(opened := Stage(doing, total, unit))
    try:
        yield opened
    finally:
        _open.remove(opened)


@contextmanager
def watched_by(watch: Callable[[threading.Event], None]) -> Iterator[None]:
    """Run `watch` on a thread beside the block. It must return soon after its event is set."""
    ended = threading.Event()
    thread = threading.Thread(target=watch, args=(ended,), daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


def current_stage() -> Stage | None:
    """The outermost that knows its total, since it tells when the work ends; else the innermost."""
    stages = _open.copy()
    return next((each for each in stages if each.total), stages[-1] if stages else None)
