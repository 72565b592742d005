"""The page of an application on a real broker, judged by what librdkafka reads."""

import json

import msgpack
import pytest

from streamfilter.engine import Options
from streamfilter.sources.formats import Registry
from streamfilter.ui import topics
from tests.kafka.judge import SECONDS
from tests.kafka.pipeline import Pipeline, trend
from tests.support.broker import LocalCluster
from tests.support.broker_fixtures import required
from tests.ui.support import alert, incidents, result, topic_page

pytestmark = pytest.mark.kafka


@pytest.fixture
def pipeline(broker, app_name, tmp_path):
    with Pipeline(broker, app_name, tmp_path) as pipeline:
        yield pipeline


def keyed(rows, encode=json.dumps):
    return [(row["series"], encode(row)) for row in rows]


def test_it_waits_for_an_application_creates_nothing_and_shows_what_a_worker_writes(pipeline):
    app, judge = pipeline.app, pipeline.judge
    groups = {group.group_id for group in judge.admin.list_consumer_groups().result(SECONDS).valid}
    with topic_page(pipeline.connection, app) as page:
        assert f"no topic `{app.results}`" in page.overview()["hints"]["results"]
        page.series("sensor-1", 404)
        assert not [name for name in judge.admin.list_topics(timeout=SECONDS).topics if app.name in name]
        assert {each.group_id for each in judge.admin.list_consumer_groups().result(SECONDS).valid} <= groups
        pipeline.publish(pipeline.document, special := trend(4.0, series="sensor-1", name="special"))
        pipeline.send(300, series=5)
        pipeline.work_here()
        results, letters = pipeline.results(), judge.count(app.dead_letters)
        page.overview(lambda found: sum(each["count"] for each in found["dead_letters"]) == letters > 0)
        overview = page.overview(lambda found: found["results"] == len(results))
        assert (overview["total"], overview["notices"]) == (5, [])
        assert all(app.input in each["origin"] and each["value"] for each in overview["dead_letters"])
        for name in ("sensor-1", "sensor-2"):
            assert page.series(name)["history"] == [row for row in results if row["series"] == name]
        model = page.chart("sensor-1", lambda chart: "params" in chart["model"])["model"]
        assert (model["name"], model["version"], model["params"]["obs_var"]) == (
            "special",
            special.version,
            4,
        )
        assert judge.topic(f"{app.name}.alerts") is None
        judge.create(f"{app.name}.alerts", 2)
        records = [
            alert("sensor-1", 3),
            alert("sensor-2", 4, "silent"),
            alert("sensor-1", 5, state="resolved"),
        ]
        pipeline.produce(keyed(records), f"{app.name}.alerts")
        page.chart("sensor-1", lambda chart: [each["end"] for each in chart["alerts"]] == [5])
        page.overview(lambda found: [each["series"] for each in found["alerts"]] == ["sensor-2"])


def test_it_lists_recent_results_searches_older_ones_and_shows_only_what_is_committed(pipeline, monkeypatch):
    monkeypatch.setattr(topics, "RECENT_RESULTS", 100)
    monkeypatch.setattr(topics, "_SEARCH_STEPS", (50, 200))
    topic = pipeline.app.results
    pipeline.judge.create(topic, 2)
    old, busy = (
        [result("old", t) for t in range(3)],
        [result(f"s{n}", t) for t in range(90) for n in range(8)],
    )
    pipeline.produce(keyed(old, msgpack.packb) + keyed(busy), topic)
    producer = pipeline.judge.producer(transactional_id=pipeline.app.name)
    producer.init_transactions(SECONDS)
    for name, end in (("aborted", producer.abort_transaction), ("committed", producer.commit_transaction)):
        producer.begin_transaction()
        producer.produce(topic, key=name, value=json.dumps(result(name, 0)), partition=0)
        producer.flush(SECONDS)
        end(SECONDS)
    pipeline.produce([("junk", b"\xff"), (None, None)], topic)
    with topic_page(pipeline.connection, pipeline.app) as page:
        page.overview(lambda found: found["matches"], q="committed")
        overview = page.overview()
        assert {row["series"] for row in overview["series"]} == {"committed", *(f"s{n}" for n in range(8))}
        assert overview["results"] <= 100
        assert "are not results" in overview["notices"][0]
        assert page.series("old")["history"] == old
        assert page.series("s3")["history"] == busy[3::8]
        page.series("aborted", 404)


def test_a_page_that_falls_behind_passes_over_results_but_an_open_chart_misses_none(pipeline, monkeypatch):
    monkeypatch.setattr(topics, "RECENT_RESULTS", 100)
    monkeypatch.setattr(topics, "_SLICE", 10)
    pipeline.judge.create(topic := pipeline.app.results, 1)
    first, flood = [result("open", 0)], [result(name, t) for t in range(1, 301) for name in ("open", f"s{t}")]
    pipeline.produce(keyed(first), topic)
    producer = pipeline.judge.producer(transactional_id=pipeline.app.name)  # so that it comes all at once
    producer.init_transactions(SECONDS)
    with topic_page(pipeline.connection, pipeline.app) as page:
        page.overview(lambda found: found["total"])
        assert page.series("open")["history"] == first
        said, notify = [], page.board.notify
        monkeypatch.setattr(page.board, "notify", lambda *given: (said.append(given[1]), notify(*given)))
        producer.begin_transaction()
        for key, value in keyed(flood):
            producer.produce(topic, key=key, value=value)
        producer.commit_transaction(SECONDS)
        page.overview(lambda found: found["matches"], q="s300")
        overview = page.overview(rows=1000)
        listed = sorted(int(row["series"][1:]) for row in overview["series"] if row["series"] != "open")
        assert listed == list(range(listed[0], 301))
        assert 50 <= len(listed) <= 55  # half of the last 100 results, and of a slice at most
        assert any("passes over some" in (notice or "") for notice in said)
        assert overview["notices"] == []
        assert page.series("open")["history"] == first + flood[::2]
        assert page.series("s1")["history"] == [flood[1]]


def test_what_a_deleted_topic_held_leaves_the_page(pipeline):
    app, judge = pipeline.app, pipeline.judge
    records = {app.results: result("a", 0), app.alerts: alert("a", 0), app.dead_letters: {"series": "a"}}
    for topic, record in records.items():
        judge.create(topic)
        pipeline.produce(keyed([record]), topic)

    def held(overview):
        return [overview["total"], overview["open_alerts"], len(overview["dead_letters"])]

    with topic_page(pipeline.connection, app) as page:
        page.overview(lambda found: held(found) == [1, 1, 1])
        for deletion in judge.admin.delete_topics(list(records)).values():
            deletion.result(SECONDS)
        page.overview(lambda found: held(found) == [0, 0, 0])
        page.series("a", 404)


@pytest.mark.slow
def test_it_shows_the_alerts_of_a_worker_with_a_source(pipeline, tmp_path):
    document, readings = incidents()
    pipeline.judge.create(raw := f"{pipeline.app.name}-raw", 2)
    pipeline.produce([(None, json.dumps(row)) for row in readings] + [(None, "{broken")], raw)
    rules = f'topics = ["{raw}"]\nseries = "{{series}}"\nfields = {{ t = "t", y = "y" }}\n'
    (source := tmp_path / "source.toml").write_text(rules)
    with topic_page(pipeline.connection, pipeline.app) as page:
        pipeline.publish(document).start("--source", source)
        pipeline.drain(len(readings) + 1)
        page.overview(lambda found: found["results"] == len(readings))
        wanted = {("load", "anomaly"), ("disk", "limit")}
        page.overview(lambda found: wanted <= {(each["series"], each["kind"]) for each in found["alerts"]})
        silence = page.chart("fan", lambda chart: chart["alerts"] and chart["alerts"][0]["end"])["alerts"][0]
        assert [silence["start"], silence["end"]] == [1000 * (readings[0]["t"] + 60 * n) for n in (35, 40)]
        model = page.chart("disk", lambda chart: "settings" in chart["model"])["model"]
        assert (model["version"], model["settings"]["adaptive"]) == (document.version, "true")
        [letter] = page.overview(lambda found: found["dead_letters"])["dead_letters"]
        assert (letter["value"], letter["origin"].split(",")[0]) == ("{broken", raw)


@pytest.mark.slow
@pytest.mark.parametrize("flat", [False, True])
def test_avro_results_need_the_registry(pipeline, schema_registry, flat):
    pipeline.publish().produce([("a", json.dumps({"t": t, "y": 2 * t})) for t in range(9)])
    options = Options(2, encoding="avro", flat=flat)
    pipeline.work_here(options=options, registry=Registry(schema_registry))
    with topic_page(pipeline.connection, pipeline.app, Registry(schema_registry)) as page:
        chart = page.chart("a")
        assert (chart["value"], chart["forecast"]["x"]) == (list(range(0, 18, 2)), [9, 10])
        assert chart["forecast"]["middle"] == pytest.approx([18, 20])
    with topic_page(pipeline.connection, pipeline.app) as page:
        assert "--schema-registry" in page.overview(lambda found: found["notices"])["notices"][0]


@pytest.mark.slow
def test_it_says_that_the_broker_is_gone_and_goes_on_when_it_is_back(app_name, tmp_path):
    with required(LocalCluster()) as cluster, Pipeline(cluster.bootstrap, app_name, tmp_path) as pipeline:
        pipeline.judge.create(topic := pipeline.app.results)
        pipeline.produce(keyed([result("a", 0)]), topic)
        with topic_page(pipeline.connection, pipeline.app) as page:
            assert page.chart("a")["x"] == [0]
            cluster.kill(1)
            assert "cannot reach Kafka" in page.overview(lambda found: found["outage"])["outage"]
            assert page.chart("a")["x"] == [0]
            cluster.start(1)
            pipeline.produce(keyed([result("a", 1)]), topic)
            page.chart("a", lambda chart: chart["x"] == [0, 1])
            assert page.overview(lambda found: not found["outage"] and not found["notices"])["results"] == 2
