"""Brokers that die under running workers."""

import pytest

from tests.kafka.judge import SECONDS, Judge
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


def test_the_one_broker_that_a_worker_was_told_of_is_lost_and_leaves_too_few_replicas(app_name, tmp_path):
    with required(LocalCluster(3)) as cluster:
        first, others = cluster.bootstrap.split(",", 1)
        with Pipeline(first, app_name, tmp_path, direct=others) as pipeline:
            results = pipeline.publish(partitions=3).app.results
            pipeline.judge.configure(results, {"min.insync.replicas": "3"})
            worker = pipeline.start("--transaction-timeout", 5)
            pipeline.send(100)
            pipeline.drain()
            cluster.kill(1)
            with pipeline.load():
                # The partition whose leader is lost meets the shortage in its restore, the others in a write.
                for partition in range(3):
                    worker.logged(f"{results}-{partition} has fewer in-sync replicas than its min.insync")
                pipeline.judge.close()
                pipeline.judge = Judge(others)  # the first may keep asking the lost broker
                pipeline.judge.configure(results, {"min.insync.replicas": "2"})
                wait_for(lambda: pipeline.answered() > 100, "answers without the lost broker")
                # The partition that it led may name no end until its replicas change (KIP-207).
                cluster.start(1)
            pipeline.check()
            assert "cannot reach Kafka" not in worker.log
