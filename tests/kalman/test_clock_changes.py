"""Under dates with a zone, daily seasons follow the local clock. The judge regresses on the local time."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import offline
import streamfilter as sf

pytestmark = pytest.mark.filterwarnings("ignore::streamfilter.LabelWarning")

FIXED = sf.structural(24, trend="level").with_params([0.01, 0, 0])


def hourly(first="2026-03-25", zone="Europe/Berlin", days=7):
    times = pd.date_range(first, periods=24 * days, freq="h", tz=zone)
    random = np.random.default_rng(0)
    return pd.Series(5 * random.normal(size=24)[times.hour] + 0.1 * random.normal(size=len(times)), times)


def means_by_hour(y, times):
    return y.groupby(y.index.hour).mean()[times.hour].to_numpy()


@pytest.mark.parametrize(
    ("first", "zone"), [("2026-03-25", "Europe/Berlin"), ("2026-10-28", "dateutil/America/New_York")]
)
@pytest.mark.parametrize("method", ["standard", "square_root", "chandrasekhar"])
def test_filter_and_forecast_across_a_change(first, zone, method):
    y = hourly(first, zone)
    for seen in (72, 97, 98, 99, 140):
        state = sf.update(FIXED, y[:seen], method=method).state
        ahead = sf.forecast(FIXED, state, len(y) - seen).to_frame()
        assert list(ahead.index) == list(y.index[seen:])
        assert_allclose(ahead["mean"], means_by_hour(y[:seen], ahead.index), atol=1e-8)


def test_quarter_hours_under_a_daily_and_a_weekly_wave():
    times = pd.date_range("2026-10-18", periods=96 * 9, freq="15min", tz="Europe/Dublin")
    angles = 2 * np.pi * np.outer(times.day_of_week + times.hour / 24 + times.minute / 1440, [1, 1 / 7])
    x = np.c_[np.ones(len(times)), np.cos(angles), np.sin(angles)]
    y = pd.Series(x @ np.arange(5.0) + np.random.default_rng(0).normal(size=len(x)), times)
    model = sf.structural([96, 672], harmonics=[1, 1], trend="level").with_params([1.0, 0, 0, 0])
    assert_allclose(offline.smooth(model, y).signal.mean[:, 0], x @ np.linalg.lstsq(x, y)[0], atol=1e-6)


def test_pieces_equal_the_whole_and_a_state_needs_no_dates_afterwards():
    y, state = hourly(), None
    with pytest.warns(sf.LabelWarning, match="clocks change"):
        whole = sf.update(FIXED, y).state
    for first, stop in [(0, 97), (97, 98), (98, 99), (99, 100), (100, len(y))]:
        state = sf.update(FIXED, y[first:stop], state).state
    assert state == whole
    table = pl.from_pandas(y.rename("y").reset_index())
    assert sf.update(FIXED, table).state == whole
    assert_allclose(sf.forecast(FIXED, whole.at(0), 24).mean, sf.forecast(FIXED, whole, 24).mean)


def test_a_change_within_a_gap():
    y = hourly()
    state, seen = sf.update(FIXED, y[:90]).state, pd.concat([y[:90], y[110:]])
    for end in (sf.update(FIXED, y[110:], state, gap=20), sf.update(FIXED, seen)):
        ahead = sf.forecast(FIXED, end.state, 24).to_frame()
        assert_allclose(ahead["mean"], means_by_hour(seen, ahead.index), atol=1e-8)


def test_estimates_scenarios_and_scores_follow_the_clock(tmp_path):
    y, unknown = hourly(), sf.structural(24, trend="level")
    found = offline.fit(unknown, y)
    assert found.params["obs_var"] == pytest.approx(0.01, rel=0.3)
    assert found.loglik == pytest.approx(sf.loglik(found.model, y))
    ahead = found.forecast(24).to_frame()
    assert_allclose(ahead["mean"], means_by_hour(y, ahead.index), atol=0.2)
    paths = offline.simulate(FIXED, sf.update(FIXED, y[:90]).state, 48, 20, seed=0)
    assert_allclose(paths.mean(axis=0)[:, 0], y[90:138], atol=0.5)
    assert offline.backtest(unknown, y, horizon=2, holdout=0.5).mae.max() < 0.2
    assert offline.choose_model(y, candidates={"daily": unknown}).scores["daily"] > 0
    subject = offline.Subject("a", FIXED, y)
    assert sf.loglik(subject.dated_model, subject.values) == sf.loglik(FIXED, y)
    offline.write_report(tmp_path / "a.html", subject)


@pytest.mark.filterwarnings("error::streamfilter.LabelWarning")
def test_dates_in_utc_and_other_seasons_count_periods():
    y, other = hourly(), sf.structural(5).with_params([1.0, 1, 1, 1])
    assert sf.loglik(FIXED, y.tz_convert("UTC")) == sf.loglik(FIXED, y.to_numpy())
    assert sf.loglik(other, y) == sf.loglik(other, y.to_numpy())
