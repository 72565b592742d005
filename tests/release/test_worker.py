"""A worker goes on from the topics that the release left, and shows the same routes and metrics."""

import json

import msgpack
import pytest
from confluent_kafka.admin import AdminClient, NewTopic

from tests.release import cluster
from tests.release.support import SAMPLES, assert_holds, expected

pytestmark = pytest.mark.kafka


def restore_topics(broker, app):
    stored = json.loads((SAMPLES / "topics.json").read_text())
    admin = AdminClient({"bootstrap.servers": broker})
    topics = [NewTopic(f"{app}.{name}", 1, config={"cleanup.policy": "compact"}) for name in stored]
    topics += [NewTopic(f"{app}.{name}", 1) for name in ("observations", "results", "dead-letters")]
    for created in admin.create_topics(topics).values():
        created.result(cluster.SECONDS)
    for name, records in stored.items():
        pairs = [(bytes.fromhex(key), bytes.fromhex(value)) for key, value in records]
        renamed = [
            (
                key,
                value.replace(cluster.SAMPLE_APP.encode(), app.encode()) if key == b"\xffposition" else value,
            )
            for key, value in pairs
        ]
        cluster.write(broker, f"{app}.{name}", renamed)


def test_a_worker_goes_on_from_the_stored_position_states_and_models(broker, app_name, tmp_path):
    released = expected("worker")
    restore_topics(broker, app_name)
    cluster.observe(broker, app_name, cluster.FIRST + cluster.REST)

    with cluster.worker(broker, app_name, tmp_path / "worker.log") as get:
        cluster.read(broker, f"{app_name}.results", cluster.REST_RESULTS)
        metrics = cluster.metrics(get)
        assert get("/livez") == get("/readyz") == "ok\n"

    results = [msgpack.unpackb(record.value()) for record in cluster.read(broker, f"{app_name}.results")]
    assert_holds(results, released["results"])
    letters = [
        cluster.dead_letter(each, app_name) for each in cluster.read(broker, f"{app_name}.dead-letters")
    ]
    assert_holds(letters, released["dead_letters"])
    for name, then in released["metrics"].items():
        assert metrics[name]["type"] == then["type"], name
        assert not [labels for labels in then["labels"] if labels not in metrics[name]["labels"]], name
