"""The page of a results file, judged by the JSON Lines that the same run gives."""

import json
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest

from streamfilter.errors import InputError
from streamfilter.model.document import Document
from streamfilter.ui import rows
from streamfilter.ui.files import FileFeed
from streamfilter.ui.series import MOST_HISTORIES, MOST_RESULTS
from tests.ui.support import AWKWARD_IDS, alert, append, file_page, incidents, level, result, run_on

FORMS = [("csv",), ("tsv",), ("parquet",), ("xlsx",), ("jsonl", "--flat"), ("jsonl",)]
NOISE = [[1.0, 0.0], [0.0, 1.0]]
MATRICES = {"design": NOISE, "transition": NOISE, "obs_cov": NOISE, "state_cov": NOISE}


def lines(path):
    return list(map(json.loads, path.read_bytes().splitlines()))


@pytest.mark.parametrize("form", FORMS, ids=" ".join)
def test_every_format_gives_the_runs_numbers_under_the_runs_ids(tmp_path, form, monkeypatch):
    monkeypatch.setattr(rows, "CHUNK_BYTES", 1000)
    pair = Document.from_dict(
        {"kind": "custom", "series": "gps", "columns": {"values": ["lat", "lon"]}, **MATRICES}
    )
    readings = [
        {"series": name, "t": t, "y": t * place}
        for t in (1, 2, 3, 6)
        for place, name in enumerate(AWKWARD_IDS)
    ]
    readings += [{"series": "gps", "t": t, "lat": t, "lon": -t} for t in (1, 2, 3)]
    readings += [{"series": "late", "t": t, "y": y} for t, y in ((5, 1), (4, 2), (3, 3))]
    documents, letters = [level(), pair], tmp_path / f"rejected.{form[0]}"
    common = "--horizon", 2, "--order", "file"
    truth = lines(run_on(tmp_path, documents, readings, "truth.jsonl", *common))
    path = run_on(
        tmp_path, documents, readings, f"out.{form[0]}", *common, "--dead-letters", letters, *form[1:]
    )
    with file_page(path, dead_letters=letters, model=tmp_path / "model.jsonl") as page:
        overview = page.overview(lambda found: found["progress"] == 1 and found["dead_letters"])
        assert {row["series"] for row in overview["series"]} == {*AWKWARD_IDS, "gps", "late"}
        assert overview["notices"] == []
        [late] = overview["dead_letters"]
        assert (late["reason"], late["count"], json.loads(late["value"])) == ("late", 2, readings[-1])
        for name, place in [*((name, 0) for name in AWKWARD_IDS), ("gps", 1)]:
            own, chart = [row for row in truth if row["series"] == name], page.chart(name, value=place)
            assert chart["names"] == (["lat", "lon"] if place else [""])
            assert chart["x"] == [row["t"] for row in own]
            for field in ("value", "estimate"):  # a workbook keeps 16 digits
                assert chart[field] == pytest.approx([row[field][place] for row in own], rel=1e-15)
            upper = [step[place] for step in own[-1]["forecast_upper"]]
            assert chart["forecast"]["upper"] == pytest.approx(upper, rel=1e-15)
            latest = page.series(name)["latest"]
            assert (latest["series"], latest["t"], latest["version"]) == (
                name,
                own[-1]["t"],
                own[-1]["version"],
            )


@pytest.mark.parametrize("form", ["jsonl", "csv", "parquet", "xlsx"])
def test_a_runs_alerts_lie_where_they_happened(tmp_path, form):
    document, readings = incidents()
    start = readings[0]["t"]
    path = run_on(tmp_path, [document], readings, f"out.{form}", "--alerts", alerts := tmp_path / f"a.{form}")

    def minutes(series, *names):
        episodes = page.chart(series)["alerts"]
        return [[each[name] and (each[name] / 1000 - start) / 60 for name in names] for each in episodes]

    with file_page(path, alerts) as page:
        overview = page.overview(lambda found: found["open_alerts"] == 3)
        firing = {each["series"]: each for each in overview["alerts"]}
        listed = {row["series"]: row["alerts"] for row in overview["series"]}
        assert listed == {"load": ["anomaly"], "disk": ["limit"], "fan": ["silent"]}
        assert firing["load"]["t"] == f"{datetime.fromtimestamp(start + 119 * 60, UTC):%F %T} UTC"
        assert minutes("fan", "start", "end") == [[35, 40], [105, None]]
        assert minutes("load", "start", "end") == [[119, None]]
        [[fired, crossing]] = minutes("disk", "start", "crossing")
        assert (fired, crossing) == pytest.approx((106, 136), abs=1)  # 56 + 136 / 4 = 90


def test_no_latest_result_is_given_before_the_file_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "CHUNK_BYTES", 4096)
    monkeypatch.setattr("streamfilter.ui.series.MOST_RESULTS", 5)
    path = append(tmp_path / "out.jsonl", [result("a", t) for t in range(200)])
    with FileFeed(path, None, None, None) as feed:
        for _ in range(3):
            assert feed.board.history("a", 0) is None
            feed.step()
        while feed.step():
            pass
        assert [row["t"] for row in feed.board.history("a", 0)] == list(range(195, 200))


def test_more_callers_than_histories_are_all_answered_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "CHUNK_BYTES", 1000)
    names = [f"s{n}" for n in range(3 * MOST_HISTORIES)]
    results = [result(name, t) for t in range(50) for name in names]
    with (
        file_page(append(tmp_path / "out.jsonl", results)) as page,
        ThreadPoolExecutor(len(names)) as callers,
    ):
        page.overview()
        answers = callers.map(lambda name: page.board.history(name, 60), names)
        assert list(answers) == [results[place :: len(names)] for place in range(len(names))]


def test_a_file_is_followed_through_half_lines_a_new_run_and_its_absence(tmp_path):
    path = append(tmp_path / "out.jsonl", [])
    alerts = append(tmp_path / "alerts.jsonl", [])
    with file_page(path, alerts) as page:
        assert page.overview()["total"] == 0
        assert "no result" in page.series("a", 404)["error"]
        text = "".join(json.dumps(result("a", t, t)) + "\n" for t in range(3))
        path.write_text(text[:-20])
        assert page.chart("a")["value"] == [0, 1]
        with path.open("a") as file:
            file.write(text[-20:])
        append(alerts, [alert("a", 1), alert("a", 1, "silent"), alert("a", 2, state="resolved")])
        page.chart("a", lambda chart: chart["value"] == [0, 1, 2] and len(chart["alerts"]) == 2)
        overview = page.overview()
        assert ([each["kind"] for each in overview["alerts"]], overview["notices"]) == (["silent"], [])
        path.unlink()
        assert "out.jsonl" in page.overview(lambda found: found["outage"])["outage"]
        append(path, [result("b", t) for t in range(9)])
        overview = page.overview(lambda found: found["results"] == 9)
        assert ([row["series"] for row in overview["series"]], overview["outage"]) == (["b"], None)


def test_a_history_is_found_among_many_series_and_ends_with_the_newest(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "CHUNK_BYTES", 4096)
    results = [result("quiet", 0)]
    results += [result(name, t, t) for t in range(MOST_RESULTS + 50) for name in ("busy", f"busy-{t}")]
    with file_page(append(tmp_path / "out.jsonl", results)) as page:
        page.overview()
        busy = [row for row in results if row["series"] == "busy"]
        assert page.series("busy") == {"latest": busy[-1], "history": busy[-MOST_RESULTS:]}
        assert page.series("quiet")["history"] == results[:1]


def test_results_without_ids_are_one_series_and_the_page_says_so(tmp_path):
    readings = [{"t": t, "y": t} for t in range(3)]
    with file_page(run_on(tmp_path, [level()], readings, "out.csv", "--fields", "t,value")) as page:
        assert "Add `series`" in page.overview()["notices"][0]
        assert page.chart("out")["value"] == [0, 1, 2]


def test_lines_that_cannot_be_read_are_counted(tmp_path):
    path = tmp_path / "out.jsonl"
    path.write_text(json.dumps(result("a", 0)) + "\n{broken\n[1]\n\n" + json.dumps(result("a", 1)))
    with file_page(path) as page:
        assert page.overview()["notices"] == [f"2 lines of `{path}` cannot be read."]
        assert page.chart("a")["x"] == [0, 1]


@pytest.mark.parametrize(
    "content", [b"date,demand\n2026-03-01,5\n", b'{"t": 1, "y": 2}\n', b"\x89PNG\r\n\x1a\n,\n"]
)
def test_a_file_of_something_else_is_refused(tmp_path, content):
    (path := tmp_path / "other").write_bytes(content)
    with pytest.raises(InputError, match="other holds no results"), file_page(path):
        pass
