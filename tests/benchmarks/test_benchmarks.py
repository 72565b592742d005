"""The benchmarks run, and refuse to time a contender that gives other numbers. Nothing here is timed."""

import subprocess
import sys
from contextlib import ExitStack

import pytest

from benchmarks import contenders, scale, sources
from benchmarks.measuring import DisagreementError, Plan, require_same, seconds_per_call
from benchmarks.pipeline import local_broker
from benchmarks.processes import ROOT
from benchmarks.report import duration, figure, times
from benchmarks.workload import Workload
from streamfilter.engine import Catalog, Engine
from tests.support.broker import NoBrokerError

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks read /proc")


@pytest.fixture
def cluster():
    with ExitStack() as running:
        try:
            yield running.enter_context(local_broker())
        except NoBrokerError as error:
            pytest.skip(str(error))


def test_named_benchmarks_print_their_tables_and_the_setting():
    command = [sys.executable, "-m", "benchmarks", "fit", "--runs", "1", "--size", "0.001"]
    printed = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True).stdout
    assert printed.startswith("Machine: ") and "statsmodels" in printed
    rows = [line.split(" | ")[0] for line in printed.splitlines() if line.startswith("| ")]
    assert rows == ["| Work", "| ---", "| `offline.fit`, log airline"]


def test_each_of_a_models_settings_is_measured():
    _, *rows = scale.settings(Plan(runs=1, size=0.001))
    assert [row[0] for row in rows] == list(scale.SETTINGS)


@pytest.mark.slow
@pytest.mark.kafka
def test_messages_are_answered_while_models_are_published(cluster):
    trips, _ = scale.load_under_a_worker(cluster, 50)  # raises unless the results are the engine's
    assert len(trips) >= 19


def test_times_are_medians_per_call():
    now, costs = [0.0], iter([1, 2, 90, 3])  # the first is the warm-up

    def call():
        now[0] += next(costs)

    assert seconds_per_call({"call": call}, Plan(runs=3), lambda: now[0]) == {"call": 3}


def test_figures_keep_three_digits():
    assert [figure(value) for value in (263_400, 99.96, 1.5, 0.7)] == ["263,000", "100", "1.50", "0.700"]
    assert [duration(seconds) for seconds in (12, 0.0243, 8.33e-6)] == ["12.0 s", "24.3 ms", "8.33 µs"]
    assert times(2.999) == "3.00×"


@pytest.mark.parametrize("theirs", [[1.0, 2.001], [1.0, float("nan")], [1.0]])
def test_other_numbers_are_refused(theirs):
    with pytest.raises(DisagreementError):
        require_same("numbers", [1.0, 2.0], theirs)


def test_a_contender_that_loses_a_message_or_a_field_is_refused():
    workload = Workload(series=3, periods=4)

    def last_result(messages):
        outcome = Engine(Catalog(workload.documents)).process(*zip(*messages, strict=True))
        return workload.decode(outcome.values[-1])

    messages = list(workload.messages(range(4)))
    right = last_result(messages)
    workload.check("peer", [right])
    with pytest.raises(DisagreementError, match="state from peer"):
        workload.check("peer", [last_result(messages[:5] + messages[6:])])
    del right["p_value"]
    with pytest.raises(DisagreementError, match="p_value"):
        workload.check("peer", [right])


@pytest.mark.slow
@pytest.mark.kafka
def test_the_worker_and_kafka_streams_give_the_same_results(cluster):
    workload = Workload(series=40, periods=4)
    for start in (contenders.streamfilter, contenders.kafka_streams):
        with start(cluster, workload) as pipeline:
            assert pipeline.drain(3).messages == 120  # raises unless the results are the engine's
            assert len(pipeline.latencies(1, rate=1000)) == 40


@pytest.mark.slow
@pytest.mark.kafka
def test_a_source_and_another_checkout_give_the_engines_results(cluster):
    starts = [
        sources.with_source(cluster, sources.Telegraf(series=40, periods=4)),
        contenders.earlier_release(cluster, Workload(series=40, periods=4), ROOT),
    ]
    for start in starts:
        with start as pipeline:
            assert pipeline.drain(3).messages == 120  # raises unless the results are the engine's
