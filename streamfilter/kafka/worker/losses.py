"""What cannot be repaired: a worker refuses to go on, unless a flag allows it, and then it counts."""

import logging
from collections.abc import Container
from enum import Enum

from streamfilter.errors import InputError
from streamfilter.kafka.shares import Place
from streamfilter.monitor.metrics import Metrics

log = logging.getLogger(__name__)

REPROCESS = "reprocess as docs/guides/kafka.md describes"


def keyless_warning(topic: str) -> str:
    return (
        f"{topic} has several partitions and records without a key, so each partition may run its own "
        "filter for the same series: key the records by series id, or use a topic of one partition"
    )


class Loss(Enum):
    """Each has the flag that accepts it and the counter of `Metrics` that it adds to."""

    INPUT = "--skip-lost-input", "lost_records"
    SERIES = "--skip-lost-state", "lost_series"
    REPEATS = "--skip-lost-state", "repeated_answers"
    ANSWERS = "--skip-lost-results", "lost_answers"

    def __init__(self, flag: str, counter: str) -> None:
        self.flag, self.counter = flag, counter


class Losses:
    """One partition's. A loss is counted once the position that leaves it behind has committed."""

    def __init__(self, partition: int, accepted: Container[Loss], metrics: Metrics) -> None:
        self._partition = partition
        self._accepted = accepted
        self._metrics = metrics
        self._warned: set[str] = set()
        self.pending: list[tuple[Loss, int]] = []

    def accept(self, loss: Loss, count: int, cause: str, sequel: str) -> None:
        """`sequel` is what going on means, and begins with a verb."""
        if loss not in self._accepted:
            raise InputError(f"{cause}; pass {loss.flag} to {sequel}, or {REPROCESS}")
        self.warn(f"{cause}; {loss.flag} says to {sequel}")
        self.pending.append((loss, count))

    def warn(self, message: str, once: str | None = None) -> None:
        """Of warnings with the same `once`, only the first is logged."""
        if once not in self._warned:
            log.warning("%s", message, extra={"partition": self._partition})
        if once:
            self._warned.add(once)

    def repaired(self, message: str) -> None:
        self.warn(message)
        self._metrics.repairs.inc()

    def compacted(self, place: Place, offsets: int) -> None:
        """No refusal: the offsets may have held only markers and aborted records."""
        self.pending.append((Loss.INPUT, offsets))
        self.warn(
            f"compaction removed records of {place} before they were filtered: set "
            "cleanup.policy=delete on it, or a min.compaction.lag.ms longer than workers are ever behind",
            once="compacted",
        )

    def keyless(self, topic: str, results: int) -> None:
        """No refusal: their producer may choose the partition by the series."""
        self._metrics.keyless_results.inc(results)
        self.warn(keyless_warning(topic), once="keyless")

    def committed(self) -> None:
        while self.pending:
            loss, count = self.pending.pop()
            getattr(self._metrics, loss.counter).inc(count)
