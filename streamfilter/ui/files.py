"""Feeding the page from the files of a run."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from streamfilter.engine import Catalog
from streamfilter.errors import InputError
from streamfilter.model.document import read_documents
from streamfilter.ui.board import Board
from streamfilter.ui.results import is_result
from streamfilter.ui.rows import Row, Rows
from streamfilter.ui.series import History

_PAUSE_SECONDS = 0.1
_RETRY_SECONDS = 1


class _Follower:
    """Reads a file as it grows, and from its start again when another takes its place."""

    def __init__(
        self, path: Path, what: str, fits: Callable[[Row], bool], forget: Callable[[], None]
    ) -> None:
        self.path, self._what, self._fits, self._forget = path, what, fits, forget
        self.rows: Rows | None = None
        self.stack = ExitStack()
        self.retry_at = 0.0
        self._checked = False

    def more(self) -> list[tuple[int, Row]] | None:
        if self.rows is None or self.rows.is_replaced():
            self.close()
            self.rows, self._checked = Rows(self.path, self.stack), False
            self._forget()
        found = self.rows.more()
        if not self._checked and (found or self.rows.unreadable):
            if not (found and any(self._fits(row) for _, row in found[:100])):
                raise InputError(f"{self.path} holds no {self._what} wrote: name such a file")
            self._checked = True
        return found

    def close(self) -> None:
        self.stack.close()
        self.rows = None


class FileFeed:
    """Entering it reads the first rows, so that a wrong file is refused before there is a page.

    Raises:
        InputError: A file holds something else, or the model cannot be read.
    """

    def __init__(
        self, results: Path, alerts: Path | None, dead_letters: Path | None, model: Path | None
    ) -> None:
        hints = {
            "results": f"The page follows `{results}`, and shows its results as soon as `run` writes them.",
            "alerts": "" if alerts else "To see them, add `--alerts FILE` to both `run` and `ui`.",
            "dead_letters": ""
            if dead_letters
            else "To see them, add `--dead-letters FILE` to both `run` and `ui`.",
            "model": "" if model else "`--model FILE` shows its settings here.",
        }
        self.board = board = Board(results.name, hints)
        self._catalog = Catalog(read_documents(model) if model else ())
        self._unnamed = results.stem
        self._results = _Follower(results, "results that `run --output`", is_result, board.forget_results)
        self._readers: dict[_Follower, Callable[[list[tuple[int, Row]]], None]]
        self._readers = {self._results: self._add_results}
        if alerts:
            what = "alerts that `run --alerts`"
            follower = _Follower(alerts, what, lambda row: "kind" in row, board.forget_alerts)
            self._readers[follower] = lambda rows: board.add_alerts(row for _, row in rows)
        if dead_letters:
            what = "dead letters that `run --dead-letters`"
            follower = _Follower(
                dead_letters, what, lambda row: "exception" in row, board.forget_dead_letters
            )
            self._readers[follower] = lambda rows: board.add_dead_letters(row for _, row in rows)

    def __enter__(self) -> Self:
        with ExitStack() as undo:
            undo.push(self)
            for follower in self._readers:
                self._read(follower)
            undo.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        for follower in self._readers:
            follower.close()

    def run(self) -> None:
        """Until it is interrupted."""
        while True:
            if not self.step():
                time.sleep(_PAUSE_SECONDS)

    def step(self) -> bool:
        """Read a little of each file, and search a little. Whether there was anything to do."""
        busy = False
        for follower in self._readers:
            if time.monotonic() < follower.retry_at:
                continue
            try:
                busy |= self._read(follower)
            except (OSError, InputError) as error:
                follower.close()
                follower.retry_at = time.monotonic() + _RETRY_SECONDS
                cause = (
                    f"cannot read {follower.path} ({error.strerror})" if isinstance(error, OSError) else error
                )
                self._report(follower, str(cause))
        if self._results.rows and (history := self.board.to_search()):
            self._search(history, self._results.rows)
            return True
        return busy

    def _read(self, follower: _Follower) -> bool:
        found = follower.more()
        self._readers[follower](found or [])
        self._report(follower, None)
        if (rows := follower.rows) and rows.unreadable:
            self.board.notify(str(rows.path), f"{rows.unreadable:,} lines of `{rows.path}` cannot be read.")
        if rows and follower is self._results and self.board.progress < 1:
            self.board.progress = 1.0 if found is None else min(rows.share_read(), 0.99)
        return found is not None

    def _report(self, follower: _Follower, trouble: str | None) -> None:
        if follower is self._results:
            self.board.outage, trouble = trouble, None
        self.board.notify(str(follower.path), trouble)

    def _series_of(self, row: Row) -> str:
        series = row.get("series")
        return series if isinstance(series, str) else self._unnamed

    def _add_results(self, rows: list[tuple[int, Row]]) -> None:
        if rows:
            notice = "These results name no series, so they are shown as one. Add `series` to `--fields`."
            self.board.notify("unnamed", None if isinstance(rows[-1][1].get("series"), str) else notice)
        self.board.add_results((self._series_of(row), offset, row) for offset, row in rows)

    def _search(self, history: History, rows: Rows) -> None:
        series = history.series
        if history.unsearched is None:
            history.unsearched = {0: rows.position}
            history.use(self._catalog.match(series))
        history.unsearched[0], found = rows.before(
            history.unsearched[0], None if series == self._unnamed else series
        )
        with self.board.lock:
            for offset, row in found:
                if self._series_of(row) == series:
                    history.add((offset, 0), row)
        if history.partial:
            history.unsearched[0] = 0
        # While the file is first read, the series' newest results may be yet to come.
        if not history.unsearched[0] and self.board.progress == 1:
            history.found.set()
