"""Each example runs, draws its figure, and shows what it sets out to show."""

import json
import runpy
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib import image
from numpy.testing import assert_allclose

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(name, *arguments):
        matplotlib.use("agg")
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        names = runpy.run_path(str(EXAMPLES / f"{name}.py"))
        assert image.imread(tmp_path / f"{name}.png").std() > 0.05
        return names

    return run


def error(estimate, truth):
    return np.sqrt(np.mean((estimate - truth) ** 2))


def test_airline_reaches_the_maximum_and_dates_its_forecast(run):
    names = run("airline")
    assert names["fit"].loglik == pytest.approx(217.4204, abs=1e-4)
    assert str(names["ahead"].index[-1].date()) == "1962-12-01"


def test_electricity_rises_with_heat_and_cold(run):
    names = run("electricity")
    assert (names["fit"].state.mean[-3:] > 3 * names["fit"].state.std[-3:]).all()
    assert names["paths"].shape == (1000, 28)


def test_vehicle_is_tracked_better_by_each_method(run):
    names = run("vehicle")
    readings, filtered, smoothed = (
        error(position, names["track"]) for position in names["positions"].values()
    )
    assert smoothed < filtered < readings


def test_smoother_fills_the_hole_better_than_the_filter(run):
    names = run("hole")
    hole = names["HOLE"]
    filtered, smoothed = (error(e.mean[hole, 0], names["trend"][hole]) for e in names["estimates"].values())
    assert smoothed < filtered


def test_gps_stream_beats_its_fixes(run):
    names = run("gps")
    streamed = slice(names["HISTORY"], None)
    track = names["track"][streamed]
    assert error(names["estimates"], track) < error(names["fixes"][streamed], track) / 2


def test_nowcast_finds_okuns_law(run):
    names = run("nowcast")
    assert names["fit"].model.exog_coef[1, 0] < 0
    assert len(names["table"]) == 10


def test_nowcast_on_nelson_plosser_gives_the_reference_states(run, reference):
    folder = reference / "nelson_plosser"
    names = run("nowcast", folder / "data.csv")
    expected = json.loads((folder / "expected.json").read_text())
    assert names["fit"].loglik == pytest.approx(expected["published"]["loglik"], abs=5e-5)
    assert_allclose(names["state"].mean, expected["computed"]["holdout_filtered_states"][-1], atol=1e-3)
