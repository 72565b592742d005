"""The metrics of a worker's source. Its topics are few, so they may be labels."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from prometheus_client import Counter
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from streamfilter.monitor.metrics import PREFIX, Metrics, Phase

OUTCOMES = ("read", "passed_over", "dead_letter")


@dataclass(eq=False)
class SourceGauges:
    """Of one task. Each map is replaced whole, because the HTTP threads read them."""

    topic: str
    phase: Phase = Phase.RESTORING
    offsets: Mapping[int, int] = field(default_factory=dict)  # by partition, as last committed
    ends: Mapping[int, int] = field(default_factory=dict)


class SourceMetrics(Collector):
    """Adds itself to the worker's metrics. Work is counted when it commits."""

    def __init__(self, metrics: Metrics, topics: Sequence[str]) -> None:
        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"{PREFIX}source_{name}", meaning, ["topic", *labels], registry=metrics.registry)

        self._messages = counter("messages", "Records of the source's topics.", "outcome")
        self._readings = counter("readings", "Observations written.")
        self._dead_letters = metrics.dead_letters
        self._owned: list[SourceGauges] = []
        for topic in topics:
            self.committed(topic, 0, 0, {}, 0)
        metrics.registry.register(self)

    def own(self, topic: str) -> SourceGauges:
        self._owned.append(SourceGauges(topic))
        return self._owned[-1]

    def forget(self, gauges: SourceGauges) -> None:
        self._owned.remove(gauges)

    def owned(self) -> list[SourceGauges]:
        return self._owned.copy()

    def committed(
        self, topic: str, messages: int, passed_over: int, reasons: Mapping[str, int], readings: int
    ) -> None:
        rejected = sum(reasons.values())
        for outcome, count in zip(
            OUTCOMES, (messages - passed_over - rejected, passed_over, rejected), strict=True
        ):
            self._messages.labels(topic, outcome).inc(count)
        for reason, count in reasons.items():
            self._dead_letters.labels(reason).inc(count)
        self._readings.labels(topic).inc(readings)

    def collect(self) -> Iterator[Metric]:
        owned = self.owned()
        tasks = GaugeMetricFamily(PREFIX + "source_tasks", "The source's tasks here.", labels=["phase"])
        for phase in Phase:
            tasks.add_metric([phase], sum(gauges.phase == phase for gauges in owned))
        yield tasks
        # A task that is ending may still be there beside its successor.
        lags = {
            (gauges.topic, str(partition)): max(gauges.ends.get(partition, 0) - offset, 0)
            for gauges in owned
            for partition, offset in gauges.offsets.items()
        }
        meaning = "Offsets of the source's topics not yet passed on."
        lag = GaugeMetricFamily(PREFIX + "source_lag_records", meaning, labels=["topic", "partition"])
        for labels, value in lags.items():
            lag.add_metric(labels, value)
        yield lag
