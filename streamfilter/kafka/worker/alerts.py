"""A partition's alerts: the time that its engine is told, and their place in the transaction."""

import time
from collections import Counter, deque

import numpy as np

from streamfilter.engine import Alert, Engine
from streamfilter.kafka.client.cluster import Topic
from streamfilter.kafka.client.writer import Write, now_ms
from streamfilter.kafka.shares import Share
from streamfilter.kafka.topics import App
from streamfilter.kafka.worker.answers import Answers
from streamfilter.kafka.worker.context import WorkerSettings
from streamfilter.kafka.worker.results import FilterOutput

CHECK_SECONDS = 1
#: After a start, and after the last record, so long passes before silence is the senders' and not ours.
PATIENCE_SECONDS = 5


class SilenceClock:
    """While records come, or may be held up, time is theirs. An idle partition goes by the wall clock.

    Their time counts only after a while. Senders that catch up, such as the partitions of a source, take
    turns, and one may be hours ahead before the next has had its turn.
    """

    def __init__(self, settings: WorkerSettings) -> None:
        self._patience: float = PATIENCE_SECONDS
        if settings.source:  # whose worker may have died
            self._patience += settings.session_seconds + settings.transaction_seconds
        self._busy_at = self._next_check = 0.0
        self._times: deque[tuple[float, int]] = deque()  # when each time of the records begins to count
        self.start()

    def start(self) -> None:
        self._busy_at = time.monotonic()

    def check(self, engine: Engine, busy: bool, stream_time_ms: int) -> None:
        """Tell the engine the time, if that is due. `stream_time_ms` is 0 before the first record."""
        began = time.monotonic()
        if busy:
            self._busy_at = began
        if began < self._next_check:
            return
        clock_ms, due_ms = now_ms(), 0
        self._times.append((began + PATIENCE_SECONDS, min(stream_time_ms, clock_ms)))
        while self._times[0][0] <= began:
            due_ms = self._times.popleft()[1]
        if began - self._busy_at >= self._patience:
            engine.check_alerts(clock_ms)
        elif due_ms:
            engine.check_alerts(due_ms, clock_ms=clock_ms)
        # A check looks at every series, and should still take only a fiftieth of the time.
        self._next_check = began + max(CHECK_SECONDS, 50 * (time.monotonic() - began))


class AlertingOutput(FilterOutput):
    """Also writes the engine's alerts, if the share has a place for them."""

    def __init__(
        self,
        app: App,
        topics: dict[str, Topic],
        share: Share,
        compression: str,
        answers: Answers,
        engine: Engine,
    ) -> None:
        super().__init__(app, topics, share, compression, answers, engine)
        self._topic = topics.get(app.alerts)
        self._alerts: list[Alert] = []
        self.alert_counts: Counter[tuple[str, str]] = Counter()  # by kind and state

    def collect_alerts(self) -> bool:
        """Returns whether the engine had any, and so has changed states."""
        self._alerts += self._engine.alerts()
        return bool(self._alerts)

    def _answer_writes(self) -> list[Write]:
        writes, topic = super()._answer_writes(), self._topic
        if topic is None or not self._alerts:
            return writes
        keys, values = [], []
        for alert in self._alerts:
            key, value = alert.series.encode(), alert.to_json()
            if not self._answers.among_written(topic.name, key, value):
                keys.append(key)
                values.append(value)
                self.alert_counts[alert.kind, alert.state] += 1
        if keys:
            partition = self._share.outputs[topic.name].partition
            writes.append(self._packed(topic, partition, keys, values, np.full(len(keys), now_ms())))
        return writes
