import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.structural import UnobservedComponents

import offline
import streamfilter as sf

VARIANCES = [0.5, 0.1, 0.01, 0.05]
SEASONAL = sf.structural(4).with_params(VARIANCES)


def seasonal_data(n=60):
    noise = np.random.default_rng(0).normal(size=(2, n))
    return 20 + 0.3 * noise[0].cumsum() + np.resize([2, -1, 0, -1], n) + 0.7 * noise[1]


@pytest.mark.parametrize("horizon", [1, 6])
def test_scores_equal_a_loop_over_statsmodels_forecasts(horizon):
    y, errors, naive, inside = seasonal_data(), *np.full((3, 15, horizon), np.nan)
    for i, origin in enumerate(range(45, 60)):
        peer = UnobservedComponents(y[:origin], "lltrend", seasonal=4, use_exact_diffuse=True)
        ahead, actual = peer.filter(VARIANCES).get_forecast(horizon), y[origin : origin + horizon]
        for h, value in enumerate(actual):
            lower, upper = ahead.conf_int(alpha=0.2)[h]
            errors[i, h], inside[i, h] = abs(value - ahead.predicted_mean[h]), lower <= value <= upper
            naive[i, h] = abs(value - y[origin - 4 + h % 4])
    scale = abs(y[4:45] - y[:41]).mean()
    result = offline.backtest(SEASONAL, y, horizon=horizon, level=0.8)
    assert_allclose(result.mase[:, 0], np.nanmean(errors, axis=0) / scale)
    assert_allclose(result.naive_mase[:, 0], np.nanmean(naive, axis=0) / scale)
    assert_allclose(result.coverage[:, 0], np.nanmean(inside, axis=0))
    assert result.to_frame()["count"].to_dict() == {h + 1: 15 - h for h in range(horizon)}


def test_unknown_parameters_see_nothing_of_the_held_out_periods():
    y, changed = seasonal_data(), seasonal_data()
    changed[50:] *= 9
    first, second = (offline.backtest(sf.structural(4), each, holdout=10, horizon=3) for each in (y, changed))
    assert first.model == second.model == offline.fit(sf.structural(4), y[:50]).model
    assert_allclose(first.mean[0], second.mean[0])


def test_gaps_are_not_scored_and_the_naive_forecast_looks_past_them():
    y = seasonal_data()
    y[[46, 50]] = np.nan
    result = offline.backtest(SEASONAL, y)
    assert result.count[0, 0] == 13
    assert result.naive[54 - 45, 0, 0] == y[42]


def test_logarithms_are_scored_in_the_datas_units():
    y = seasonal_data() / 10
    plain, logged = (offline.backtest(SEASONAL, y, log=log, origins=5) for log in (False, True))
    assert list(logged.origins) == [45, 48, 52, 56, 59]
    assert_allclose(logged.mae[0], abs(np.exp(plain.mean) - np.exp(plain.actual)).mean())


@pytest.mark.parametrize(
    "options", [{"holdout": 60}, {"holdout": 1.5}, {"horizon": 0}, {"season": 50}, {"level": 95}]
)
def test_wrong_calls_are_refused(options):
    with pytest.raises(sf.InputError):
        offline.backtest(SEASONAL, seasonal_data(), **options)
