"""A worker's Prometheus metrics. No label has more than a bounded number of values, and none is a series."""

import collections
import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import product

import numpy as np
from numpy.typing import ArrayLike
from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector, disable_created_metrics
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from streamfilter.engine import CODES, STATUSES, Health
from streamfilter.engine.alerts.records import KINDS

COMBINED = "combined"  # the outcome of a reading that went into its period and gave no result
PREFIX = "streamfilter_"
MODEL_LABELS = 50
OTHER_MODELS = "other"
RECENT_READINGS = 1000
STUCK_SECONDS = 120
_COMMIT_BUCKETS = (0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)
_LATENCY_BUCKETS = (*_COMMIT_BUCKETS, 30, 60, 300, 1800, 3600)
_PARTITION_GAUGES = (
    ("lag_records", "lag", "Input offsets not yet filtered."),
    ("uncommitted_input_records", "uncommitted", "Those of them that an open transaction holds back."),
    ("input_offset", "offset", "The next input offset, as last committed."),
    ("series_held", "series", "Series whose state is in memory."),
    ("restore_remaining_records", "restore_remaining", "State offsets that a restore has yet to read."),
)


class Phase(StrEnum):
    RESTORING = "restoring"
    WAITING = "waiting"
    RUNNING = "running"
    RECOVERING = "recovering"


@dataclass(eq=False)
class PartitionGauges:
    """Set by the partition's task, and read at each scrape."""

    partition: int
    phase: Phase = Phase.RESTORING
    lag: int = 0
    series: int = 0
    restore_remaining: int = 0
    uncommitted: int = 0
    offset: int | None = None  # None until it is restored
    measured_at: float = -math.inf

    def measure(self, end: int, stable_end: int) -> None:
        """Take note of where a fetch found the input to end, and its first open transaction to begin."""
        self.lag, self.uncommitted = max(end - (self.offset or 0), 0), max(end - stable_end, 0)
        self.measured_at = time.monotonic()


class ProcessHealth:
    """What the probes answer. The event loop writes it, and the HTTP threads read it."""

    def __init__(self) -> None:
        self.obstacle: str | None = "starting"  # why the process is not ready
        self._reported_at = time.monotonic()

    def report(self, obstacle: str | None) -> None:
        self.obstacle = obstacle
        self._reported_at = time.monotonic()

    @property
    def stuck(self) -> bool:
        """Whether the event loop has stood still for so long that only a restart can help."""
        return time.monotonic() - self._reported_at > STUCK_SECONDS


class _ModelFit:
    """Totals, and sums that fade with each further reading."""

    def __init__(self) -> None:
        self.total = self.recent = np.zeros(len(Health._fields))

    def add(self, health: Health) -> None:
        # One impossible reading must not leave the sums infinite for ever.
        if health.count and all(map(math.isfinite, health)):
            self.total = self.total + np.array(health)
            self.recent = self.recent * math.exp(-health.count / RECENT_READINGS) + np.array(health)


class Metrics(Collector):
    """Work is counted when it commits, so a transaction that is repeated counts once."""

    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        self.health = ProcessHealth()
        self._partitions: dict[int, PartitionGauges] = {}
        self._fits: dict[str, _ModelFit] = {}
        self._versions: dict[str, str] = {}
        self._documents = 0
        self._latency_counts = np.zeros(len(_LATENCY_BUCKETS) + 1, np.int64)
        self._latency_edges_ms = np.array(_LATENCY_BUCKETS) * 1000
        self._latency_sum = 0.0
        outcomes, causes = (*STATUSES, COMBINED, "dead_letter"), ("fenced", "timeout", "error")
        self._records = self._counter(
            "records", "Results, combined readings and dead letters.", outcome=outcomes
        )
        self.dead_letters = self._counter("dead_letters", "Dead letters committed.", reason=CODES)
        self.alerts = self._counter(
            "alerts", "Alerts committed.", kind=list(KINDS), state=("firing", "resolved")
        )
        self.recoveries = self._counter("recoveries", "Times a partition started over.", cause=causes)
        self.restores = self._counter("restores", "Partitions restored.")
        self.restored_records = self._counter("restored_records", "State records read in restores.")
        self.rebalances = self._counter("rebalances", "Assignments received.")
        self.series_expired = self._counter("series_expired", "Series dropped for being idle.")
        self.lost_records = self._counter("lost_records", "Input offsets deleted before they were read.")
        self.lost_series = self._counter("lost_series", "Series whose state the state topic lost.")
        self.lost_answers = self._counter(
            "lost_answers", "Committed results and dead letters that were lost."
        )
        self.repeated_answers = self._counter("repeated_answers", "Answers to input that is answered again.")
        self.repairs = self._counter("repairs", "Times that an output and the state were brought to agree.")
        self.keyless_results = self._counter(
            "keyless_results", "Results of unkeyed input on many partitions."
        )
        self.model_errors = self._counter("model_errors", "Model documents that could not be used.")
        self.throttled_seconds = self._counter("throttled_seconds", "Pauses that brokers' quotas imposed.")
        self._commit_latency = Histogram(
            PREFIX + "commit_latency_seconds",
            "From the beginning of a transaction to its commit.",
            buckets=_COMMIT_BUCKETS,
            registry=self.registry,
        )
        self.registry.register(self)
        ProcessCollector(registry=self.registry)

    def _counter(self, name: str, meaning: str, **labels: Sequence[str]) -> Counter:
        counter = Counter(PREFIX + name, meaning, list(labels), registry=self.registry)
        # A rate over a counter that first appears as 1 would miss that event.
        for values in product(*labels.values()) if labels else ():
            counter.labels(*values)
        return counter

    def partition(self, number: int) -> PartitionGauges:
        gauges = self._partitions[number] = PartitionGauges(number)
        return gauges

    def forget(self, gauges: PartitionGauges) -> None:
        if self._partitions.get(gauges.partition) is gauges:
            del self._partitions[gauges.partition]

    def owned(self) -> list[PartitionGauges]:
        return list(self._partitions.values())

    def phases(self) -> collections.Counter[Phase]:
        return collections.Counter(gauges.phase for gauges in self.owned())

    def set_models(self, names_and_versions: Sequence[tuple[str, str]]) -> None:
        versions: dict[str, str] = {}
        for name, version in names_and_versions:
            label = name if name in versions or len(versions) < MODEL_LABELS else OTHER_MODELS
            versions[label] = version if versions.get(label, version) == version else "many"
        self._versions, self._documents = versions, len(names_and_versions)
        self._fits = {label: fit for label, fit in self._fits.items() if label in versions}

    def committed(
        self,
        seconds: float,
        input_timestamps_ms: ArrayLike,
        statuses: Mapping[str, int],
        reasons: Mapping[str, int],
        health: Iterable[Mapping[str, Health]],
    ) -> None:
        self._commit_latency.observe(seconds)
        for status, count in statuses.items():
            self._records.labels(status).inc(count)
        for reason, count in reasons.items():
            self._records.labels("dead_letter").inc(count)
            self.dead_letters.labels(reason).inc(count)
        for by_model in health:
            for name, sums in by_model.items():
                label = name if name in self._versions else OTHER_MODELS
                self._fits.setdefault(label, _ModelFit()).add(sums)
        # prometheus-client's histogram takes one observation per call: too slow for every record.
        ages = np.maximum(time.time() * 1000 - np.array(input_timestamps_ms, np.int64), 0)
        buckets = np.searchsorted(self._latency_edges_ms, ages)
        self._latency_counts += np.bincount(buckets, minlength=len(self._latency_counts))
        self._latency_sum += float(ages.sum()) / 1000

    def collect(self) -> Iterator[Metric]:
        ready = self.health.obstacle is None
        yield GaugeMetricFamily(PREFIX + "ready", "1 while /readyz answers 200.", ready)
        edges = [*(str(float(edge)) for edge in _LATENCY_BUCKETS), "+Inf"]
        yield HistogramMetricFamily(
            PREFIX + "end_to_end_latency_seconds",
            "From an input record's timestamp to the commit of its result or dead letter.",
            list(zip(edges, self._latency_counts.cumsum(), strict=True)),
            self._latency_sum,
        )
        yield from self._collect_partitions()
        yield from self._collect_models()

    def _collect_partitions(self) -> Iterator[Metric]:
        phases = self.phases()
        yield _family("partitions", "Partitions owned.", "phase", {phase: phases[phase] for phase in Phase})
        for name, field, meaning in _PARTITION_GAUGES:
            values = {str(gauges.partition): getattr(gauges, field) for gauges in self.owned()}
            yield _family(name, meaning, "partition", {n: v for n, v in values.items() if v is not None})

    def _collect_models(self) -> Iterator[Metric]:
        yield GaugeMetricFamily(PREFIX + "models", "Model documents in force.", self._documents)
        info = GaugeMetricFamily(PREFIX + "model_info", "Versions in force.", labels=["model", "version"])
        for name_and_version in self._versions.items():
            info.add_metric(name_and_version, 1)
        yield info
        fits = self._fits.copy()
        for name, field, meaning in (
            ("model_readings_total", 0, "Readings that count towards a model's health."),
            ("model_nis_total", 2, "Sum of normalised squared innovations."),
            ("model_nis_degrees_total", 3, "Degrees of freedom of that sum."),
        ):
            yield _family(name, meaning, "model", {label: fit.total[field] for label, fit in fits.items()})
        recent = {label: Health._make(fit.recent) for label, fit in fits.items() if all(fit.recent[::3])}
        loglik = {label: sums.loglik_sum / sums.count for label, sums in recent.items()}
        nis = {label: sums.nis_sum / sums.degrees for label, sums in recent.items()}
        yield _family("model_mean_loglik", "Mean log-likelihood of recent readings.", "model", loglik)
        yield _family(
            "model_mean_nis", "Recent normalised squared innovation: 1 for a good fit.", "model", nis
        )


def _family(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(PREFIX + name, meaning, labels=[label])
    for text, value in values.items():
        family.add_metric([text], value)
    return family
