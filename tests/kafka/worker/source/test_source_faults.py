"""Faults in a source's commits. No model is published, so every transaction with records is the source's."""

import json
import signal

import pytest
from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.producer.transaction_manager import TransactionManager

from streamfilter.errors import InputError
from streamfilter.kafka.worker.source.observations import SourceOutput
from tests.kafka.cuts import cut_back, log_sizes
from tests.kafka.processes import START_SECONDS, wait_for
from tests.kafka.proxy import Moment, Step
from tests.kafka.worker.source.support import SourcePipeline, passing
from tests.support.broker import LocalCluster
from tests.support.broker_fixtures import required

pytestmark = [pytest.mark.kafka, pytest.mark.slow]


@pytest.fixture(scope="module")
def cluster():
    settings = {"transaction.partition.verification.enable": "false"}
    with required(
        LocalCluster(listeners={"PROXIED": "PLAINTEXT"}, proxied=["PROXIED"], settings=settings)
    ) as cluster:
        yield cluster


@pytest.fixture
def pipeline(cluster, proxy, app_name, tmp_path):
    with SourcePipeline(cluster.address("PROXIED"), app_name, tmp_path, direct=cluster.bootstrap) as pipeline:
        for topic in (pipeline.app.input, pipeline.app.dead_letters):
            pipeline.judge.create(topic, 2)
        yield pipeline.source()


def running(worker):
    def settled():
        return (
            worker.metric("source_tasks", phase="running")
            and worker.metric("partitions", phase="waiting") == 2
        )

    wait_for(settled, "the source to run", START_SECONDS)
    return worker


def test_sigkill_inside_and_around_a_commit(pipeline, proxy):
    moments = [
        (Step.PRODUCE, Moment.INSIDE),
        (Step.END_TRANSACTION, Moment.BEFORE),
        (Step.END_TRANSACTION, Moment.INSIDE),
    ]
    for step, moment in moments:
        worker = running(pipeline.start())
        trap = proxy.trap(step, moment, worker.kill, cut=True)
        pipeline.scatter(10)
        trap.wait()
        assert worker.process.returncode == -signal.SIGKILL
    pipeline.start()
    pipeline.check()
    assert pipeline.aborted() > 0


def test_a_connection_cut_at_any_step(pipeline, proxy):
    worker = running(pipeline.start())
    with pipeline.load():
        for step in list(Step)[1:]:
            for moment in Moment:
                proxy.trap(step, moment, cut=True).wait()
                passing(worker)
    pipeline.check()
    assert worker.metric("recoveries_total") >= 2  # the two commits that got no reply
    # What was aborted may have held only messages that were passed over, but it had a position.
    read, state = pipeline.judge.messages, pipeline.app.source_state
    assert len(read(state, "read_uncommitted")) > len(read(state))


def test_a_zombie_changes_nothing(pipeline, proxy):
    zombie = running(pipeline.start("--transaction-timeout", 120))
    trap = proxy.trap(Step.PRODUCE, Moment.INSIDE, lambda: zombie.signal(signal.SIGSTOP))
    pipeline.scatter(10)
    trap.wait()
    heir = pipeline.start()
    with pipeline.load():
        passing(heir)
        zombie.signal(signal.SIGCONT)
        wait_for(lambda: zombie.metric("rebalances_total") >= 2, "the zombie to rejoin")
        wait_for(lambda: zombie.metric("source_tasks") + heir.metric("source_tasks") == 1, "one owner")
    pipeline.check()
    assert pipeline.aborted() > 0


@pytest.mark.parametrize("ending", ["commit", "abort"])
@pytest.mark.parametrize("lost", [("observations", 1), ("source-state", 0)], ids=lambda lost: lost[0])
def test_a_marker_that_the_broker_lost_is_written_by_the_next_owner(pipeline, lost, ending):
    pipeline.scatter(2)
    pipeline.work_here()
    lost = TopicPartition(f"{pipeline.app.name}.{lost[0]}", lost[1])
    add, writes = TransactionManager.maybe_add_partition_to_txn, SourceOutput._answer_writes
    end = getattr(AIOKafkaProducer, f"{ending}_transaction")

    async def last_act(producer):
        await end(producer)
        raise InputError("died")

    def misplaced(manager, where):
        add(manager, TopicPartition(elsewhere, 0) if where == lost else where)

    def doom_the_first_with_readings(output):
        if made := writes(output):
            patch.setattr(TransactionManager, "maybe_add_partition_to_txn", misplaced)
            patch.setattr(AIOKafkaProducer, "commit_transaction", last_act)
        return made

    pipeline.judge.create(elsewhere := f"{pipeline.app.name}-elsewhere")
    pipeline.scatter(5)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SourceOutput, "_answer_writes", doom_the_first_with_readings)
        with pytest.raises(InputError, match="died"):
            pipeline.refused()
    assert pipeline.judge.has_open_transaction(lost.topic)
    pipeline.scatter(2)
    pipeline.work_here()
    pipeline.check()
    assert (pipeline.aborted() > 0) == (ending == "abort")


def test_a_position_that_is_deleted_under_a_worker_is_written_again(pipeline):
    worker = running(pipeline.start())
    pipeline.scatter(5)
    pipeline.drain()
    pipeline.judge.delete(pipeline.app.source_state)
    worker.logged(f"topic {pipeline.app.source_state} ")
    pipeline.judge.create(pipeline.app.source_state, 1, {"cleanup.policy": "compact"})
    pipeline.scatter(5)
    pipeline.check()


@pytest.mark.parametrize("topic", ["source_state", "input"])
def test_a_cut_log_is_repaired(cluster, pipeline, topic):
    pipeline.scatter(5)
    pipeline.work_here()
    sizes = log_sizes(cluster, pipeline.judge, getattr(pipeline.app, topic))
    pipeline.scatter(20)
    pipeline.work_here()
    log_sizes(cluster, pipeline.judge, pipeline.app.input, pipeline.app.source_state)
    pipeline.judge.close()  # or it would remember what is about to be lost
    cut_back(cluster, sizes)
    pipeline.new_producer()

    def caught_up():
        def repeated():
            last = json.loads(pipeline.judge.messages(pipeline.app.source_state)[-1].value())
            return last["offset"] == sum(pipeline.judge.ends(pipeline.topic).values())

        wait_for(repeated, "the input to be read again")
        pipeline.scatter(5)  # not before: it could be merged in among the readings that are repeated
        pipeline.drain()

    metrics = pipeline.work_here(until=caught_up)
    pipeline.check()
    assert metrics.get_sample_value("streamfilter_repairs_total") > 0
