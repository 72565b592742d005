"""What the page knows. One feed writes here, and the server's threads read."""

import threading
import time
from collections.abc import Iterable
from typing import Any

import msgspec

from streamfilter.ui.chart import chart, timeline_of
from streamfilter.ui.incidents import Alerts, DeadLetters
from streamfilter.ui.results import Result
from streamfilter.ui.series import MOST_HISTORIES, Histories, History, Listing

_decode = msgspec.json.Decoder(dict).decode


class Board:
    """A feed holds `lock` while it changes the listing, a history, the alerts or the dead letters.

    Args:
        title: The application's name, or the file's.
        hints: What to do where there are no `results`, `alerts` or `dead_letters`.
    """

    def __init__(self, title: str, hints: dict[str, str]) -> None:
        self.title, self.hints = title, hints
        self.lock = threading.Lock()
        self.listing, self.histories = Listing(), Histories()
        self.alerts, self.dead_letters = Alerts(), DeadLetters()
        self.progress = 0.0  # of the first reading of the results
        self.outage: str | None = None  # why the source cannot be reached
        self._notices: dict[str, str] = {}
        self._searchers = threading.Semaphore(MOST_HISTORIES // 2)  # the other half is for charts
        self._started = time.time_ns()

    def notify(self, subject: str, notice: str | None) -> None:
        """Say something about a `subject` at the top of the page, or stop saying it."""
        others = {name: text for name, text in self._notices.items() if name != subject}
        self._notices = others if notice is None else self._notices | {subject: notice}

    def add_results(self, results: Iterable[tuple[str, int, Result]], partition: int = 0) -> None:
        """Each is a series id, an offset and a result."""
        with self.lock:
            for series, offset, result in results:
                self.listing.add(series, result, partition)
                if series in self.histories:
                    self.histories[series].add((offset, partition), result)

    def add_alerts(self, records: Iterable[dict[str, Any]]) -> None:
        with self.lock:
            for record in records:
                if not self.alerts.add(record):
                    self.notify("no alert", "Some records among the alerts are no alerts, and are left out.")

    def add_dead_letters(self, letters: Iterable[dict[str, Any]]) -> None:
        with self.lock:
            for letter in letters:
                self.dead_letters.add(letter)

    def forget_results(self) -> None:
        """Their source has been replaced."""
        with self.lock:
            self.listing, self.histories, self.progress = Listing(), Histories(), 0.0

    def forget_alerts(self) -> None:
        self.alerts = Alerts()

    def forget_dead_letters(self) -> None:
        self.dead_letters = DeadLetters()

    def to_search(self) -> History | None:
        with self.lock:
            return self.histories.to_search()

    def overview(self, query: str, most: int) -> dict[str, Any]:
        """The state of the source, and the first `most` of the series that match and of the open alerts."""
        with self.lock:
            matches, rows = self.listing.search(query, most)
            notices = list(self._notices.values())
            if self.listing.overflowed:
                notices.append(f"Only the {len(self.listing):,} series with the newest results are listed.")
            return {
                "title": self.title,
                "hints": self.hints,
                "progress": self.progress,
                "outage": self.outage,
                "notices": notices,
                "total": len(self.listing),
                "results": self.listing.results,
                "matches": matches,
                "series": [row | {"alerts": self.alerts.firing(row["series"])} for row in rows],
                "open_alerts": len(self.alerts.open),
                "alerts": self.alerts.newest(most),
                "dead_letters": self.dead_letters.by_reason(),
            }

    def chart(self, series: str, place: int, known: str) -> dict[str, Any]:
        """With only its `stamp` if that is the `known` one, since nothing has changed then."""
        with self.lock:
            history = self.histories.open(series)
            searching = not history.found.is_set()
            encoded, alerts = history.encoded(), self.alerts.of(series)
            stamp = f"{self._started}-{history.change}-{self.alerts.count}-{place}-{searching:d}"
        if stamp == known:
            return {"stamp": stamp}
        state = {"stamp": stamp, "searching": searching, "partial": history.partial}
        written = list(map(_decode, encoded))
        return state | {"chart": chart(written, alerts, history.document, place) if written else None}

    def history(self, series: str, patience: float) -> list[Result] | None:
        """The last revision of each period, oldest first. None if a search has found nothing in time."""
        deadline = time.monotonic() + patience
        if not self._searchers.acquire(timeout=patience):
            return None
        try:
            with self.lock:
                history = self.histories.open(series)
            found = history.found.wait(deadline - time.monotonic())
        finally:
            self._searchers.release()
        with self.lock:  # the newest result may lie in what is still unread
            encoded = history.encoded() if found or self.progress == 1 else []
        if not encoded:
            return [] if found else None
        return timeline_of(list(map(_decode, encoded)), history.document).results
