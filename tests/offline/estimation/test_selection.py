import numpy as np
import pytest

import offline
from offline.estimation.selection.seasons import Season, shown
from offline.estimation.series import Sample, Series
from streamfilter import local_level


def noise(n, seed=0, ar=0.0):
    errors = np.random.default_rng(seed).normal(size=n)
    for t in range(1, n):
        errors[t] += ar * errors[t - 1]
    return errors


def wave(n, period):
    return np.sin(2 * np.pi * np.arange(n) / period)


def test_a_steady_rise_gets_a_fixed_drift_and_a_smooth_season_few_states():
    truth = 100 + 0.5 * np.arange(114) + 8 * wave(114, 12)
    choice = offline.choose_model((truth + noise(114))[:96], 12)
    assert choice.name == "drift + season 12"
    assert choice.fit.model.params["slope_var"] == 0
    assert choice.model.state_dim < 13
    assert abs(choice.fit.forecast(18).mean[:, 0] - truth[96:]).max() < 1.5
    assert choice.summary().endswith(f"Chose drift + season 12: {choice.why}.")


def test_errors_that_fade_are_not_taken_for_a_moving_level():
    y = noise(600, ar=0.7)
    y[-1] = 5
    choice = offline.choose_model(y, horizon=24)
    assert choice.name == "level + AR(1)"
    assert choice.fit.model.params["ar1"] == pytest.approx(0.7, abs=0.15)
    assert abs(choice.fit.forecast(24).mean[-1, 0]) < 1


@pytest.mark.parametrize(("size", "transform"), [(1e3, "log1p"), (0.01, "log")])
def test_swings_that_grow_with_the_level_get_a_logarithm_only_if_allowed(size, transform):
    y = size * np.exp(0.03 * np.arange(120) + 0.5 * wave(120, 12) + 0.03 * noise(120))
    assert offline.choose_model(y, 12, log=True).transform == transform
    assert offline.choose_model(y, 12).transform is None
    assert offline.choose_model(y - y.mean(), 12, log=True).transform is None


def test_a_day_of_many_periods_is_found_from_two_cycles_with_gaps_and_spikes():
    truth = 50 + 10 * wave(938, 288) + 4 * wave(938, 96)
    y = (truth + noise(938))[:650]
    y[200:230], y[[50, 400]] = np.nan, 90
    choice = offline.choose_model(y, [288, 2016])
    assert "season 288" in choice.name
    assert "two cycles" in choice.skipped["level + season 2016"]
    assert choice.model.state_dim <= 16
    assert abs(choice.fit.forecast(288).mean[:, 0] - truth[650:]).mean() < 1.5


@pytest.mark.parametrize("ar", [0.0, 0.9, 1.0])
def test_noise_of_any_colour_seldom_shows_a_slow_season(ar):
    samples = [Sample(local_level(), Series(noise(600, seed, ar))) for seed in range(100)]
    assert sum(bool(shown(Season(288, 13, True), [], [each]).waves) for each in samples) <= 5


@pytest.mark.parametrize("y", [np.full(700, 3.0), np.zeros(30), np.r_[np.zeros(699), 5.0], 10 + noise(6)])
def test_flat_and_short_histories_get_a_modest_forecast(y):
    choice = offline.choose_model(y, [12, 288], log=True)
    ahead = choice.fit.forecast(6)
    assert abs(ahead.mean).max() <= 2 * y.max() + 1
    assert ((ahead.var > 0) & np.isfinite(ahead.var)).all()


def test_a_regressor_a_second_value_and_a_pool_keep_their_season():
    x = noise(200, 1)
    y = 3 * x + 5 * wave(200, 7) + 5 * wave(200, 70) + 0.3 * noise(200)
    choice = offline.choose_model(y, [7, 70], exog=x)
    assert "season 7 + season 70" in choice.name
    assert choice.fit.state.mean[-1] == pytest.approx(3, abs=0.1)
    several = {seed: 50 + 5 * wave(60, 4) + noise(60, seed) for seed in range(3)}
    assert "season 4" in offline.choose_model(several, 4, log=True).name
    assert "season 4" in offline.choose_model(np.c_[several[0], several[1]], 4).name


def test_a_day_of_the_week_without_values_leaves_the_season_in_place():
    y = 20 + 5 * wave(140, 7) + 0.3 * noise(140)
    y[6::7] = np.nan
    assert "season 7" in offline.choose_model(y, 7).name
