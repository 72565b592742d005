"""The benchmarks of fits make their rows. Nothing here is timed."""

import numpy as np

from benchmarks import accuracy, fits
from benchmarks.measuring import Plan

SMALLEST = Plan(runs=1, size=0.001)


def test_the_cycle_is_fitted_higher_than_by_statsmodels():
    _, timing, gain = fits.cycle(SMALLEST)
    assert "damped cycle" in timing[0] and timing[2] == "statsmodels"
    assert float(gain[1]) > 0


def test_the_factor_model_has_statsmodels_maximum():
    _, row = fits.factor(SMALLEST)
    assert "one factor of 3 values" in row[0] and row[2] == "statsmodels"


def test_auto_is_set_beside_the_peer_for_each_set(monkeypatch):
    y = 50 + np.random.default_rng(0).normal(size=48).cumsum()
    cases = [accuracy.Case(y[:40], y[40:], 12)]
    monkeypatch.setattr(accuracy, "sets", lambda: [("M3 quarterly", cases), ("M3 monthly", cases)])
    monkeypatch.setattr(accuracy, "by_statsforecast", accuracy.seasonal_naive)
    _, row = fits.auto(SMALLEST)
    assert (row[0], row[2]) == ("`fit --model auto`, 1 of M3 monthly", "statsforecast's AutoETS")
