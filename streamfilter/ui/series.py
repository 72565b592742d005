"""The series in bounded memory: a few numbers for each, and whole results for those being looked at.

A history begins empty. A feed adds new results as they come, and searches its source for the earlier ones.
"""

import heapq
import math
import threading
from array import array
from bisect import insort
from collections import OrderedDict
from itertools import count
from operator import attrgetter
from typing import Any

import msgspec

from streamfilter.limits import MAX_KEY_BYTES
from streamfilter.model.document import Document
from streamfilter.ui.results import Result, first_reading, surprise
from streamfilter.ui.timeline import spell

MOST_SERIES = 250_000
RECENT = 20  # results of a series that count for its rank, and make its small chart
MOST_RESULTS = 2000  # in one history
MOST_BYTES = 16 << 20  # of one history
MOST_HISTORIES = 12

Place = tuple[int, int]  # an offset and a partition
_NO_RESULTS = array("d", [math.inf] * RECENT + [math.nan] * RECENT)
_changes = count(1)


class _Entry:
    """`recent` holds two rings: the surprise of each result, then the reading of each period."""

    __slots__ = ("partition", "periods", "recent", "results", "series", "surprise", "t")

    def __init__(self, series: str) -> None:
        self.series, self.recent, self.surprise = series, _NO_RESULTS[:], math.inf
        self.results = self.periods = self.partition = 0
        self.t: object = None

    def describe(self) -> dict[str, Any]:
        periods = range(max(self.periods - RECENT, 0), self.periods)
        readings = [self.recent[RECENT + period % RECENT] for period in periods]
        return {"series": self.series, "surprise": self.surprise, "t": spell(self.t), "readings": readings}


class Listing:
    """When it is full, the series that has been quiet for longest makes room."""

    def __init__(self) -> None:
        self._entries: OrderedDict[str, _Entry] = OrderedDict()
        self.results = 0
        self.overflowed = False

    def __len__(self) -> int:
        return len(self._entries)

    def add(self, series: str, result: Result, partition: int) -> None:
        if (entry := self._entries.get(series)) is not None:
            self._entries.move_to_end(series)
        elif len(series) > MAX_KEY_BYTES:
            return
        else:
            entry = self._entries[series] = _Entry(series)
            if len(self._entries) > MOST_SERIES:
                self._entries.popitem(last=False)
                self.overflowed = True
        self.results += 1
        recent, slot, score = entry.recent, entry.results % RECENT, surprise(result)
        dropped, recent[slot] = recent[slot], score
        if score <= entry.surprise:
            entry.surprise = score
        elif dropped == entry.surprise:
            entry.surprise = min(recent[:RECENT])
        entry.results += 1
        entry.partition, time = partition, result.get("t")
        if not entry.periods or result.get("revision") in (0, None):
            entry.periods += 1
            entry.t = time[:40] if isinstance(time, str) else None if isinstance(time, list | dict) else time
        elif time != entry.t:
            return
        reading = first_reading(result)
        recent[RECENT + (entry.periods - 1) % RECENT] = math.nan if reading is None else reading

    def partition_of(self, series: str) -> int | None:
        entry = self._entries.get(series)
        return None if entry is None else entry.partition

    def search(self, query: str, most: int) -> tuple[int, list[dict[str, Any]]]:
        """How many ids hold all the words of `query`, and the `most` surprising of them."""
        entries = list(dict.values(self._entries))  # several times faster than in order
        for word in dict.fromkeys(query.casefold().split()):
            entries = [entry for entry in entries if word in entry.series.casefold()]
        bound = max(heapq.nsmallest(most, map(attrgetter("surprise"), entries)), default=0)
        close = [entry for entry in entries if entry.surprise <= bound]
        first = heapq.nsmallest(most, close, attrgetter("surprise", "series"))
        return len(entries), [entry.describe() for entry in first]


class History:
    """The newest results of one series. A result that is added twice is kept once."""

    def __init__(self, series: str) -> None:
        self.series = series
        self.unsearched: dict[int, int] | None = None  # by partition, the offset that the search has reached
        self.searched = 0  # offsets
        self.found = threading.Event()  # the search has ended
        self.partial = False  # the source may hold earlier results
        self.document: Document | None = None
        self.models_end = -1  # how much of the models' topic `document` stands for
        self.change = next(_changes)
        self._places: list[Place] = []
        self._results: dict[Place, bytes] = {}
        self._bytes = 0

    def add(self, place: Place, result: Result) -> None:
        if place in self._results:
            return
        try:
            self._results[place] = encoded = msgspec.json.encode(result, enc_hook=str)
        except (TypeError, ValueError, RecursionError):  # msgpack has maps that JSON has not
            return
        insort(self._places, place)
        self._bytes += len(encoded)
        while len(self._places) > MOST_RESULTS or self._bytes > MOST_BYTES:
            self._bytes -= len(self._results.pop(self._places.pop(0)))
            self.partial = True
        self.change = next(_changes)

    def use(self, document: Document | None) -> None:
        self.document, self.change = document, next(_changes)

    def encoded(self) -> list[bytes]:
        """In the order in which they were written."""
        return [self._results[place] for place in self._places]


class Histories(OrderedDict[str, History]):
    """By series. The one that was last asked for is last."""

    def open(self, series: str) -> History:
        if series not in self:
            self[series] = History(series)
            if len(self) > MOST_HISTORIES:
                # Somebody may be waiting for one whose search goes on.
                searched = (name for name, history in self.items() if history.found.is_set())
                del self[next(searched, next(iter(self)))]
        self.move_to_end(series)
        return self[series]

    def to_search(self) -> History | None:
        return next((history for history in reversed(self.values()) if not history.found.is_set()), None)
