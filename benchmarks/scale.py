"""Ten times the series, the messages or the history: what it does to time and memory."""

import itertools
import time
import tracemalloc
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import msgspec
import numpy as np

import offline
import streamfilter as sf
from benchmarks import contenders, data
from benchmarks.contenders import Worker
from benchmarks.measuring import DisagreementError, Plan, seconds_per_call
from benchmarks.pipeline import local_broker
from benchmarks.report import Row, Rows, Table, duration, figure, megabytes, times
from benchmarks.service import speeds
from benchmarks.workload import Workload
from streamfilter.engine import Catalog, Engine
from streamfilter.engine.packed import Packed
from streamfilter.kafka.worker.slices import LARGEST_SLICE
from streamfilter.model.document import Document, End
from tests.support.broker import LocalCluster

MILLION = 1_000_000
GROWTH = Table(
    "Ten times the work",
    ("Work", "CPU time", "At ten times", "Growth", "Peak memory", "At ten times", "Growth"),
)
_ALERTS = {"alert_threshold": 1e-5, "alert_above": 1e4, "silent_after": 30}
SETTINGS: dict[str, dict[str, Any]] = {
    "none": {},
    "`lateness = 5`": {"lateness": 5},
    "`lateness = 60`": {"lateness": 60},
    "`counter`": {"counter": True},
    "`adaptive`": {"adaptive": True},
    "`adaptive` and alerts": {"adaptive": True, **_ALERTS},
}

Cost = Sequence[float]  # CPU seconds, and bytes at the peak


def _growth(work: str, small: Cost, large: Cost) -> Row:
    seconds = (duration(small[0]), duration(large[0]), times(large[0] / max(small[0], 1e-9)))
    return (work, *seconds, megabytes(small[1]), megabytes(large[1]), times(large[1] / small[1]))


class _Held(NamedTuple):
    per_cpu_second: float
    resting_bytes: float
    peak_bytes: float
    restart_seconds: float
    restored_records: float


def _hold_and_restore(broker: LocalCluster, workload: Workload, plan: Plan) -> _Held:
    with contenders.published(broker, workload) as pipeline:
        worker = Worker(pipeline)
        worker.wait_until_running()
        [speed] = speeds({pipeline: 1}, plan)
        time.sleep(1)  # until the worker has noticed that the backlog is over
        memory, restarts = (worker.process.resident_bytes(), worker.process.peak_bytes()), []
        for _ in range(plan.runs):
            pipeline.processes.pop().stop()
            began = time.perf_counter()
            worker = Worker(pipeline)
            worker.wait_until_running()
            restarts.append((time.perf_counter() - began, worker.metric("restored_records_total")))
            if worker.metric("series_held") != workload.series:
                raise DisagreementError("a restarted worker does not hold every series")
        pipeline.drain(1)  # shows that the restored states are right
        return _Held(speed.per_cpu_second, *memory, *np.median(restarts, axis=0))


def million(plan: Plan) -> Rows:
    """A backlog has one reading of each series, so every message also writes a state."""
    tenth, whole = (Workload(plan.scaled(count, 100), plan.runs + 2) for count in (MILLION // 10, MILLION))
    diffuse = replace(whole, documents=[Document(data.with_variances(sf.linear_trend()))])
    cases = (f"{tenth.series:,} series", f"{whole.series:,}", "the same, from a diffuse start")
    yield Table("Many series in one worker", ("", *cases))
    with local_broker() as broker:
        held = [_hold_and_restore(broker, workload, plan) for workload in (tenth, whole, diffuse)]
        with contenders.kafka_streams(broker, whole) as streams:
            [peer] = speeds({streams: 1}, plan)
    rates, resting, peaks, seconds, records = zip(*held, strict=True)
    yield ("messages per CPU-second", *map(figure, rates))
    yield ("the same for Kafka Streams", "", figure(peer.per_cpu_second), "")
    for name, sizes in (("resident memory after the backlogs", resting), ("at its peak", peaks)):
        yield (name, *map(megabytes, sizes))
    yield ("from launch until all are restored", *map(duration, seconds))
    yield ("state records read for that", *map(figure, records))


def _filtering(workload: Workload, **settings: Any) -> Callable[[], object]:
    """A call that takes a reading of every series to its encoded result and its state record."""
    engine, keys = Engine(Catalog([workload.documents[0].replace(**settings)])), Packed.of(workload.keys)
    # Without a time each is its series' next reading, so the same messages can be sent again.
    values = Packed.of([msgspec.msgpack.encode({"y": y}) for y in workload.y[0].tolist()])

    def call() -> object:
        if len(results := engine.filter(keys, values)) != workload.series:
            raise DisagreementError(f"under {settings}, not every reading has a result")
        return results.packed("msgpack"), engine.packed_changes()

    for _ in range(2 + settings.get("lateness", 0)):  # until the windows are full
        call()
    return call


def settings(plan: Plan) -> Rows:
    """The engine alone, on slices of a worker's size, with readings that come in order."""
    workload = Workload(plan.scaled(LARGEST_SLICE, 10), 1)
    title = f"The engine's CPU time under a model's settings, {workload.series:,} trend series"
    yield Table(title, ("Settings", "For each reading", "Against the first"))
    seconds = seconds_per_call({name: _filtering(workload, **keys) for name, keys in SETTINGS.items()}, plan)
    for name, each in seconds.items():
        yield (name, duration(each / workload.series), times(each / seconds["none"]))


def _fitted_fleet(count: int) -> list[Document]:
    model, state = data.with_variances(sf.linear_trend()), sf.State([100.0, 0.1], [[0.3, 0.02], [0.02, 0.01]])
    return [
        Document(
            model.with_params({"obs_var": 1 + n / count}),
            series=f"meter-{n}",
            end=End(f"meter-{n}", 99, state),
        )
        for n in range(count)
    ]


def load_under_a_worker(broker: LocalCluster, count: int) -> tuple[data.Floats, float]:
    """The round trips while so many models are published, and a restart's time.

    The new series are the fleet's own, for as long as those last.
    """
    with contenders.published(broker, Workload(20, 10_000)) as pipeline, ThreadPoolExecutor(1) as thread:
        worker = Worker(pipeline)
        worker.wait_until_running()
        pipeline.drain(3)
        # Beforehand, or this process' own work would count in the round trips.
        fleet = contenders.models_file(pipeline, _fitted_fleet(count))

        def publish() -> None:
            contenders.publish(pipeline, fleet)
            worker.process.wait_for(lambda: worker.metric("models") > count, "the models")

        published = thread.submit(publish)
        trips = pipeline.round_trips(published.done, (b"meter-%d" % n for n in itertools.count()))
        published.result()
        pipeline.processes.pop().stop()
        began = time.perf_counter()
        Worker(pipeline).wait_until_running()
        return trips, time.perf_counter() - began


def loading(plan: Plan) -> Rows:
    count = plan.scaled(100_000, 10)
    yield Table(f"Publishing {count:,} fitted models under a running worker, once", ("", "Time"))
    with local_broker() as broker:
        trips, restart = load_under_a_worker(broker, count)
    yield ("the longest that a message waited for its result", duration(trips[:, 0].max()))
    yield ("the same for the first message of a new series", duration(trips[:, 1].max()))
    yield ("from a new worker's launch until it runs", duration(restart))


def _backlog_costs(plan: Plan, series: int) -> Iterator[Cost]:
    with local_broker() as broker:
        for periods in (20, 200):
            with contenders.streamfilter(broker, Workload(series, periods * plan.runs)) as pipeline:
                seconds = median(pipeline.drain(periods).cpu_seconds for _ in range(plan.runs))
                yield seconds, pipeline.processes[0].peak_bytes()


def _library_cost(call: Callable[[], object], plan: Plan) -> Cost:
    """The memory is what the call itself allocates."""
    seconds = seconds_per_call({"call": call}, plan)["call"]
    tracemalloc.start()
    try:
        call()
        return seconds, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def growth(plan: Plan) -> Rows:
    yield GROWTH
    series = plan.scaled(10_000, 40)
    yield _growth(f"the worker, a backlog of {20 * series:,} messages", *_backlog_costs(plan, series))
    periods = plan.scaled(100_000, 100)
    y = data.readings(10 * periods)[:, 0]
    y[np.random.default_rng(1).random(len(y)) < 0.05] = np.nan
    known = data.with_variances(sf.linear_trend())
    calls = {
        "sf.loglik": partial(sf.loglik, known),
        "sf.filter": partial(sf.filter, known),
        "offline.smooth": partial(offline.smooth, known),
        "offline.fit": partial(offline.fit, sf.linear_trend()),
    }
    for name, call in calls.items():
        costs = [_library_cost(partial(call, history), plan) for history in (y[:periods], y)]
        yield _growth(f"`{name}`, a trend of {periods:,} points, 5% missing", *costs)
