"""Lag and readiness tell the truth while a worker cannot go on."""

import pytest
from aiokafka import AIOKafkaConsumer

from streamfilter.errors import InputError
from streamfilter.kafka.client.membership import Membership
from streamfilter.kafka.failures import run
from streamfilter.kafka.topics import App, Sizing
from tests.kafka.processes import wait_for

pytestmark = pytest.mark.kafka


@pytest.mark.slow
def test_lag_and_readiness_behind_an_open_transaction_in_a_recovery_and_without_the_input(pipeline):
    app, judge = pipeline.publish(partitions=1).app, pipeline.judge
    pipeline.send(10)
    worker = pipeline.start().ready()

    def gauges_come_to(*wanted):
        names = ("input_offset", "lag_records", "uncommitted_input_records")
        wait_for(lambda: tuple(map(worker.metric, names)) == wanted, f"{names} to be {wanted}")

    upstream = judge.producer(transactional_id=app.name, transaction_timeout_ms=300_000)
    upstream.init_transactions()
    upstream.begin_transaction()
    upstream.produce(app.input, key="a", value=b'{"y": 1}')
    upstream.flush()
    pipeline.send(20)
    gauges_come_to(10, 21, 21)
    upstream.abort_transaction()
    gauges_come_to(32, 0, 0)

    # The task cannot even start over while an output takes no record.
    judge.configure(app.results, {"max.message.bytes": "100"})
    pipeline.send(5)
    worker.logged("takes only 100 bytes").unready("restoring partitions")
    pipeline.send(40)
    gauges_come_to(32, 45, 0)

    worker.terminate()
    judge.configure(app.results, {"max.message.bytes": "1000000"})
    worker = pipeline.start().ready()
    pipeline.check()
    judge.delete(app.input)
    worker.unready(f"topic {app.input} is missing")
    assert worker.log.count("it was deleted") == 1


def test_a_mistyped_input_is_named_and_is_not_created_once_there_is_state(pipeline, caplog):
    name = pipeline.app.name
    right, typo, another_typo = (App(name, f"{name}-{end}") for end in ("sensors", "sensor", "snesors"))
    pipeline.judge.create(right.input)
    pipeline.app = typo
    said = (
        f"the input {typo.input} did not exist, so it is new and empty: did you mean --input {right.input}?"
    )
    pipeline.work_here(until=lambda: wait_for(lambda: said in caplog.text, "the warning"), sizing=Sizing(1))

    pipeline.publish().send(5)
    pipeline.work_here()
    pipeline.app = another_typo
    with pytest.raises(InputError, match=f"pass --input {typo.input}"):
        pipeline.refused()
    assert pipeline.judge.topic(another_typo.input) is None


@pytest.mark.slow
@pytest.mark.parametrize("deleted", [False, True])
def test_a_mistyped_input_can_be_put_right(pipeline, deleted):
    name, judge = pipeline.app.name, pipeline.judge
    right, pipeline.app = App(name, f"{name}-sensors"), App(name, f"{name}-sensor")
    pipeline.publish(partitions=2)
    pipeline.work_here(until=lambda: wait_for(lambda: judge.count(right.state) == 2, "the positions"))
    if deleted:
        judge.delete(pipeline.app.input)
    judge.create(right.input, 3)
    pipeline.app = right
    pipeline.send(100)

    def widened_and_checked():
        wait_for(lambda: all(len(judge.topic(t).partitions) == 3 for t in right.outputs), "more partitions")
        pipeline.check()

    pipeline.work_here(until=widened_and_checked)


def test_lag_needs_no_group_that_is_still_starting():
    async def ask():
        membership = Membership({}, "group", ["topic"], 10, lambda _: None)
        membership._consumer = AIOKafkaConsumer(group_id="group")
        try:
            await membership.reported_offset(("topic", 0))
        finally:
            await membership._consumer.stop()

    with pytest.raises(ConnectionError):
        run(ask())
