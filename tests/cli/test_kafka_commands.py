"""publish, send, tail, models and state, as a user calls them."""

import json
import time

import click
import msgpack
import pytest

from streamfilter.errors import InputError
from streamfilter.kafka.failures import run
from streamfilter.kafka.models import current_models, open_models
from streamfilter.kafka.tools.versions import roll_back, select
from streamfilter.kafka.topics import App
from streamfilter.model.document import Document
from tests.kafka.compaction import EAGER_COMPACTION, compact_until, stored_batches
from tests.kafka.pipeline import trend
from tests.kafka.processes import command, json_lines
from tests.support.broker import free_port

pytestmark = pytest.mark.kafka


def in_force(pipeline):
    catalog = run(current_models(pipeline.connection, pipeline.app))
    return {document.series: document.version for document in catalog.documents()}


def history(pipeline, *arguments):
    rows = json_lines(pipeline.command("models", "--json", "--history", *arguments).stdout)
    return [(row["version"], row["status"]) for row in rows]


def test_publish_creates_the_topics(pipeline):
    app, judge = pipeline.publish(partitions=3).app, pipeline.judge
    layout = {
        name: (len(judge.topic(name).partitions), judge.config(name)["cleanup.policy"]) for name in app.topics
    }
    assert layout == {
        f"{app.name}.observations": (3, "delete"),
        f"{app.name}.results": (3, "delete"),
        f"{app.name}.dead-letters": (3, "delete"),
        f"{app.name}.state": (3, "compact"),
        f"{app.name}.models": (1, "compact"),
    }
    [record] = judge.messages(app.models)
    assert record.key().decode() == f"*@{pipeline.document.version}"
    assert record.value() == pipeline.document.to_json()


def test_publish_refuses_before_it_changes_anything(pipeline):
    with pytest.raises(InputError, match="fit"):
        pipeline.publish(trend(), Document.from_dict({"kind": "local_level", "series": "unfitted"}))
    with pytest.raises(InputError, match=r"cannot create topic .*replication factor"):
        pipeline.publish(arguments=["--replication-factor", 99])
    assert not any(map(pipeline.judge.topic, pipeline.app.topics))


def test_earlier_versions_are_kept_listed_and_rolled_back_to(pipeline):
    v1, v2, v3, v4 = versions = [trend(float(n)) for n in (1, 2, 3, 4)]
    for document in versions:
        pipeline.publish(document, arguments=["--keep", 3])
    kept = [(v4.version, "current"), (v3.version, "earlier"), (v2.version, "earlier")]
    assert history(pipeline) == kept

    topic, bootstrap = pipeline.app.models, pipeline.connection.bootstrap_server
    pipeline.judge.configure(topic, EAGER_COMPACTION)
    dropped = f"*@{v1.version}".encode()
    compact_until(
        pipeline.judge, topic, lambda: all(dropped not in k for _, k in stored_batches(bootstrap, topic))
    )
    assert history(pipeline) == kept
    header, row = pipeline.command("models").stdout.splitlines()
    assert header.split() == ["SERIES", "NAME", "KIND", "VERSION", "PUBLISHED", "STATUS"]
    assert row.split()[:4] == ["*", "trend", "linear_trend", v4.version]

    pipeline.command("models", "*", "--rollback")
    assert in_force(pipeline) == {"*": v3.version}
    pipeline.command("models", "*", "--rollback", "--to", v2.version[:6])
    assert Document.from_json(pipeline.command("models", "--export").stdout) == v2
    with pytest.raises(InputError, match=f"choose from {v2.version}, {v3.version}, {v4.version}"):
        pipeline.command("models", "*", "--rollback", "--to", v1.version)


def test_a_refit_of_a_fleet_is_undone_at_once(pipeline):
    pooled, old = trend(), trend(2.0, series="a@home")
    pipeline.publish(pooled, old)
    time.sleep(0.1)
    between = time.time()
    pipeline.publish(trend(3.0, series="a@home"), trend(3.0, series="b"))
    [row] = json_lines(pipeline.command("models", "b", "--json").stdout)
    assert row["status"] == "current"

    async def undo():
        async with open_models(pipeline.connection, pipeline.app) as store:
            return await roll_back(store, select(store, (), int(between * 1000)), None)

    assert run(undo()) == {"a@home": old.version, "b": None}
    assert in_force(pipeline) == {"*": pooled.version, "a@home": old.version}
    with pytest.raises(InputError, match="no earlier version"):
        pipeline.command("models", "*", "--rollback")
    pipeline.command("models", "--remove", "--within", "1h")
    assert in_force(pipeline) == {}


def test_a_worker_that_starts_after_a_broken_model_finds_the_last_good_one(pipeline):
    other = trend(series="other").to_json()
    broken = [("*@x", b"\xff"), ("*", other), ("\x1b[2J@y", b"{}")]
    pipeline.publish().produce(broken, topic=pipeline.app.models)
    assert in_force(pipeline) == {"*": pipeline.document.version}
    assert history(pipeline, "*") == [("", "broken"), ("x", "broken"), (pipeline.document.version, "current")]
    assert "\x1b" not in pipeline.command("models", color=True).stdout


def test_send_then_tail(pipeline):
    table = pipeline.folder / "demand.csv"
    table.write_text(
        "day;shop;sold\n2026-03-01;Åre;1,5\n2026-03-01;Oslo;7\n2026-03-02;Åre;\n2026-03-03;Åre;lots\n"
    )
    columns = {"time": "day", "values": ["sold"], "series": "shop"}
    pipeline.publish(trend(period="1d", columns=columns))
    said = pipeline.command("send", table).stderr
    assert "demand.csv, line 5:" in said
    assert "sent 4 messages" in said
    pipeline.work_here(until=lambda: pipeline.drain(4))

    results = json_lines(pipeline.command("tail", "--from-beginning", "--no-follow").stdout)
    assert sorted(results, key=str) == sorted(pipeline.results(), key=str)
    are = json_lines(pipeline.command("tail", "--series", "Åre", "--max-messages", 2).stdout)
    assert [result["t"] for result in are] == ["2026-03-01", "2026-03-02"]
    assert are[0]["estimate"] == pytest.approx([1.5])
    [letter] = json_lines(pipeline.command("tail", "--dead-letters", "--no-follow").stdout)
    assert (letter["key"], letter["exception"]) == ("Åre", "malformed")
    assert letter["value"] == "2026-03-03;Åre;lots"


def test_send_keys_and_partitions_as_java_would(pipeline):
    lines = [json.dumps({"series": f"s{number}", "y": number}) for number in range(50)]
    pipeline.publish().command("send", input="\n".join([*lines, '{"y": 1}', "not json", ""]))
    sent = {message.key(): message for message in pipeline.judge.messages(pipeline.app.input)}
    assert [m.value() for m in pipeline.judge.messages(pipeline.app.input) if m.key() == b"trend"] == [
        b'{"y": 1}',
        b"not json",
    ]
    pipeline.produce((key, b"again") for key in sent)
    again = [
        message for message in pipeline.judge.messages(pipeline.app.input) if message.value() == b"again"
    ]
    assert [message.partition() for message in again] == [
        sent[message.key()].partition() for message in again
    ]
    assert len(again) == 51


def test_send_at_a_rate(pipeline):
    table = pipeline.folder / "rows.csv"
    table.write_text("y\n" + "1.5\n" * 20)
    pipeline.command("send", table, "--series", "only", "--rate", 40)
    messages = pipeline.judge.messages(pipeline.app.input)
    assert [(m.key(), msgpack.unpackb(m.value())) for m in messages] == [(b"only", {"y": 1.5})] * 20
    assert messages[-1].timestamp()[1] - messages[0].timestamp()[1] >= 300


def test_tail_shows_the_last_records_and_any_bytes(pipeline):
    values = [msgpack.packb({"n": number}) for number in range(30)]
    pipeline.publish().produce([("a", v) for v in [*values, b"\xff\xfe"]], topic=pipeline.app.results)
    shown = json_lines(pipeline.command("tail", "--last", 3, "--no-follow").stdout)
    assert shown == [{"n": 28}, {"n": 29}, {"base64": "//4="}]


def test_tail_finds_a_quiet_series_behind_a_busy_one_and_takes_patterns(pipeline):
    keys = ["pump-1", "cpu[0]", "pump-2", "pump-1", *["fan"] * 3000]
    records = [(key, msgpack.packb({"n": number})) for number, key in enumerate(keys)]
    pipeline.publish(partitions=1).produce(records, topic=pipeline.app.results)

    def shown(*names):
        chosen = [word for name in names for word in ("--series", name)]
        said = pipeline.command("tail", "--last", 2, "--no-follow", *chosen).stdout
        return [row["n"] for row in json_lines(said)]

    assert shown("pump-1") == [0, 3]
    assert shown("pump-*") == [2, 3]
    assert shown("cpu[0]", "fan") == [1, 3002, 3003]
    assert shown("pump-*", "pump-1") == [0, 2, 3]
    assert shown("pump") == []


def test_send_to_a_mistyped_app_says_what_it_created_and_that_no_model_is_there(pipeline):
    name = pipeline.publish().app.name
    row = '{"series": "a", "y": 1}\n'
    assert pipeline.command("send", input=row).stderr.splitlines() == [
        f"sent 1 message to {name}.observations"
    ]
    typo = App(name[:-1])
    with pytest.raises(InputError, match=f"there is no topic {typo.input}: did you mean --app {name}"):
        pipeline.command("send", "--app", typo.name, "--no-create-topics", input=row)
    assert not any(map(pipeline.judge.topic, typo.topics))

    said = pipeline.command("send", "--app", typo.name, input=row).stderr
    assert f"created topics {', '.join(typo.topics)}" in said
    assert f"did you mean --app {name}?" in said
    assert f"no model is published in {typo.models}" in said
    assert len(pipeline.judge.messages(typo.input)) == 1


def test_wrong_calls_name_the_cure(pipeline):
    pipeline.publish()
    with pytest.raises(InputError, match="holds no state for series 'nobody'"):
        pipeline.command("state", "nobody")
    with pytest.raises(InputError, match="no model is published for 'nobody'"):
        pipeline.command("models", "nobody")
    with pytest.raises(InputError, match="letters, digits"):
        pipeline.command("models", "--app", "my app")
    with pytest.raises(InputError, match="own topics"):
        pipeline.command("send", "--input", pipeline.app.results)
    with pytest.raises(click.UsageError, match="Say which models"):
        pipeline.command("models", "--remove")
    with pytest.raises(click.UsageError, match="no duration"):
        pipeline.command("worker", "--series-ttl", "soon")
    with pytest.raises(ConnectionError, match="cannot reach Kafka at 127"):
        command("models", "-b", f"127.0.0.1:{free_port()}", "--app", "any")


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("y\n1\n2\n", "has no column 'meter', only 'y'"),
        ("meter,y\nA,1\n", "names series such as 'A', but the models are for 'a', 'b'"),
        ('{"meter": "a", "kwh": 1}\n', "has no column 'y', only 'meter', 'kwh'"),
        ("meter,y\n,1\n,2\n", "none of its 2 rows could be read"),
    ],
)
def test_send_warns_of_rows_that_the_workers_will_reject(pipeline, content, said):
    pipeline.publish(*(trend(series=name, columns={"series": "meter"}) for name in "ab"), partitions=1)
    (rows := pipeline.folder / "rows").write_text(content)
    assert said in pipeline.command("send", rows).stderr
