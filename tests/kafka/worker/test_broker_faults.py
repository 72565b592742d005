"""Brokers that die under running workers."""

import pytest

from tests.kafka.judge import SECONDS
from tests.kafka.pipeline import Pipeline
from tests.kafka.processes import wait_for
from tests.support.broker import LocalCluster
from tests.support.broker_fixtures import required

pytestmark = [pytest.mark.kafka, pytest.mark.slow, pytest.mark.timeout(900)]


def test_the_only_broker_is_killed_and_restarted(app_name, tmp_path):
    with required(LocalCluster()) as cluster, Pipeline(cluster.bootstrap, app_name, tmp_path) as pipeline:
        # With this many, the kill usually falls between some commit and its markers.
        pipeline.publish(partitions=16)
        patient, leaver = pipeline.start(), pipeline.start()
        with pipeline.load():
            patient.working()
            leaver.working()
            cluster.kill(1)
            wait_for(lambda: patient.get("/readyz")[0] == 503, "the worker to notice")
            assert patient.get("/livez")[0] == 200
            leaver.terminate()
            latecomer, quitter = pipeline.start(), pipeline.start()
            for worker in (latecomer, quitter):
                worker.logged("cannot reach Kafka")
            quitter.terminate()
            cluster.start(1)
            patient.working()
            latecomer.working()
        pipeline.check()
        assert "Traceback" not in "".join(worker.log for worker in pipeline.workers)


def test_three_brokers_lose_a_leader_and_each_coordinator(app_name, tmp_path):
    with required(LocalCluster(3)) as cluster, Pipeline(cluster.bootstrap, app_name, tmp_path) as pipeline:
        judge = pipeline.judge
        workers = [pipeline.publish().start() for _ in range(2)]

        def leader(topic):
            return judge.topic(topic).partitions[0].leader

        def in_sync():
            topics = judge.admin.list_topics(timeout=SECONDS).topics.values()
            return all(len(partition.isrs) == 3 for t in topics for partition in t.partitions.values())

        with pipeline.load():
            # Each internal topic has one partition here, whose leader is the coordinator.
            for topic in (pipeline.app.state, "__transaction_state", "__consumer_offsets"):
                for worker in workers:
                    worker.working()
                wait_for(in_sync, "every replica to catch up")
                victim = leader(topic)
                cluster.kill(victim)
                wait_for(lambda: leader(topic) not in (victim, -1), "a new leader")  # noqa: B023
                pipeline.drain(pipeline.sent)
                cluster.start(victim)
        pipeline.check()
        assert all(worker.running for worker in workers)
