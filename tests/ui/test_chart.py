"""What is drawn, and where."""

from datetime import UTC, datetime

import pytest

from streamfilter.ui.chart import chart
from streamfilter.ui.incidents import Alerts
from tests.ui.support import alert, level, result


def drawn(results, alerts=(), document=None):
    book = Alerts()
    assert all(map(book.add, alerts))
    return chart(results, book.of("a"), document, 0)


def ms(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp() * 1000


@pytest.mark.parametrize(
    ("times", "last", "ahead", "zone"),
    [
        ([7, 8, 9], 9, [10, 11], ""),
        ([0.5, 1.0, 1.5], 1.5, [2, 2.5], ""),
        ([1772323200, 1772323260, 1772323320], "2026-03-01T00:02", ["2026-03-01T00:03"], "UTC"),
        (
            [n * 10**9 for n in (1772323200, 1772323210)],
            "2026-03-01T00:00:10",
            ["2026-03-01T00:00:20"],
            "UTC",
        ),
        (["2026-02-26", "2026-02-27", "2026-02-28"], "2026-02-28", ["2026-03-01", "2026-03-02"], ""),
        (["2025-11", "2025-12", "2026-01"], "2026-01-01", ["2026-02-01", "2026-03-01"], ""),
        ([2023, 2024, 2025], 2025, [2026, 2027], ""),
        (
            ["2026-03-29T00:00+01:00", "2026-03-29T01:00+01:00", "2026-03-29T03:00+02:00"],
            "2026-03-29T03:00",
            ["2026-03-29T04:00"],
            "UTC+02:00",
        ),
    ],
)
def test_forecasts_follow_the_last_time(times, last, ahead, zone):
    data = drawn([result("a", time) for time in times])
    place = ms if isinstance(last, str) else float
    assert (data["dated"], data["zone"], data["x"][-1]) == (place is ms, zone, place(last))
    assert data["forecast"]["x"][: len(ahead)] == list(map(place, ahead))
    assert data["gaps"] == []


def test_the_models_clock_and_a_results_own_times_beat_a_guess():
    document, days = level(period="1b"), ["2026-03-05", "2026-03-06"]
    results = [result("a", day, version=document.version) for day in days]
    assert drawn(results, document=document)["forecast"]["x"] == [ms("2026-03-09"), ms("2026-03-10")]
    guessed = drawn(results)
    assert guessed["forecast"]["x"][0] == ms("2026-03-07")
    assert "1 day a step" in guessed["notes"][0]
    results[-1]["forecast_t"] = ["2026-03-09", "2026-03-10"]
    assert drawn(results)["forecast"]["x"] == [ms("2026-03-09"), ms("2026-03-10")]


def test_steps_with_even_gaps_are_not_taken_for_a_longer_period():
    data = drawn([result("a", t, gap=9) for t in (10, 20, 30)])
    assert (data["forecast"]["x"], data["gaps"]) == ([31, 32], [[10, 20], [20, 30]])


def test_a_forecast_whose_times_are_unknown_is_not_drawn():
    data = drawn([result("a", "2026-03-01T10:00:00")])
    assert data["forecast"]["x"] == []
    assert "forecast_t" in data["notes"][0]


def test_gaps_span_skipped_and_missing_periods_and_the_band_is_what_was_forecast():
    missing = {"status": "missing", "estimate": [0]}
    results = [result("a", 1, 10), result("a", 2, 20), result("a", 4, 40, gap=1), result("a", 5, 50)]
    results += [result("a", t, **missing) | {"value": [None]} for t in (6, 7)]
    data = drawn([*results, result("a", 8, 80), result("a", 12, 120, gap=3)])
    assert data["gaps"] == [[2, 4], [5, 8], [8, 12]]
    assert data["breaks"] == [2, 7]
    assert data["lower"] == [None, 10 + 1 - 3, 20 + 2 - 3, 40 + 1 - 3, 50 + 1 - 3, -1, -1, None]


def test_a_period_shows_its_last_revision_and_a_series_that_starts_again_its_new_life():
    late = [result("a", 4, 10), result("a", 6, 12, gap=1), result("a", 5, 11), result("a", 6, 13, revision=1)]
    data = drawn(late)
    assert (data["x"], data["value"], data["gaps"]) == ([4, 5, 6], [10, 11, 13], [])
    assert drawn([*late, result("a", 4, 1), result("a", 5, 2)])["value"] == [1, 2]


def test_results_without_times_are_counted_and_the_notes_name_what_is_absent():
    data = drawn([{"estimate": [3.0]}, {"estimate": [4.0]}])
    assert (data["x"], data["estimate"], data["value"]) == ([1, 2], [3, 4], [None, None])
    assert [note.split("`")[1] for note in data["notes"]] == ["t", "value", "forecast"]


def test_an_alert_lasts_from_firing_to_resolved():
    records = [alert("a", 2), alert("a", 3, "limit", limit=9), alert("a", 4, state="resolved"), alert("b", 1)]
    data = drawn([result("a", t) for t in range(6)], [*records, alert("a", 5)])
    spans = [(each["kind"], each["start"], each["end"]) for each in data["alerts"]]
    assert spans == [("anomaly", 2, 4), ("limit", 3, None), ("anomaly", 5, None)]


def test_an_alert_that_fires_again_takes_the_first_ones_place_as_it_does_for_notify():
    records = [alert("a", 1, value=7), alert("a", 3, value=9)]
    data = drawn([result("a", t) for t in range(6)], records)
    assert [(each["value"], each["end"], each["open"]) for each in data["alerts"]] == [
        (7, 3, False),
        (9, None, True),
    ]
    assert not any(
        map(Alerts().add, [alert("", 1), alert(7, 1), alert("a", 1, ""), alert("a", 1, state="x")])
    )


def test_an_open_alert_outlasts_hundreds_of_another_kind():
    spikes = [alert("a", t, state=("firing", "resolved")[t % 2]) for t in range(2, 600)]
    data = drawn([result("a", t) for t in range(600)], [alert("a", 1, "limit", limit=0), *spikes])
    assert [(each["start"], each["limit"]) for each in data["alerts"] if each["open"]] == [(1, 0)]
    assert len(data["alerts"]) == 101


def test_the_models_spans_name_their_unit():
    document = level(period="10s", silent_after="2min", lateness=1, alert_above=90)
    settings = drawn([result("a", "2026-03-01T10:00:00Z")], document=document)["model"]["settings"]
    assert [settings[name] for name in ("silent_after", "lateness", "alert_above")] == [
        "12 periods",
        "1 period",
        "90",
    ]


@pytest.mark.parametrize("junk", [None, True, "x", "", [], [[]], [["x"]], {"a": 1}, 1e308, -(10**30)])
def test_no_field_of_the_wrong_kind_stops_the_chart(junk):
    for times in ([1, 2, 3], ["2026-03-01", "2026-03-02", "2026-03-03"]):
        for field in [*result("a", 0), "forecast_t"]:
            results = [result("a", time, 5) for time in times]
            results[-1][field] = junk
            assert len(drawn(results, [alert("a", junk, value=junk)])["x"]) in (1, 2, 3)
