"""Logs that lose their last records. All the applications share one restart of the broker."""

import signal
import uuid
from contextlib import ExitStack

import pytest
from confluent_kafka import TopicPartition

from streamfilter.errors import InputError
from tests.kafka.compaction import EAGER_COMPACTION, compact_until, stored_batches
from tests.kafka.cuts import cut_back, log_sizes
from tests.kafka.judge import SECONDS
from tests.kafka.pipeline import Pipeline, trend
from tests.kafka.processes import START_SECONDS, wait_for
from tests.support.broker import LocalCluster
from tests.support.broker_fixtures import required

pytestmark = [pytest.mark.kafka, pytest.mark.slow, pytest.mark.timeout(900)]

REPAIRABLE = ["state", "results", "dead_letters", "state dead_letters", "results dead_letters state"]
# Each application's name, and the topics that lose what its second run wrote or read.
CUTS = {name: name for name in REPAIRABLE} | {
    "nothing": "",
    "other model": "state",
    "input gone": "results",
    "states gone": "results",
    "input": "input",
    "input regrown": "input",
    "idle worker": "results",
    "frozen worker": "input",
}
FIRST, SECOND = 200, 100


def count(metrics, name):
    return metrics.get_sample_value(f"streamfilter_{name}_total")


def all_answered(pipeline):
    return sum(len(pipeline.judge.messages(topic)) for topic in pipeline.app.outputs[:2])


@pytest.fixture(scope="module")
def cut(tmp_path_factory):
    with ExitStack() as stack:
        cluster = stack.enter_context(required(LocalCluster()))
        pipelines, sizes = {}, {}
        for name, topics in CUTS.items():
            folder = tmp_path_factory.mktemp("cut")
            pipeline = stack.enter_context(Pipeline(cluster.bootstrap, f"cut-{uuid.uuid4().hex[:8]}", folder))
            pipelines[name] = pipeline.publish(partitions=1)

            def two_rounds(pipeline=pipeline, topics=topics):
                pipeline.send(FIRST)
                pipeline.drain()
                names = [getattr(pipeline.app, topic) for topic in topics.split()]
                sizes.update(log_sizes(cluster, pipeline.judge, *names))
                for _ in range(2):
                    pipeline.produce([("sensor-0", b"?")])
                    pipeline.send(SECOND // 2 - 1, series=60)
                    pipeline.drain()
                log_sizes(cluster, pipeline.judge, *pipeline.app.outputs)

            if name.endswith("worker"):
                pipeline.start().ready()
                two_rounds()
            else:
                pipeline.work_here(until=two_rounds)
            pipeline.judge.close()  # or it would remember what is about to be lost
        pipelines["frozen worker"].workers[0].signal(signal.SIGSTOP)
        cut_back(cluster, sizes)
        for pipeline in pipelines.values():
            pipeline.new_producer()
        yield pipelines


def test_an_idle_worker_answers_again_what_the_results_lost(cut):
    pipeline = cut["idle worker"]
    pipeline.check()
    assert pipeline.workers[0].metric("repairs_total") >= 1
    pipeline.workers[0].terminate()


def test_a_running_worker_notices_a_cut_input_that_has_grown_again(cut):
    pipeline = cut["frozen worker"]
    [worker] = pipeline.workers
    pipeline.send(2 * SECOND)
    worker.signal(signal.SIGCONT)
    wait_for(lambda: not worker.running or pipeline.answered() > FIRST + SECOND, "the worker to go on")
    assert all_answered(pipeline) == FIRST + SECOND
    assert worker.process.wait(START_SECONDS) == 2
    assert f"cut back to offset {FIRST} from offset {FIRST + SECOND}" in worker.log


@pytest.mark.parametrize("name", ["nothing", *REPAIRABLE])
def test_each_reading_ends_with_one_answer(cut, name):
    pipeline = cut[name]
    pipeline.send(30)
    metrics = pipeline.work_here(until=pipeline.check)
    assert bool(count(metrics, "repairs")) == (name not in ("nothing", "results dead_letters state"))
    pipeline.send(30)
    assert not count(pipeline.work_here(until=pipeline.check), "repairs")


def test_answers_that_cannot_be_reproduced_are_repeated_only_on_request(cut):
    pipeline = cut["other model"].publish(trend(obs_var=9.0))
    with pytest.raises(InputError, match=r"answers whose state was lost.* pass --skip-lost-state"):
        pipeline.refused()
    before, total = len(pipeline.results()), all_answered(pipeline)
    metrics = pipeline.work_here(until=lambda: pipeline.drain(total + 1), skip_lost_state=True)
    assert count(metrics, "repeated_answers") == len(pipeline.results()) - before > SECOND / 2


@pytest.mark.parametrize("name", ["input gone", "states gone"])
def test_results_that_cannot_be_worked_out_again_are_given_up_only_on_request(cut, name):
    pipeline = cut[name]
    app, judge = pipeline.app, pipeline.judge
    if name == "input gone":
        [deletion] = judge.admin.delete_records([TopicPartition(app.input, 0, FIRST + SECOND)]).values()
        deletion.result(SECONDS)
    else:

        def positions():
            batches = stored_batches(pipeline.connection.bootstrap_server, app.state)
            return sum(keys.count(b"\xffposition") for _, keys in batches)

        judge.configure(app.state, EAGER_COMPACTION)
        compact_until(judge, app.state, lambda: positions() == 1)
    with pytest.raises(InputError, match=r"results-0 lost committed answers.* pass --skip-lost-results"):
        pipeline.refused()
    lost = pipeline.sent - all_answered(pipeline)
    pipeline.send(10)
    metrics = pipeline.work_here(until=lambda: pipeline.drain(pipeline.sent - lost), skip_lost_results=True)
    assert 0 < lost <= count(metrics, "lost_answers") <= lost + 5  # markers take offsets too
    pipeline.send(10)
    pipeline.work_here(until=lambda: pipeline.drain(pipeline.sent - lost))


@pytest.mark.parametrize(("name", "more"), [("input", 10), ("input regrown", 2 * SECOND)])
def test_a_cut_input_goes_on_where_the_logs_part(cut, name, more):
    pipeline = cut[name]
    pipeline.produce([("fresh", b'{"y": 1}')] * more)
    with pytest.raises(InputError, match=rf"cut back .* --skip-lost-input to go on from offset {FIRST}\b"):
        pipeline.refused()
    metrics = pipeline.work_here(skip_lost_input=True)
    assert count(metrics, "lost_records") == SECOND
    assert [result["series"] for result in pipeline.results()].count("fresh") == more
    assert all_answered(pipeline) == pipeline.sent
