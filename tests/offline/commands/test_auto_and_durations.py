import json
from pathlib import Path

import numpy as np
import pytest

from offline.commands.template import Structure, usual_seasons
from offline.refit.recipe import Recipe
from streamfilter.errors import InputError
from streamfilter.model.clock import Clock
from streamfilter.model.document import Document, read_documents
from tests.offline.commands.running import call, table, write_csv

LEVEL = {"kind": "local_level", "params": {"obs_var": 1, "level_var": 1}}


def times(count, minutes):
    return (np.datetime64("2026-01-05T00:00:00") + 60 * minutes * np.arange(count)).astype(str)


@pytest.mark.parametrize(
    ("period", "seasons"),
    [
        ("10s", (8640, 60480)),
        ("6h", (4, 28)),
        ("1d", (7, 365.25)),
        ("1w", (52.18,)),
        ("1q", (4,)),
        ("1y", ()),
    ],
)
def test_the_calendar_has_seasons_at_any_spacing(period, seasons):
    assert usual_seasons(Clock(period)) == seasons


@pytest.mark.parametrize("options", [(), ("--by", "series"), ("--pooled",)])
def test_a_chosen_logarithm_reaches_the_document_and_the_forecasts(options):
    t, random = np.arange(126), np.random.default_rng(0)
    truth = 100 * np.exp(0.03 * t + 0.5 * np.sin(np.pi * t / 6))
    months = (np.datetime64("2000-01") + t[:120]).astype(str)
    y = truth[:120] * np.exp(0.02 * random.normal(size=120))
    data = write_csv("a.csv", series=["a"] * 120, t=months, y=y)
    said = call("fit", data, "--model", "auto", "--out", "m.json", *options).stderr
    assert "below zero is refused" in said
    (document,) = read_documents("m.json")
    assert (document.transform, document.fit["chosen"]) == ("log1p", "drift + season 12, on the log1p")
    found = [float(row["forecast"]) for row in table("forecast", "m.json", data, "--horizon", "2q")]
    assert found == pytest.approx(truth[120:], rel=0.06)
    # A refit keeps the drift fixed, unless it is told another structure.
    assert "slope_var" not in Recipe().template(document).model.param_names
    other = Recipe(structure=Structure("linear_trend", (), (), None))
    assert "slope_var" in other.template(document).model.param_names
    call("fit", data, "--model", "auto", "--no-log", "--out", "m.json", *options)
    assert read_documents("m.json")[0].transform is None


def test_a_refit_reads_three_cycles_of_a_long_season():
    assert [Recipe().holding(season).messages for season in (288, 2016, 60480)] == [2000, 6048, 100_000]
    assert Recipe(last=500).holding(2016).messages == 500


def test_durations_give_the_same_model_and_forecasts_as_counts():
    data = write_csv("a.csv", t=times(60, 240), y=np.random.default_rng(0).normal(size=60))
    for name, season, lateness, gap in (("a.json", "1d", "7h", "1w"), ("b.json", "6", "2", "42")):
        options = ("--season", season, "--lateness", lateness, "--max-gap", gap)
        call("fit", data, "--model", "local_level", "--out", name, *options)
    assert Path("a.json").read_text() == Path("b.json").read_text()
    for command in ("forecast", "simulate"):
        assert table(command, "a.json", "--horizon", "1d") == table(command, "a.json", "--horizon", "6")


def test_each_model_counts_a_horizon_in_its_own_periods():
    documents = [LEVEL | {"series": period, "period": period} for period in ("1h", "15min")]
    Path("m.jsonl").write_text("\n".join(map(json.dumps, documents)))
    data = write_csv("a.csv", series=["1h", "15min"], t=[times(1, 1)[0]] * 2, y=[1, 2])
    results = map(json.loads, call("run", "m.jsonl", data, "--horizon", "2h").stdout.splitlines())
    assert {each["series"]: len(each["forecast"]) for each in results} == {"1h": 2, "15min": 8}
    with pytest.raises(InputError, match="2,880 periods of 15min; the most is 1,000"):
        call("run", "m.jsonl", data, "--horizon", "30d")


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (
            {"period": "5min", "season": ["1d", "1w"], "lateness": "30m"},
            {"season": [288, 2016], "lateness": 6},
        ),
        ({"period": "1b", "season": "1w"}, {"season": 5}),
        ({"period": "1mo@1,15", "season": "1y"}, {"season": 24}),
        ({"period": "continuous", "max_gap": "2h"}, {"max_gap": 7200}),
    ],
)
def test_a_document_takes_durations_and_stores_counts(keys, expected):
    stored = Document.from_dict({"kind": "structural"} | keys).to_dict()
    assert {key: stored[key] for key in expected} == expected


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"season": "1d"}, "no period"),
        ({"period": "1d", "season": "4h"}, "under 2 periods"),
        ({"period": "1mo", "lateness": "6m"}, "ambiguous"),
        ({"period": "1s", "lateness": "1h"}, "3,600 periods"),
        ({"period": "1h", "max_gap": "soon"}, "max_gap is 'soon'"),
    ],
)
def test_a_duration_that_cannot_be_counted_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        Document.from_dict({"kind": "structural"} | keys)
