"""Workers that come and go, and state topics with a past."""

import asyncio
import sys

import pytest

from streamfilter.kafka.client.internals import is_current_member
from streamfilter.kafka.client.membership import Membership
from streamfilter.kafka.failures import run
from tests.kafka.compaction import (
    EAGER_COMPACTION,
    abandon_transaction,
    compact_until,
    has_empty_control_batch,
    stored_batches,
)
from tests.kafka.judge import SECONDS
from tests.kafka.processes import START_SECONDS, wait_for

pytestmark = pytest.mark.kafka
slow = pytest.mark.slow

# A worker whose restores stand still, after their first records, until a file appears.
HELD_RESTORE = """
import asyncio, pathlib, sys
from streamfilter.cli.main import main
from streamfilter.kafka.client.reader import PartitionReader

release, until = pathlib.Path(sys.argv.pop(1)), PartitionReader.until

async def held(reader, end, size=None):
    async for records in until(reader, end, 5):
        yield records
        while reader.topic.endswith(".state") and not release.exists():
            await asyncio.sleep(0.05)

PartitionReader.until = held
main()
"""


def shares(workers):
    return sorted(len(worker.partitions()) for worker in workers)


def wait_for_shares(workers, wanted):
    def settled():
        return all(worker.get("/readyz")[0] == 200 for worker in workers) and shares(workers) == wanted

    wait_for(settled, f"shares of {wanted}", START_SECONDS)


@slow
def test_workers_join_and_leave_under_load_and_may_outnumber_the_partitions(pipeline):
    pipeline.publish(partitions=2)
    workers = [pipeline.start()]
    with pipeline.load():
        workers[0].working()
        workers += [pipeline.start(), pipeline.start()]
        wait_for_shares(workers, [0, 1, 1])
        for wanted in ([1, 1], [2]):
            leaver = next(worker for worker in workers if worker.partitions())
            leaver.working().terminate()
            workers.remove(leaver)
            wait_for_shares(workers, wanted)
        workers[0].working()
    pipeline.check()


def test_a_partition_that_comes_straight_back_is_not_restored(pipeline):
    patient = ("--session-timeout", 30, "--transaction-timeout", 60)
    first = pipeline.publish().start(*patient)
    with pipeline.load():
        first.working()
        second = pipeline.start(*patient)
        wait_for_shares([first, second], [2, 2])
        second.working()
        assert first.metric("rebalances_total") >= 2
        assert first.metric("restores_total") == 4
        second.terminate()
        wait_for_shares([first], [4])
    pipeline.check()
    wait_for(lambda: first.metric("partitions", phase="running") == 4, "the two restores")
    assert first.metric("restores_total") == 6


@slow
def test_a_rebalance_during_a_restore(pipeline):
    first = pipeline.publish().start()
    pipeline.send(2000)
    pipeline.drain()
    first.terminate()
    pipeline.send(2000)
    release = pipeline.folder / "release"
    restoring = pipeline.start(launcher=(sys.executable, "-c", HELD_RESTORE, release))
    wait_for(lambda: restoring.metric("restored_records_total") >= 20, "four restores to be under way")
    assert restoring.metric("restore_remaining_records") > 0
    restoring.unready("restoring partitions")

    newcomer = pipeline.start().ready()
    wait_for(lambda: shares([restoring, newcomer]) == [2, 2], "two restores to be given up")
    assert restoring.metric("restores_total") == 0
    release.touch()
    pipeline.check()


def test_ownership_is_confirmed_by_the_coordinator_and_not_from_memory(pipeline):
    pipeline.publish(partitions=1)

    async def confirmations():
        assigned = asyncio.Event()
        app, settings = pipeline.app, pipeline.connection.settings()
        member = Membership(settings, app.name, [app.input], 30, lambda _: assigned.set())
        taking_part = asyncio.create_task(member.run())
        await assigned.wait()
        await member.until_confirmed((app.input, 0))
        assert await is_current_member(member._consumer)
        # As after a long pause: the group has moved on, and the consumer has not heard yet.
        member._consumer._coordinator.generation += 1
        stale = await is_current_member(member._consumer)
        taking_part.cancel()
        await asyncio.wait([taking_part])
        return stale

    assert run(confirmations()) is False


@slow
def test_a_state_topic_that_was_compacted_and_holds_tombstones_and_an_empty_control_batch(pipeline):
    app, judge, bootstrap = pipeline.app, pipeline.judge, pipeline.connection.bootstrap_server
    worker = pipeline.publish(partitions=1).start()
    for _ in range(5):
        pipeline.send(200)
        pipeline.drain()
    worker.terminate()
    abandon_transaction(judge, app.transactional_id(0), app.state, b"sensor-1", b"never committed")
    judge.producer(transactional_id=app.transactional_id(0)).init_transactions(SECONDS)
    judge.configure(app.state, EAGER_COMPACTION)

    def copies():
        return sum(keys.count(b"sensor-1") for _, keys in stored_batches(bootstrap, app.state))

    compact_until(judge, app.state, lambda: copies() == 1 and has_empty_control_batch(bootstrap, app.state))
    pipeline.start()
    pipeline.send(500)
    pipeline.check()


@slow
def test_a_state_topic_that_ends_in_an_unfinished_transaction_and_a_group_without_offsets(pipeline):
    app, judge = pipeline.app, pipeline.judge
    worker = pipeline.publish(partitions=1).start()
    pipeline.send(500)
    pipeline.drain()
    worker.terminate()

    def delete_group():
        return judge.admin.delete_consumer_groups([app.name])[app.name].exception(SECONDS) is None

    wait_for(delete_group, "the group and its offsets to be deleted")
    abandon_transaction(judge, app.transactional_id(0), app.state, b"sensor-1", b"never committed")
    assert judge.has_open_transaction(app.state)
    pipeline.start()
    pipeline.send(500)
    pipeline.check()


@slow
def test_aborted_input_is_passed_over(pipeline):
    app, judge = pipeline.app, pipeline.judge
    worker = pipeline.publish(partitions=1).start()
    pipeline.send(100)
    abandon_transaction(judge, f"{app.name}-upstream", app.input, b"sensor-0", b'{"y": 1e6}')
    pipeline.send(100)
    pipeline.drain(100)
    judge.producer(transactional_id=f"{app.name}-upstream").init_transactions(SECONDS)
    pipeline.check()
    wait_for(lambda: worker.metric("lag_records") == 0, "the marker to be passed")
