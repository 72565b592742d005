"""Showing on stderr what a command is busy with: its progress, and that it compiles."""

import os
import stat
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import click

from streamfilter import terminal
from streamfilter.progress import Stage, current_stage, watched_by

#: The context's object when the commands run as a program of their own, and not within somebody else's.
OWN_PROCESS = object()
COMPILING = "Compiling the kernels, which can take a minute. Later runs load them from a cache."
QUIET_SECONDS = 1.0
REDRAW_SECONDS = 0.2
LOG_SECONDS = 30.0
_NARROWEST_WITH_BAR = 70


def announce_compiling() -> None:
    """Until the present command ends, say so once if a kernel is compiled. This imports Numba."""
    context = click.get_current_context()
    if context.obj is not OWN_PROCESS:
        return
    import logging

    from streamfilter.compile.notice import on_compiling

    tell = logging.getLogger(__name__).info if "log_format" in context.params else _note_above_bars
    context.with_resource(on_compiling(lambda: tell(COMPILING)))


def _note_above_bars(message: str) -> None:
    """`refit` and a verbose `fit` draw tqdm's own bars, which leave the cursor at the end of their line."""
    from tqdm import tqdm

    with tqdm.external_write_mode(sys.stderr, nolock=True):
        terminal.note(message)


@contextmanager
def showing_progress(
    quiet_seconds: float = QUIET_SECONDS, *, prints: bool = False, endless: bool = False
) -> Iterator[None]:
    """A terminal gets one line that is redrawn and in the end erased; a log gets a line now and then.

    Args:
        quiet_seconds: Work that ends sooner shows nothing.
        prints: Whether the work writes to stdout meanwhile, which a redrawn line must not get between.
        endless: Whether it reads standard input, which may be typed, or go on for months.
    """
    redraws = terminal.is_screen(sys.stderr) and not (prints and _may_reach_screen())
    if (prints and sys.stdout.isatty()) or (endless and (not redraws or os.isatty(0))):
        yield
        return
    meter = _Meter(click.get_current_context().info_name or "")

    def show(ended: threading.Event) -> None:
        pause = quiet_seconds if redraws else LOG_SECONDS
        with suppress(OSError):  # nobody reads stderr any more
            while not ended.wait(pause):
                if redraws:
                    terminal.set_status(meter.line(terminal.width_of(sys.stderr) - 1))
                    pause = REDRAW_SECONDS
                else:
                    terminal.note(meter.line(None))
            terminal.set_status("")

    with watched_by(show):
        yield


def _may_reach_screen() -> bool:
    """Whether stdout is a pipe, whose reader may print."""
    try:
        return stat.S_ISFIFO(os.fstat(sys.stdout.fileno()).st_mode)
    except OSError:
        return False


class _Meter:
    def __init__(self, command: str) -> None:
        self._command, self._began = command, time.monotonic()
        self._first: tuple[Stage, float, int] | None = None

    def _rate(self, stage: Stage) -> float | None:
        """Counted from the stage's first step, which may have been held up by compiling."""
        if stage.done and (self._first is None or self._first[0] is not stage):
            self._first = stage, time.monotonic(), stage.done
        if self._first is None or self._first[0] is not stage or stage.done == self._first[2]:
            return None
        return (stage.done - self._first[2]) / (time.monotonic() - self._first[1])

    def line(self, width: int | None) -> str:
        from tqdm import tqdm

        stage = current_stage() or Stage("working")
        done, total = min(stage.done, stage.total or stage.done), stage.total
        facts = [f"{done / total:.0%}"] if total else []
        roomy = width is None or width >= _NARROWEST_WITH_BAR
        if stage.unit and (done or total) and (roomy or not total):
            facts.append(f"{done:,}{f' of {total:,}' if total else ''} {stage.unit}")
        facts.append(tqdm.format_interval(time.monotonic() - self._began))
        if total and (rate := self._rate(stage)):
            facts.append(f"{tqdm.format_interval((total - done) / rate)} left")
        doing, numbers = terminal.printable(f"{self._command}: {stage.doing}"), ", ".join(facts)
        if width is None:
            return f"{doing}: {numbers}"
        if total and roomy:
            plain = "utf" not in (sys.stderr.encoding or "").lower()
            numbers = tqdm.format_meter(done, total, 0, ascii=plain, bar_format="|{bar:16}| ") + numbers
        doing = terminal.shortened(doing, max(width - terminal.cells(numbers) - 2, len(self._command)))
        return terminal.shortened(f"{doing}  {numbers}", width)
