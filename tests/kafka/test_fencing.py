"""Transactions whose markers never reach some of their partitions.

A broker loses markers only by chance. Here it is told not to verify writes, and the producer leaves
partitions out of its transaction, which leaves the same records without a marker.
"""

import math
from itertools import combinations

import pytest
from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.producer.transaction_manager import TransactionManager

from streamfilter.errors import InputError
from streamfilter.kafka.worker import task
from tests.kafka.pipeline import Pipeline, trend
from tests.kafka.processes import wait_for
from tests.kafka.worker.test_alerts import check_alerts
from tests.support.broker import LocalCluster
from tests.support.broker_fixtures import required

pytestmark = [pytest.mark.kafka, pytest.mark.slow]

OUTPUTS = ("results", "dead_letters", "state")
SUBSETS = [subset for size in (1, 2, 3) for subset in combinations(OUTPUTS, size)]
GOOD, BAD = (b"a", b'{"y": 1.5}'), (b"a", b"?")


@pytest.fixture(scope="module")
def cluster():
    with required(LocalCluster(settings={"transaction.partition.verification.enable": "false"})) as cluster:
        yield cluster


@pytest.fixture
def pipeline(cluster, app_name, tmp_path):
    with Pipeline(cluster.bootstrap, app_name, tmp_path) as pipeline:
        pipeline.judge.create(f"{app_name}-elsewhere")
        yield pipeline.publish(partitions=1)


def lose_markers(patch, pipeline, outputs):
    lost = [getattr(pipeline.app, name) for name in outputs]
    add = TransactionManager.maybe_add_partition_to_txn

    def misplaced(manager, where):
        add(manager, TopicPartition(f"{pipeline.app.name}-elsewhere", 0) if where.topic in lost else where)

    patch.setattr(TransactionManager, "maybe_add_partition_to_txn", misplaced)
    return lost


def die_after_one_transaction(pipeline, outputs, ending):
    end = getattr(AIOKafkaProducer, f"{ending}_transaction")

    async def last_act(producer):
        await end(producer)
        raise InputError("died")

    with pytest.MonkeyPatch.context() as patch:
        lost = lose_markers(patch, pipeline, outputs)
        patch.setattr(AIOKafkaProducer, "commit_transaction", last_act)
        with pytest.raises(InputError, match="died"):
            pipeline.refused()
    assert all(map(pipeline.judge.has_open_transaction, lost))


@pytest.mark.parametrize("ending", ["commit", "abort"])
@pytest.mark.parametrize("outputs", SUBSETS, ids=" and ".join)
def test_the_next_owner_ends_the_transaction_alike_everywhere(pipeline, outputs, ending):
    pipeline.produce([GOOD, BAD, GOOD])
    pipeline.work_here()
    pipeline.produce([GOOD, BAD, GOOD])
    die_after_one_transaction(pipeline, outputs, ending)
    pipeline.produce([GOOD, BAD])
    pipeline.work_here()
    pipeline.check()
    assert pipeline.aborted() == (0 if ending == "commit" and outputs != OUTPUTS else 2)


def test_an_earlier_commit_in_a_topic_that_the_transaction_did_not_write_proves_nothing(pipeline):
    pipeline.produce([GOOD, BAD])
    pipeline.work_here()
    pipeline.produce([GOOD])
    die_after_one_transaction(pipeline, ["state"], "abort")
    pipeline.work_here()
    pipeline.check()


@pytest.mark.parametrize("ending", ["commit", "abort"])
@pytest.mark.parametrize(("output", "first", "second"), [("dead_letters", BAD, GOOD), ("results", GOOD, BAD)])
def test_an_unmarked_answer_survives_a_later_transaction_that_writes_elsewhere(
    pipeline, monkeypatch, output, first, second, ending
):
    monkeypatch.setattr(task, "MARKER_SECONDS", math.inf)
    pipeline.produce([GOOD, BAD])
    pipeline.work_here()
    pipeline.produce([first])
    commit, end = AIOKafkaProducer.commit_transaction, getattr(AIOKafkaProducer, f"{ending}_transaction")

    async def first_act(producer):
        await commit(producer)
        patch.undo()
        patch.setattr(AIOKafkaProducer, "commit_transaction", last_act)
        pipeline.produce([second])

    async def last_act(producer):
        await end(producer)
        raise InputError("died")

    with pytest.MonkeyPatch.context() as patch:
        [lost] = lose_markers(patch, pipeline, [output])
        patch.setattr(AIOKafkaProducer, "commit_transaction", first_act)
        with pytest.raises(InputError, match="died"):
            pipeline.refused()
    assert pipeline.judge.has_open_transaction(lost)
    pipeline.work_here()
    pipeline.check()


def test_an_idle_worker_notices_that_its_commit_never_showed(pipeline, monkeypatch):
    monkeypatch.setattr(task, "MARKER_SECONDS", 2)
    pipeline.produce([GOOD])

    def lose_one_commit():
        pipeline.drain()
        with pytest.MonkeyPatch.context() as patch:
            [results] = lose_markers(patch, pipeline, ["results"])
            pipeline.produce([GOOD])
            wait_for(lambda: len(pipeline.judge.seen(results, "read_uncommitted")[0]) == 2, "the write")
        pipeline.drain()

    metrics = pipeline.work_here(until=lose_one_commit)
    assert metrics.get_sample_value("streamfilter_recoveries_total", {"cause": "timeout"}) >= 1
    pipeline.check()


@pytest.mark.parametrize("outputs", [["results"], ["dead_letters"], ["state"], ["results", "state"]], ids=str)
def test_a_commit_that_a_later_abort_undid_in_some_outputs(pipeline, monkeypatch, outputs):
    monkeypatch.setattr(task, "MARKER_SECONDS", math.inf)
    pipeline.produce([GOOD, BAD])
    pipeline.work_here()
    pipeline.produce([GOOD, BAD])
    commit = AIOKafkaProducer.commit_transaction

    async def first_act(producer):
        await commit(producer)
        patch.undo()
        patch.setattr(AIOKafkaProducer, "commit_transaction", last_act)
        pipeline.produce([GOOD, BAD])

    async def last_act(producer):
        await producer.abort_transaction()
        raise InputError("died")

    with pytest.MonkeyPatch.context() as patch:
        lose_markers(patch, pipeline, outputs)
        patch.setattr(AIOKafkaProducer, "commit_transaction", first_act)
        with pytest.raises(InputError, match="died"):
            pipeline.refused()
    pipeline.work_here(until=pipeline.check)


def test_a_publish_writes_its_own_lost_marker(pipeline):
    pipeline.document = trend(obs_var=9.0)
    with pytest.MonkeyPatch.context() as patch:
        lose_markers(patch, pipeline, ["models"])
        commit = AIOKafkaProducer.commit_transaction

        async def commit_once(producer):
            patch.undo()
            await commit(producer)

        patch.setattr(AIOKafkaProducer, "commit_transaction", commit_once)
        pipeline.publish()
    pipeline.produce([GOOD] * 3)
    pipeline.work_here(until=pipeline.check)


@pytest.mark.parametrize("ending", ["commit", "abort"])
def test_a_worker_writes_the_lost_marker_of_a_publish_that_died(pipeline, ending):
    other, end = trend(obs_var=9.0), getattr(AIOKafkaProducer, f"{ending}_transaction")

    async def last_act(producer):
        await end(producer)
        raise InputError("died")

    with pytest.MonkeyPatch.context() as patch:
        [models] = lose_markers(patch, pipeline, ["models"])
        patch.setattr(AIOKafkaProducer, "commit_transaction", last_act)
        with pytest.raises(InputError, match="died"):
            pipeline.publish(other)
    assert pipeline.judge.has_open_transaction(models)
    if ending == "commit":
        pipeline.document = other
    pipeline.produce([GOOD] * 3)
    pipeline.work_here(until=pipeline.check)


@pytest.mark.parametrize("ending", ["commit", "abort"])
def test_alerts_whose_marker_is_lost_share_the_fate_of_their_results(pipeline, ending):
    pipeline.document = trend(alert_above=1)
    pipeline.publish().produce([BAD])
    pipeline.work_here()
    pipeline.produce([GOOD, BAD, GOOD])
    die_after_one_transaction(pipeline, ["alerts"], ending)
    pipeline.produce([GOOD])
    pipeline.work_here()
    assert check_alerts(pipeline) == 1
