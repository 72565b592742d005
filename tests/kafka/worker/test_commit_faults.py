"""Faults at each step of a commit, placed by a proxy between the workers and a real broker."""

import signal

import pytest

from tests.kafka.pipeline import Pipeline
from tests.kafka.processes import wait_for
from tests.kafka.proxy import Moment, Step
from tests.support.broker import LocalCluster
from tests.support.broker_fixtures import required

pytestmark = pytest.mark.kafka
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster():
    with required(LocalCluster(listeners={"PROXIED": "PLAINTEXT"}, proxied=["PROXIED"])) as cluster:
        yield cluster


@pytest.fixture
def pipeline(cluster, proxy, app_name, tmp_path):
    """One partition, so that every request the proxy sees belongs to the same transaction."""
    with Pipeline(cluster.address("PROXIED"), app_name, tmp_path, direct=cluster.bootstrap) as pipeline:
        yield pipeline.publish(partitions=1)


@slow
@pytest.mark.parametrize("step", Step, ids=lambda step: step.name.lower())
def test_sigkill_before_inside_and_after_a_step(pipeline, proxy, step):
    for moment in Moment:
        worker = pipeline.start()
        if step is not Step.INIT_PRODUCER_ID:
            worker.ready()
        trap = proxy.trap(step, moment, worker.kill, cut=True)
        pipeline.send(200)
        trap.wait()
        assert worker.process.returncode == -signal.SIGKILL
    pipeline.start()
    pipeline.check()
    if step in (Step.PRODUCE, Step.END_TRANSACTION):
        assert pipeline.aborted() > 0


def test_a_connection_cut_at_any_step(pipeline, proxy):
    worker = pipeline.start().ready()
    with pipeline.load():
        for step in list(Step)[1:]:
            for moment in Moment:
                proxy.trap(step, moment, cut=True).wait()
                worker.working()
    pipeline.check()
    assert worker.metric("recoveries_total") >= 2  # the two commits that got no reply
    assert pipeline.aborted() > 0


def test_an_unanswered_commit_is_not_repeated_and_its_late_copy_ends_nothing(pipeline, proxy):
    worker = pipeline.start().ready()
    lost = proxy.trap(Step.END_TRANSACTION, Moment.BEFORE, cut=True)
    pipeline.send(100)
    lost.wait()
    pipeline.drain()
    assert proxy.steps[:2] == [Step.END_TRANSACTION, Step.INIT_PRODUCER_ID]

    # The copy arrives when the next transaction has begun, and its results are not yet written.
    late = proxy.trap(Step.PRODUCE, Moment.BEFORE, lambda: proxy.replay(lost.frame))
    pipeline.send(100)
    late.wait()
    assert int.from_bytes(late.outcome[-2:]) == 47  # INVALID_PRODUCER_EPOCH
    pipeline.check()
    assert worker.metric("recoveries_total") == 1


@pytest.mark.parametrize(
    ("step", "moment"),
    [
        pytest.param(Step.PRODUCE, Moment.INSIDE, id="results written"),
        pytest.param(Step.ADD_PARTITIONS, Moment.INSIDE, id="nothing written", marks=slow),
        pytest.param(Step.END_TRANSACTION, Moment.INSIDE, id="committed", marks=slow),
        pytest.param(None, None, id="between transactions", marks=slow),
    ],
)
def test_a_zombie_changes_nothing(pipeline, proxy, step, moment):
    zombie = pipeline.start("--transaction-timeout", 120)
    pipeline.send(200)
    pipeline.drain()
    wait_for(lambda: zombie.metric("records_total") == 200, "the commit to be acknowledged")
    if step is None:
        zombie.signal(signal.SIGSTOP)
        pipeline.send(200)
    else:
        trap = proxy.trap(step, moment, lambda: zombie.signal(signal.SIGSTOP))
        pipeline.send(200)
        trap.wait()
    heir = pipeline.start()
    with pipeline.load():
        heir.working()
        zombie.signal(signal.SIGCONT)
        # It is fenced, or hears from the group first; either way it joins again.
        wait_for(lambda: zombie.metric("rebalances_total") >= 2, "the zombie to rejoin")
        wait_for(lambda: len(zombie.partitions()) + len(heir.partitions()) == 1, "one owner")
    pipeline.check()
    if step is Step.PRODUCE:
        assert pipeline.aborted() > 0


def test_sigterm_finishes_the_transaction_in_hand(pipeline, proxy):
    worker = pipeline.start().ready()

    def terminate():
        worker.signal(signal.SIGTERM)
        worker.logged("stopping")

    proxy.trap(Step.PRODUCE, Moment.INSIDE, terminate)
    pipeline.produce([(b"a", b'{"y": 1}')])
    assert worker.process.wait(30) == 0
    pipeline.check()
    assert pipeline.aborted() == 0


@slow
def test_sigterm_abandons_a_commit_that_the_broker_never_answers(pipeline, proxy):
    worker = pipeline.start("--transaction-timeout", 120).ready()
    trap = proxy.trap(Step.END_TRANSACTION, Moment.BEFORE, worker.terminate, cut=True)
    pipeline.send(100)
    trap.wait()
    assert pipeline.judge.has_open_transaction(pipeline.app.results)
    pipeline.start()
    pipeline.check()


@slow
def test_a_dead_workers_transaction_times_out_without_an_heir(pipeline, proxy):
    worker = pipeline.start("--transaction-timeout", 5).ready()
    trap = proxy.trap(Step.END_TRANSACTION, Moment.BEFORE, worker.kill, cut=True)
    pipeline.send(100)
    trap.wait()
    wait_for(lambda: not pipeline.judge.has_open_transaction(pipeline.app.results), "the abort")
    assert pipeline.aborted() > 0
    assert pipeline.answered() == 0


@pytest.mark.parametrize("topic", ["state", pytest.param("results", marks=slow)])
def test_a_rejected_batch_commits_nothing(pipeline, topic):
    worker = pipeline.start()
    pipeline.send(200)
    pipeline.drain()
    name = getattr(pipeline.app, topic)
    pipeline.judge.configure(name, {"max.message.bytes": "80"})
    pipeline.send(200)
    worker.logged("MessageSizeTooLarge")
    worker.logged(f"topic {name} takes only 80 bytes: raise its max.message.bytes")
    assert pipeline.answered() == 200
    worker.unready("restoring partitions")
    pipeline.judge.configure(name, {"max.message.bytes": "1000000"})
    pipeline.check()
