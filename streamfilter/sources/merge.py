"""One order for the records of several partitions, in which each series' readings follow their times.

Each partition keeps its own order, so an offset for each says how far the merge has come. The earliest
record goes first, unless one that waits anywhere holds an earlier reading of the same series. That
second rule keeps a series in order when its sender's clock or delay differs from the others'.
"""

from bisect import bisect_left, insort
from collections import deque
from collections.abc import Callable, Container, Iterable, Iterator
from itertools import islice

from streamfilter.sources.rules import Readings

_NEIGHBOURS = 4  # records by which a partition is dated when every partition's first has to wait


class Merge:
    """Holds the records that were read ahead. The caller bounds them, and says when to stop taking."""

    def __init__(self, partitions: Iterable[int]) -> None:
        self.queues: dict[int, deque[Readings]] = {partition: deque() for partition in partitions}
        self._several = len(self.queues) > 1
        self._waiting: dict[str, list[float]] = {}  # by series, the times in the queues, rising

    def add(self, partition: int, records: list[Readings]) -> None:
        self.queues[partition] += records
        waiting = self._waiting
        for record in records if self._several else ():
            for series, time in record.times.items():
                if series in waiting:
                    insort(waiting[series], time)
                else:
                    waiting[series] = [time]

    def take(
        self,
        allowed: dict[int, int],
        passable: Container[int] = (),
        overdue: Callable[[int], bool] = lambda _: True,
    ) -> Iterator[tuple[int, Readings]]:
        """Partitions and records in order, until one is due past the count that its partition is allowed.

        If that partition is `passable`, the others go on without it. But then only a partition whose first
        record is `overdue` goes ahead of an earlier reading of its series.
        """
        queues, waiting, left = self.queues, self._waiting, dict(allowed)
        if not self._several:
            [(partition, queue)] = queues.items()
            for _ in range(min(left[partition], len(queue))):
                yield partition, queue.popleft()
            return
        heads = sorted((queue[0].time, partition) for partition, queue in queues.items() if queue)
        passed = False
        while heads:
            at: int | None = 0
            for series, time in queues[heads[0][1]][0].times.items():  # spares most records a call
                if waiting[series][0] < time:
                    at = self._next(heads, overdue if passed else None)
                    break
            if at is None:
                return
            partition = heads[at][1]
            if left[partition] <= 0:
                if partition not in passable:
                    return
                del heads[at]
                passed = True
                continue
            left[partition] -= 1
            queue = queues[partition]
            record = queue.popleft()
            del heads[at]
            if queue:
                insort(heads, (queue[0].time, partition))
            for series, time in record.times.items():
                times = waiting[series]
                if len(times) == 1:
                    del waiting[series]
                else:
                    del times[bisect_left(times, time)]
            yield partition, record

    def _next(self, heads: list[tuple[float, int]], overdue: Callable[[int], bool] | None) -> int | None:
        queues, waiting = self.queues, self._waiting
        for at, (_, partition) in enumerate(heads):
            for series, time in queues[partition][0].times.items():
                if waiting[series][0] < time:
                    break
            else:
                return at
        # A series is out of order within a partition. One wrong time must not hold back all behind it.
        ready = [at for at, (_, partition) in enumerate(heads) if overdue is None or overdue(partition)]
        return min(ready, key=lambda at: self._date(heads[at][1]), default=None)

    def _date(self, partition: int) -> float:
        """Its first record's time, unless most of those behind that are earlier."""
        first, *behind = [
            record.time for record in islice(self.queues[partition], _NEIGHBOURS) if record.keys
        ]
        return min(behind) if 2 * sum(time < first for time in behind) > len(behind) else first
