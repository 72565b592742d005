"""`streamfilter refit` on a real broker."""

import json
import os
import subprocess
import time

import click
import pytest

from offline.estimation import parallel
from offline.refit import fleet as refitting
from streamfilter.errors import InputError
from streamfilter.kafka.models import ModelStore
from streamfilter.model.document import Columns
from tests.kafka.processes import PROGRAM, START_SECONDS, command, wait_for
from tests.offline.refit.running import decided, in_force, messages, refit
from tests.offline.refit.series import level, rows, walk

FLEET = {"calm": walk(0, (200, 1)), "loud": walk(1, (200, 4)), "<b>cpu[0]\x1b": walk(2, (200, 4))}
LOUD = FLEET.keys() - {"calm"}


@pytest.fixture
def fed(pipeline):
    pipeline.publish(level(), partitions=1).produce(messages(FLEET))
    return pipeline


def written(pipeline):
    return len(pipeline.judge.messages(pipeline.app.models))


def test_a_dry_run_shows_what_a_run_publishes_and_a_rerun_adds_nothing(fed):
    shown = fed.command("refit", "--dry-run")
    assert written(fed) == 1
    assert "3 series: would publish 2, kept 1, skipped 0, failed 0." in shown.stderr
    assert "\x1b" not in shown.stdout
    verdicts, documents = refit(fed), in_force(fed)
    assert decided(verdicts) == LOUD == documents.keys() - {"*"}
    loud = verdicts["loud"]
    assert (loud["version"], loud["params"]) == (documents["loud"].version, documents["loud"].model.params)
    assert f"obs_var 1 -> {loud['params']['obs_var']:.3g}" in shown.stdout
    assert (
        f"{loud['current']['coverage']:.0%} -> {loud['new']['coverage']:.0%}  would publish" in shown.stdout
    )
    assert decided(refit(fed), "kept") == FLEET.keys()
    assert written(fed) == 3
    assert decided(refit(fed, "--force")) == {"calm"}


def test_the_report_shows_every_series_as_text(fed, tmp_path):
    fed.command("refit", "--dry-run", "--report", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert all(name in page for name in ("calm", "loud", "&lt;b&gt;cpu[0]"))
    assert "<b>cpu" not in page


def test_partitions_series_and_windows_choose_what_is_read(pipeline):
    pipeline.publish(level(), partitions=3)
    yesterday = int((time.time() - 86400) * 1000)
    for partition in range(3):
        fleet = {f"s{partition}": walk(partition, (300, 1))}
        pipeline.produce(messages(fleet, 0, 200), partition=partition, timestamp=yesterday)
        pipeline.produce(messages(fleet, 200), partition=partition)

    def readings(*arguments):
        return {name: row["readings"] for name, row in refit(pipeline, "--dry-run", *arguments).items()}

    # The first reading of a window only starts the filter.
    assert readings("--partitions", "1") == {"s1": 299}
    assert readings("--partitions", "0,2", "--since", "1h") == {"s0": 99, "s2": 99}
    assert readings("--partitions", "0-2", "--last", 150, "--series", "s[01]") == {"s0": 149, "s1": 149}
    assert "Nothing to refit" in pipeline.command("refit", "--series", "other").stderr
    with pytest.raises(InputError, match="between 0 and 2"):
        pipeline.command("refit", "--partitions", 3)


def test_an_open_transaction_in_the_input_is_not_waited_for(fed):
    producer = fed.judge.producer(transactional_id=fed.app.name, transaction_timeout_ms=300_000)
    producer.init_transactions()
    producer.begin_transaction()
    producer.produce(fed.app.input, key="pending", value=b'{"y": 1}')
    producer.flush()
    assert refit(fed).keys() == FLEET.keys()
    producer.abort_transaction()


def test_another_input_without_keys_is_read_as_committed(pipeline):
    topic = f"{pipeline.app.name}-upstream"
    pipeline.judge.create(topic)
    pipeline.publish(level(columns={"series": "site"}), arguments=["--input", topic])
    producer = pipeline.judge.producer(transactional_id=topic)
    producer.init_transactions()
    for deviation, end in ((100, producer.abort_transaction), (3, producer.commit_transaction)):
        producer.begin_transaction()
        for row in rows(walk(0, (300, deviation))):
            producer.produce(topic, json.dumps(row | {"site": "north"}))
        producer.flush()
        end()
    assert refit(pipeline, "--input", topic)["north"]["params"]["obs_var"] == pytest.approx(9, rel=0.25)


def test_messages_without_a_time_are_numbered_as_their_worker_did(pipeline):
    pipeline.publish(level(), partitions=1)
    sent = [("a", json.dumps({"y": value})) for value in walk(0, (330, 4)).tolist()]
    pipeline.produce([*sent[:250], ("a", b"broken"), *sent[250:300]])
    pipeline.work_here()
    pipeline.produce(sent[300:])
    assert decided(refit(pipeline, "--last", 200)) == {"a"}
    assert in_force(pipeline)["a"].end.tick == 329


def test_a_model_that_is_published_or_rolled_back_meanwhile_stays(fed, monkeypatch):
    fed.produce(messages({"back": walk(3, (200, 4))}))
    fed.publish(level(2, series="back"))
    judge, theirs = refitting.judge, level(3, series="loud")

    def interrupted(*arguments):
        fed.publish(theirs).command("models", "back", "--rollback")
        return judge(*arguments)

    monkeypatch.setattr(refitting, "judge", interrupted)
    verdicts = refit(fed)
    assert (decided(verdicts, "skipped"), decided(verdicts)) == ({"loud", "back"}, LOUD - {"loud"})
    assert (in_force(fed)["loud"], in_force(fed).get("back")) == (theirs, None)


def test_a_model_that_is_published_just_before_the_commit_stays(fed, monkeypatch):
    publish, theirs = ModelStore.publish, level(3, series="loud")

    async def overtaken(*arguments):
        fed.produce([(f"loud@{theirs.version}", theirs.to_json())], fed.app.models)
        await publish(*arguments)

    monkeypatch.setattr(ModelStore, "publish", overtaken)
    assert decided(refit(fed), "skipped") == {"loud"}
    assert in_force(fed)["loud"] == theirs


def test_batches_are_published_one_by_one_and_a_failure_is_only_reported(pipeline, monkeypatch):
    pipeline.publish(level(), partitions=2).produce(messages(FLEET), partition=0)
    pipeline.produce(messages({"calm": walk(5, (200, 9))}), partition=1)
    monkeypatch.setattr(refitting, "BATCH_SERIES", 1)
    shown = pipeline.command("refit")
    assert "series 'calm' failed: partition 0 has it too" in shown.stderr
    assert in_force(pipeline).keys() == LOUD | {"*"}
    with pytest.raises(InputError, match=r"no series could be refit.*needs --season"):
        pipeline.command("refit", "--model", "structural")


def test_an_application_without_models_is_refused(pipeline):
    with pytest.raises(InputError, match="there is no topic"):
        pipeline.command("refit")
    pipeline.publish(level(), partitions=1).command("models", "*", "--remove")
    with pytest.raises(InputError, match="holds no model"):
        pipeline.command("refit")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--partitions", "3-1"], "a list or a range"),
        (["--partitions", "1,,2"], "a list or a range"),
        (["--holdout", "nan"], "holdout"),
        (["--season", "7"], "go with --model"),
        (["--model", "auto", "--spec", "spec.toml"], "either --model"),
        (["--report", "no/such/folder.html"], "does not exist"),
    ],
)
def test_a_wrong_call_is_refused_before_any_work(broker, arguments, message):
    with pytest.raises((InputError, click.UsageError), match=message):
        command("refit", "-b", broker, "--app", "unused", *arguments)


@pytest.mark.slow
def test_processes_give_the_same_models(fed, monkeypatch, tmp_path):
    alone = refit(fed, "--dry-run", "--workers", 1)
    monkeypatch.setattr(parallel, "WORTH_PROCESSES", 0)
    assert refit(fed, "--dry-run", "--workers", 2, "--report", tmp_path / "report.html") == alone


@pytest.mark.slow
def test_a_killed_refit_leaves_nothing_behind_and_the_next_finishes_its_work(pipeline, tmp_path):
    fleet = {f"s{seed}": walk(seed, (200, 5)) for seed in range(400)}
    pipeline.publish(level(), partitions=8).produce(messages(fleet))
    expected = {name: row["version"] for name, row in refit(pipeline, "--dry-run").items() if row["version"]}
    (scratch := tmp_path / "scratch").mkdir()
    line = [*PROGRAM, "refit", "-b", pipeline.connection.bootstrap_server, "--app", pipeline.app.name]
    with subprocess.Popen(
        line, env=os.environ | {"TMPDIR": str(scratch)}, stdout=subprocess.DEVNULL
    ) as process:
        wait_for(lambda: pipeline.judge.count(pipeline.app.models) > 1, "the first batch", START_SECONDS)
        process.kill()
    assert 0 < len(decided(refit(pipeline))) < len(expected)
    assert {name: each.version for name, each in in_force(pipeline).items() if name != "*"} == expected
    assert written(pipeline) == 1 + len(expected)
    assert not list(scratch.iterdir())


def test_keyless_messages_are_refit_by_the_columns_that_name_them_together(pipeline):
    document = level().replace(columns=Columns(series=("store", "item")), read_as={"decimal": ","})
    records = [
        (None, json.dumps({"store": "a", "item": item, "t": t, "y": float(y)}).encode())
        for item in "xz"
        for t, y in enumerate(FLEET["loud"])
    ]
    pipeline.publish(document, partitions=1).produce(records)
    assert decided(refit(pipeline)) == {"a/x", "a/z"}
    assert in_force(pipeline)["a/x"].read_as == {"decimal": ","}
