"""`fit` on histories with glitches, too short for a season, or without any noise."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import streamfilter as sf
from streamfilter.model.document import read_documents
from tests.offline.commands.running import call, days, walk, write_csv

GATE = ("--outlier-threshold", 0.001)


def fit(tmp_path, *options, **columns):
    said = call("fit", write_csv(tmp_path / "y.csv", **columns), "--out", tmp_path / "m.jsonl", *options)
    return read_documents(tmp_path / "m.jsonl"), said.stderr


def tame(count):
    """A walk with bounded noise, so that no reading is an outlier by chance."""
    steps, noise = np.random.default_rng(0).uniform(-1, 1, (2, count))
    return 100 + steps.cumsum() + 2 * noise


def judged(y, rows):
    clean = np.where(np.isin(np.arange(len(y)), rows), np.nan, y)
    model = sm.tsa.UnobservedComponents(clean, "llevel", use_exact_diffuse=True)
    return max((model.fit(start, disp=0) for start in ([1, 0.5], [2, 0.001])), key=lambda each: each.llf)


@pytest.mark.parametrize(
    ("count", "glitches"),
    [
        (200, {70: 850}),
        (200, {0: 850}),
        (200, {199: -999}),
        (200, {30: 1e9, 90: 1e4, 150: 200}),
        (200, dict.fromkeys(range(70, 75), 850)),
        (200, dict.fromkeys(range(70, 90), 0)),
        (200, {0: 850, 1: 850}),
        (30, {5: 850, 14: 850, 22: 850}),
    ],
)
def test_under_a_threshold_glitches_count_as_missing(tmp_path, count, glitches):
    y = tame(count)
    y[list(glitches)] = list(glitches.values())
    (document,), said = fit(tmp_path, "--model", "local_level", *GATE, t=range(count), y=y)
    judge = judged(y, list(glitches))
    assert_allclose(list(document.model.params.values()), judge.params, rtol=0.01, atol=1e-3)
    assert_allclose(document.end.state.mean, judge.filtered_state[:, -1], rtol=1e-3)
    assert f"Leaving out {len(glitches)} outlier" in said


@pytest.mark.parametrize("options", [(), ("--pooled",)])
def test_so_they_do_in_a_fleet(tmp_path, options):
    y = np.tile(tame(200), 2)
    y[[70, 270]] = 850, -999
    columns = {"series": ["a"] * 200 + ["b"] * 200, "t": [*range(200)] * 2, "y": y}
    for document in fit(tmp_path, "--model", "local_level", "--workers", 1, *GATE, *options, **columns)[0]:
        assert_allclose(list(document.model.params.values()), judged(y[:200], [70]).params, rtol=0.01)


def test_without_a_threshold_a_glitch_is_warned_of(tmp_path):
    y = tame(200)
    assert "dominate" not in fit(tmp_path, "--model", "local_level", y=y)[1]
    y[70] = 850
    assert "--outlier-threshold" in fit(tmp_path, "--model", "local_level", y=y)[1]


def test_a_season_is_taken_unasked_only_by_series_that_show_it_twice(tmp_path):
    columns = {"series": ["old"] * 14 + ["new"] * 13, "t": days(14) + days(13), "y": walk(27)}
    documents, said = fit(tmp_path, "--model", "structural", "--workers", 1, **columns)
    assert {each.series: each.model.state_dim for each in documents} == {"old": 8, "new": 2}
    assert "Taking a season of 7" in said and "Taking no season for 1 series ('new')" in said


def test_thirty_weeks_forecast_near_their_values(tmp_path):
    y = 500 + 40 * np.sin(2 * np.pi * np.arange(38) / 52.18) + np.random.default_rng(1).normal(0, 10, 38)
    (document,), said = fit(tmp_path, "--model", "structural", t=days(210)[::7], y=y[:30])
    assert_allclose(sf.forecast(document.model, document.end.state, 8).mean[:, 0], y[30:], atol=60)
    assert "Taking no season" in said


@pytest.mark.parametrize(
    ("pattern", "step"),
    [
        (np.full(100, 10.0), 1),
        (np.zeros(100), 3),
        (np.full(100, 0.37), -0.1),
        (5 + 0.5 * np.arange(100), 10),
        (np.resize([1.0, 2, 5, 3, 9, 4, 4], 100), 5),
    ],
)
def test_after_a_history_without_noise_intervals_cover_a_new_level(tmp_path, pattern, step):
    (document,), _ = fit(tmp_path, "--model", "structural", "--season", 7, y=pattern[:60])
    later = sf.filter(document.model, pattern[60:] + step, document.end.state)
    assert (abs(later.standardized[-20:]) < 1.96).mean() > 0.8


def test_a_change_of_level_is_no_burst(tmp_path):
    y = tame(200) + 500 * (np.arange(200) >= 192)
    (document,), _ = fit(tmp_path, "--model", "local_level", *GATE, t=range(200), y=y)
    assert document.end.state.mean[0] == pytest.approx(y[-1], abs=5)


def test_a_season_that_is_asked_for_and_longer_than_the_history_is_warned_of(tmp_path):
    data = write_csv(tmp_path / "y.csv", t=range(30), y=walk(30))
    said = call("fit", data, "--model", "structural", "--season", 52.18, "--out", tmp_path / "m.json")
    assert "less than one season of 52.18" in " ".join(said.stdout.split())


def test_eight_quarters_get_a_trend(tmp_path):
    quarters = [f"{year}-Q{quarter}" for year in (2024, 2025) for quarter in (1, 2, 3, 4)]
    assert "no season" in fit(tmp_path, "--model", "structural", t=quarters, y=walk(8))[1]
