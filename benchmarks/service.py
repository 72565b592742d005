"""The worker on a real broker, exactly once and with its default settings, beside its peers."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from statistics import median
from typing import NamedTuple

import numpy as np

import streamfilter as sf
from benchmarks import contenders, data
from benchmarks.measuring import Plan
from benchmarks.pipeline import Pipeline, local_broker
from benchmarks.report import Row, Rows, Table, duration, figure, times
from benchmarks.workload import Dated, Workload
from streamfilter.model.document import Document

SERIES = 10_000
PERIODS = 100  # of a backlog
RATE = 1000
RATES = ("Messages per CPU-second", "Per second", "Per CPU-second of the broker")


class Speed(NamedTuple):
    """Messages per unit of time: the medians over several backlogs."""

    per_cpu_second: float
    per_second: float
    per_broker_cpu_second: float

    def cells(self) -> Row:
        return [figure(rate) for rate in self]


def speeds(periods: Mapping[Pipeline, int], plan: Plan) -> list[Speed]:
    """The contenders take turns on backlogs of so many periods. The first warms each of them up."""
    rounds = [[pipeline.drain(count) for pipeline, count in periods.items()] for _ in range(plan.runs + 1)]
    return [
        Speed(
            _rate([run.cpu_seconds for run in runs], runs[0].messages),
            _rate([run.seconds for run in runs], runs[0].messages),
            _rate([run.broker_cpu_seconds for run in runs], runs[0].messages),
        )
        for runs in zip(*rounds[1:], strict=True)
    ]


def _rate(seconds: Sequence[float], messages: int) -> float:
    return messages / max(median(seconds), 0.01)  # Linux reports CPU time in hundredths


def _trend_series(plan: Plan) -> Workload:
    return Workload(plan.scaled(SERIES, 40), PERIODS * (plan.runs + 2))


def _mean_bytes(pipeline: Pipeline, topic: str) -> tuple[int, int]:
    """Of a series' key, and of its value."""
    records = [record for record in pipeline.newest(topic) if record.key().startswith(b"sensor")]
    key, value = np.mean([(len(record.key()), len(record.value())) for record in records], axis=0)
    return round(key), round(value)


def throughput(plan: Plan) -> Rows:
    workload = _trend_series(plan)
    yield Table(f"One worker, {workload.series:,} trend series", ("Contender", *RATES, "Ratio"))
    with local_broker() as broker, ExitStack() as running:
        ours = running.enter_context(contenders.streamfilter(broker, workload))
        ours.drain(2)
        topics = {"observation": ours.input, "result": ours.results, "state": f"{ours.app}.state"}
        sizes = {kind: _mean_bytes(ours, topic) for kind, topic in topics.items()}
        streams = running.enter_context(contenders.kafka_streams(broker, workload))
        copy = running.enter_context(contenders.bare_copy(broker, workload, sizes["result"][1]))
        quix = running.enter_context(contenders.quix(broker, workload))
        others = {streams: PERIODS, copy: PERIODS, quix: 2}
        if plan.release:
            earlier = running.enter_context(contenders.earlier_release(broker, workload, plan.release))
            others = {earlier: PERIODS, **others}
        streams.drain(PERIODS)  # the JVM needs longer to warm up
        speed, *peers = speeds({ours: PERIODS, **others}, plan)
    yield (ours.name, *speed.cells(), "")
    for pipeline, peer in zip(others, peers, strict=True):
        yield (pipeline.name, *peer.cells(), times(speed.per_cpu_second / peer.per_cpu_second))
    yield Table("Record sizes", ("Record", "Key, bytes", "Value, bytes"))
    yield from ((kind, str(key), str(value)) for kind, (key, value) in sizes.items())


def _percentiles(pipeline: Pipeline, plan: Plan) -> data.Floats:
    pipeline.drain(PERIODS // 4)
    runs = [np.percentile(pipeline.latencies(1, RATE), (50, 99)) for _ in range(plan.runs + 1)]
    return np.asarray(np.median(runs[1:], axis=0))


def latency(plan: Plan) -> Rows:
    """Each contender has the machine to itself: even an idle one would disturb the others."""
    title = f"From send to a read_committed reader, at {RATE:,} messages a second"
    yield Table(title, ("Contender", "Median", "99th percentile"))
    workload = _trend_series(plan)
    with local_broker() as broker:
        with contenders.kafka_streams(broker, workload, 10) as eager:
            eager.drain(1)
            _percentiles(eager, replace(plan, runs=1))  # warms the broker up to small transactions
            eager_times = _percentiles(eager, plan)
        with contenders.kafka_streams(broker, workload, contenders.STREAMS_DEFAULT_COMMIT_MS) as default:
            default_times = _percentiles(default, plan)
        with contenders.streamfilter(broker, workload) as ours:
            our_times = _percentiles(ours, plan)
    yield (ours.name, *map(duration, our_times))
    yield (f"{default.name} (its default)", *map(duration, default_times))
    yield (eager.name, *map(duration, eager_times))


def _unkind_cases(plain: Workload) -> Iterator[tuple[str, Workload]]:
    yield "JSON in and out", replace(plain, encoding="json")
    yield "JSON with ISO times and other fields, JSON out", Dated(plain.series, plain.periods)
    alerting = Document(data.trend_model(), adaptive=True, alert_threshold=1e-4)
    yield "`adaptive`, with alerts", replace(plain, documents=[alerting])
    seasonal = Document(data.with_variances(sf.structural(12)))
    yield "a 13-state model", replace(plain, documents=[seasonal])
    own = [
        Document(data.trend_model(1 + n / plain.series), series=key.decode())
        for n, key in enumerate(plain.keys)
    ]
    yield "a model per series", replace(plain, documents=own)


def unkind(plan: Plan) -> Rows:
    plain = _trend_series(plan)
    yield Table(f"Less kind cases, {plain.series:,} series", ("Case", *RATES, "Against the first"))
    cases = {"one trend model, msgpack": plain, **dict(_unkind_cases(plain))}
    with local_broker() as broker, ExitStack() as running:
        pipelines = [running.enter_context(contenders.streamfilter(broker, case)) for case in cases.values()]
        measured = speeds(dict.fromkeys(pipelines, PERIODS), plan)
    for name, speed in zip(cases, measured, strict=True):
        yield (name, *speed.cells(), times(speed.per_cpu_second / measured[0].per_cpu_second))


def workers(plan: Plan) -> Rows:
    yield Table("One worker against two", ("Workers", *RATES, "Per second, against one"))
    workload = _trend_series(plan)
    with local_broker() as broker, ExitStack() as running:
        pipelines = [running.enter_context(contenders.streamfilter(broker, workload, n)) for n in (1, 2)]
        measured = speeds(dict.fromkeys(pipelines, PERIODS), plan)
    for count, speed in enumerate(measured, 1):
        yield (str(count), *speed.cells(), times(speed.per_second / measured[0].per_second))
