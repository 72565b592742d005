"""`streamfilter check` on a real broker. tests/kafka/test_security.py has its logins and ACLs."""

import json
import os
import signal
import socket

import pytest
from confluent_kafka import Consumer, TopicPartition

from streamfilter.engine import Options
from streamfilter.kafka.check import dead_letters, steps, subject
from streamfilter.kafka.check.models import check_models
from streamfilter.sources.formats import Registry
from tests.kafka.check.support import Check, trending
from tests.kafka.judge import SECONDS
from tests.kafka.pipeline import Pipeline, trend
from tests.kafka.processes import wait_for
from tests.kafka.worker.source.support import SourcePipeline
from tests.support.broker import LocalCluster, free_port
from tests.support.broker_fixtures import required

pytestmark = pytest.mark.kafka
slow = pytest.mark.slow
PATIENT = ("--wait", SECONDS)
NO_WORKER = "none is running: start `streamfilter worker"


def test_a_healthy_application_passes_and_its_worker_is_undisturbed(pipeline):
    pipeline.publish().produce(trending(200))

    def meanwhile():
        pipeline.drain()
        ends = [
            pipeline.judge.read(topic) and pipeline.judge.ends(topic) for topic in pipeline.app.topics[:2]
        ]
        check = Check(pipeline, *PATIENT)
        assert (check.verdicts, check.summary) == ({"ok"}, "no fault")
        assert check.says("ok", "models") == "1 in force, for 4 series in the newest 800 readings"
        scores = [result["p_value"] for result in pipeline.results() if result["p_value"] is not None]
        share = sum(score < 0.05 for score in scores) / len(scores)
        assert check.says("ok", "calibration").startswith(f"{100 * share:.2g}% of 792 recent readings")
        assert ends == [pipeline.judge.ends(topic) for topic in pipeline.app.topics[:2]]
        with pipeline.load():
            assert Check(pipeline, *PATIENT).faults.keys() <= {"dead letters", "calibration"}
        pipeline.check()

    metrics = pipeline.work_here(meanwhile)
    assert not metrics.get_sample_value("streamfilter_recoveries_total", {"cause": "fenced"})
    assert metrics.get_sample_value("streamfilter_restores_total") == 4
    assert metrics.get_sample_value("streamfilter_rebalances_total") == 1
    assert not pipeline.judge.topic(pipeline.app.alerts)


def test_a_wrong_address_or_name(pipeline):
    Check(pipeline, "-b", f"127.0.0.1:{free_port()}").finds(connection="nothing listens there")
    name = pipeline.publish().app.name
    Check(pipeline, "--app", name + "x").finds(topics=f"did you mean --app {name}")
    unlike = Check(pipeline, "--app", "nothing-like-it").finds(topics=r"check --app \(the cluster has '")
    assert unlike.says("skip", "workers") == "needs the application"
    Check(pipeline, "--input", "absent").finds(topics="no topic absent: check --input", workers=NO_WORKER)


def test_every_unfit_topic_is_named_at_once(pipeline):
    app, judge = pipeline.publish(trend(alert_above=1)).app, pipeline.judge
    judge.configure(app.state, {"cleanup.policy": "delete"})
    judge.configure(app.alerts, {"cleanup.policy": "compact"})
    judge.widen(app.models, 2)
    Check(pipeline).finds(
        topics="state has cleanup.policy=delete.*models has 2 partitions.*alerts is compacted",
        workers=NO_WORKER,
    )


def test_partitions_that_a_worker_would_add_are_no_fault(pipeline):
    pipeline.judge.widen(pipeline.publish().app.input, 6)
    assert "will try to give" in Check(pipeline).finds(workers=NO_WORKER).says("note", "topics")
    assert len(pipeline.judge.topic(pipeline.app.state).partitions) == 4


def test_what_a_restore_would_refuse(pipeline):
    app, judge = pipeline.publish(partitions=1).app, pipeline.judge
    pipeline.produce(trending(5))
    pipeline.work_here()
    pipeline.produce(trending(5, start=5))
    assert Check(pipeline).finds(workers=NO_WORKER).says("note", "lag").startswith("20 offsets")
    Check(pipeline, "--input", "other").finds(topics=f"pass --input {app.input}", workers=NO_WORKER)
    for deleted in judge.admin.delete_records([TopicPartition(app.input, 0, 30)]).values():
        deleted.result(SECONDS)
    Check(pipeline).finds(topics="offsets 20 to 29 .* --skip-lost-input", workers=NO_WORKER)
    judge.widen(app.input, 2)
    Check(pipeline).finds(topics="has 2 partitions but the state .* for 1", workers=NO_WORKER)


def test_absent_broken_and_unmatched_models(pipeline, monkeypatch):
    app = pipeline.publish(trend(series="pump-*")).app
    pipeline.produce([("fan\x1b[2J", b'{"y": 1}'), (None, b'{"series": "pump-1", "y": 1}')])
    Check(pipeline).finds(models=r"no model serves 'fan\\x1b\[2J', of 2 .*'pump-\*'", workers=NO_WORKER)
    assert "records without a key" in Check(pipeline).says("note", "models")
    pipeline.produce([("pump-*@1", b'{"kind": "\\u001b"}')], app.models)
    Check(pipeline).finds(models=r"'pump-\*' is broken, so the one before stays", workers=NO_WORKER)
    with monkeypatch.context() as patch:
        patch.setattr(subject, "MOST_MODEL_BYTES", 10)
        assert "holds over" in Check(pipeline).finds(workers=NO_WORKER).says("skip", "models")
    pipeline.command("models", "pump-*", "--remove")
    Check(pipeline).finds(models="there is none", workers=NO_WORKER)


def test_dead_letters_are_a_fault_until_they_cease(pipeline):
    pipeline.publish(partitions=1).produce(trending(100, series=1))
    pipeline.produce([*trending(29, series=1), ("\x9b2J", b"{cut")] + [*trending(1, series=1, start=99)] * 70)
    pipeline.work_here()
    check = Check(pipeline).finds(
        dead_letters=r"^70 of .* 200 .* \(35%\) are 'duplicate', .* 199, key 'sensor-0': .*combine",
        workers=NO_WORKER,
    )
    assert "29 of the newest 200" in check.says("note", "dead letters")
    assert r"are 'malformed', as at partition 0, offset 129, key '\x9b2J'" in check.says(
        "note", "dead letters"
    )
    pipeline.produce(trending(100, series=1, start=100))
    pipeline.work_here()
    assert "'duplicate', but none of the last 100" in Check(pipeline).says("note", "dead letters")


def test_dead_letters_that_come_in_bursts_have_not_ceased(pipeline):
    pipeline.publish(partitions=1).produce(([("a", b"{cut")] * 30 + [("a", b'{"y": null}')] * 70) * 3)
    pipeline.work_here()
    Check(pipeline).finds(dead_letters="90 of the newest 300", workers=NO_WORKER)


@pytest.mark.parametrize(
    "options",
    [
        Options(),
        pytest.param(Options(encoding="json", flat=True), marks=slow),
        pytest.param(Options(fields=("value", "expected", "expected_var")), marks=slow),
    ],
    ids=["msgpack", "flat", "errors only"],
)
def test_a_badly_calibrated_model_is_a_fault_until_it_is_replaced(pipeline, options):
    pipeline.publish().produce(trending(100, noise=3))  # 51% are expected beyond 1.96 / 3
    pipeline.work_here(options=options)
    Check(pipeline).finds(calibration="'trend': 49% of 392 .* refit", workers=NO_WORKER)
    if options.fields is None:
        pipeline.publish(trend(obs_var=9))
        assert "there are 0" in Check(pipeline).finds(workers=NO_WORKER).says("skip", "calibration")


@slow
def test_results_without_a_score_are_not_judged(pipeline):
    pipeline.publish().produce(trending(50, noise=3))
    pipeline.work_here(options=Options(fields=("t", "estimate")))
    assert "--fields" in Check(pipeline).finds(workers=NO_WORKER).says("skip", "calibration")


@slow
def test_avro_results_and_their_registry(pipeline, schema_registry):
    pipeline.publish().produce(trending(100, noise=3))
    pipeline.work_here(options=Options(encoding="avro"), registry=Registry(schema_registry))
    assert "--schema-registry" in Check(pipeline).finds(workers=NO_WORKER).says("skip", "calibration")
    Check(pipeline, "--schema-registry", schema_registry).finds(calibration="refit", workers=NO_WORKER)
    Check(pipeline, "--schema-registry", f"http://127.0.0.1:{free_port()}").finds(
        registry="cannot reach", calibration="cannot reach", workers=NO_WORKER
    )


def test_open_transactions_are_named_and_left_open(pipeline):
    app, producers = pipeline.publish(partitions=1).app, []
    for topic, name in (
        (app.input, f"feed-{app.name}"),
        (app.results, app.transactional_id(0)),
        (app.models, f"{app.name}:publish:1"),
    ):
        producers.append(producer := pipeline.judge.producer(transactional_id=name))
        producer.init_transactions(SECONDS)
        producer.begin_transaction()
        producer.produce(topic, b"{}", b"key")
        producer.flush(SECONDS)
    Check(pipeline, "--wait", "0.1s").finds(
        transactions=f"of 'feed-.*{app.input}-0 .*its producer.*next worker.*`streamfilter models`",
        workers=NO_WORKER,
    )
    for producer in producers:
        producer.commit_transaction(SECONDS)  # which one that was fenced cannot


@slow
def test_a_worker_that_stands_still(pipeline):
    worker = pipeline.publish(partitions=1).start("--session-timeout", 60)
    pipeline.produce(trending(5))
    pipeline.check()
    worker.signal(signal.SIGSTOP)
    pipeline.produce(trending(5, start=5))
    Check(pipeline, "--wait", 1).finds(lag=f"20 offsets behind, and nothing moved in {pipeline.app.input}-0")


@slow
def test_another_program_in_the_group(pipeline, broker):
    app = pipeline.publish().app
    stranger = Consumer({"bootstrap.servers": broker, "group.id": app.name})
    stranger.subscribe([app.input])
    wait_for(lambda: stranger.poll(0.1) or stranger.assignment(), "the stranger to join")
    Check(pipeline).finds(workers="another program uses the consumer group")
    stranger.close()


@slow
def test_a_broker_that_never_answers(pipeline):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        Check(pipeline, "-b", f"127.0.0.1:{silent.getsockname()[1]}").finds(connection="cannot reach Kafka")


@slow
def test_a_broker_that_advertises_a_wrong_address(app_name, tmp_path):
    with required(LocalCluster(listeners={"OUTER": "PLAINTEXT"}, proxied=["OUTER"])) as cluster:
        with Pipeline(cluster.bootstrap, app_name, tmp_path) as pipeline:
            check = Check(pipeline, "-b", f"127.0.0.1:{cluster.ports[1]['OUTER']}")
        check.finds(connection=f"lists {cluster.address('OUTER')}, .* advertised.listeners")


@slow
def test_a_broker_that_hangs_halfway_ends_the_check(app_name, tmp_path, monkeypatch):
    with required(LocalCluster()) as cluster, Pipeline(cluster.bootstrap, app_name, tmp_path) as pipeline:

        def hang_first(*arguments):
            os.kill(cluster.pid(1), signal.SIGSTOP)
            return check_models(*arguments)

        pipeline.publish()
        monkeypatch.setattr(steps, "check_models", hang_first)
        Check(pipeline).finds(models="did not answer in time", connection="no broker answers")


def test_a_source_that_rejects_everything_is_a_fault_without_its_file(
    broker, app_name, tmp_path, monkeypatch
):
    monkeypatch.setattr(dead_letters, "SAMPLE", 4)
    with SourcePipeline(broker, app_name, tmp_path) as pipeline:
        pipeline.source(partitions=2).publish(partitions=1)

        def meanwhile():
            for partition in range(2):
                pipeline.produce([(None, "junk")] * 20, pipeline.topic, partition=partition)
                wait_for(
                    lambda done=partition + 1: pipeline.judge.count(pipeline.app.dead_letters) == 20 * done,
                    "the dead letters",
                )
            Check(pipeline, *PATIENT).finds(dead_letters="^at least 2 of the newest 4 .*'malformed'")

        pipeline.work_here(meanwhile)


def test_a_source(broker, app_name, tmp_path):
    with SourcePipeline(broker, app_name, tmp_path) as pipeline:
        pipeline.source(partitions=1).publish(partitions=1).scatter(3, partitions=1)
        sound = pipeline.file.read_text()

        def check(old="", new=""):
            (path := tmp_path / "changed.toml").write_text(sound.replace(old, new))
            return Check(pipeline, "--source", path, *PATIENT)

        def meanwhile():
            wait_for(lambda: pipeline.judge.count(pipeline.app.results) == len(pipeline.plain), "the results")
            assert "give 60 readings of 20 series" in check().finds().says("ok", "source")
            pipeline.produce([(None, json.dumps({"name": "mem", "fields": {"used": 1}}))] * 5, pipeline.topic)
            wait_for(lambda: pipeline.judge.count(pipeline.app.dead_letters) == 5, "the dead letters")
            check().finds(
                source="5 of the newest 50 .*no 'timestamp'", dead_letters="5 of the newest 50 .*-metrics"
            )
            Check(pipeline, *PATIENT).finds(dead_letters="^5 of the newest 50 .*-metrics")

        assert not pipeline.bad
        check('"mem", "disk"', '"net"').finds(
            topics="no topic .*source-state", source="none of .* `where`", workers=NO_WORKER
        )
        pipeline.work_here(meanwhile)
        assert "none of the newest 50" in check('"mem", "disk"', '"net"').says("note", "source")
        Check(pipeline).finds(workers="`streamfilter worker --source FILE`", dead_letters="^5 of the newest")
        check("-metrics", "-metric").finds(source=f"did you mean '{pipeline.topic}'", workers=NO_WORKER)
