import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import linregress

import offline
import streamfilter as sf
from offline.estimation.series import Sample, Series
from offline.estimation.surface import Surface
from tests.offline.estimation.series import log_airline, nile, trend, values, walk


@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize(("model", "y"), [(sf.local_level(), nile()), (sf.structural(12), log_airline())])
def test_units_change_no_conclusion(model, y, unit):
    plain, scaled = offline.fit(model, y), offline.fit(model, y * unit)
    assert_allclose(values(scaled.params) / unit**2, values(plain.params), rtol=1e-4)
    assert_allclose(values(scaled.tvalues), values(plain.tvalues), rtol=1e-3)
    assert (scaled.converged, scaled.at_boundary) == (True, plain.at_boundary)


def test_each_value_may_have_its_own_units():
    y = np.column_stack([walk(100, 0), walk(100, 0) + walk(100, 1)])
    plain, scaled = offline.fit(sf.local_level(2), y), offline.fit(sf.local_level(2), y * [1e-8, 1e8])
    assert scaled.loglik == pytest.approx(plain.loglik, abs=1e-6)


def test_a_large_offset_changes_nothing():
    plain, shifted = (offline.fit(sf.linear_trend(), trend(200, 0) + offset) for offset in (0, 1e9))
    assert shifted.converged
    assert_allclose(values(shifted.params), values(plain.params), rtol=1e-2)


def test_leading_and_trailing_gaps_change_nothing():
    gap = np.full(300, np.nan)
    fit = offline.fit(sf.structural(12), np.concatenate([gap, log_airline(), gap]))
    assert_allclose(
        values(fit.params), values(offline.fit(sf.structural(12), log_airline()).params), rtol=1e-3
    )
    assert (fit.nobs, fit.state.period) == (144, 744)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (sf.local_level(), np.full(41, 3.0)),
        (sf.structural(4), np.zeros(41)),
        (sf.linear_trend(), 7 + 0.1 * np.arange(41)),
        (sf.structural(4), np.resize([1.0, 2, 5, 3], 41)),
        (sf.ssm(1, np.nan, 1, np.nan), np.full(41, -2e8)),
    ],
)
def test_data_without_noise_give_a_model_that_predicts_them_and_still_learns(model, y):
    fit = offline.fit(model, y[:-1])
    forecast, size = fit.forecast(1), max(abs(y).max(), 1)
    assert np.isfinite(fit.loglik) and "exactly" in fit.warnings[0]
    assert abs(forecast.mean.item() - y[-1]) < 1e-12 * size
    assert 0.005 * size < forecast.std.item() < max(0.02 * size, 0.6)  # 1%, or the rounding of whole numbers
    later = sf.update(fit.model, np.full(400, 9 * size), fit.state).state
    assert sf.forecast(fit.model, later, 1).mean.item() == pytest.approx(9 * size, rel=1e-3)


def test_a_stuck_sensor_does_not_disturb_the_other():
    y = walk(100, 0)
    fit, alone = (
        offline.fit(sf.local_level(2), np.column_stack([np.full(100, 2.0), y])),
        offline.fit(sf.local_level(), y),
    )
    assert fit.converged and "obs_var[0,0]" in fit.at_boundary
    assert_allclose(
        [fit.params["obs_var[1,1]"], fit.params["level_var[1,1]"]], values(alone.params), rtol=1e-3
    )


def test_a_singular_covariance_is_reported():
    random = np.random.default_rng(3)
    y = (
        walk(100, 0, obs=0)[:, None]
        + random.normal(size=(100, 2))
        + np.outer((-1) ** np.arange(100), [1, -1])
    )
    assert "level_var is singular" in offline.fit(sf.local_level(2), y).warnings[0]


def test_what_the_data_cannot_determine_is_named():
    y, ones = walk(80, 0), np.ones(80)
    assert "do not determine: exog_coef[0]" in offline.fit(sf.local_level(fixed_exog=1), y, ones).warnings[0]
    assert "unknown: level, exog0" in offline.fit(sf.local_level(exog=1), y, ones).warnings[0]


@pytest.mark.parametrize("n", [0, 10, 17])
def test_too_little_data_says_how_much_is_needed(n):
    with pytest.raises(
        sf.InputError, match=f"there are {n} observed values, and this model needs at least 18"
    ):
        offline.fit(sf.structural(12), log_airline()[:n])


def test_that_much_is_enough():
    assert offline.fit(sf.structural(12), log_airline()[:18]).converged


@pytest.mark.parametrize(("bad", "message"), [(np.inf, "infinite in row 5"), (1e200, "rescale")])
def test_an_absurd_value_is_refused(bad, message):
    with pytest.raises(sf.InputError, match=message):
        offline.fit(sf.local_level(), [1, 2, 3, 2, 1, bad, 2])


@pytest.mark.parametrize(
    "model",
    [
        sf.local_level(),
        sf.structural(7, exog=1, fixed_exog=1, exog_drift=True),
        sf.structural(12.5, harmonics=2, arma=(1, 2), cycle="damped"),
    ],
)
def test_points_abreast_have_the_likelihood_of_the_filter(model):
    """Series of different lengths, with gaps up to one that only the careful recursion may cross."""
    random = np.random.default_rng(0)
    data = []
    for n, hole in ((45, 0), (150, 10), (900, 700)):
        y, exog = trend(n, n), random.normal(size=(n, model.exog_dim))
        y[random.random(n) < 0.1] = y[40 : 40 + hole] = exog[33, :1] = np.nan
        data.append(Series(y, exog))
    surface = Surface(model, [Sample(model, each, 3) for each in data], "standard")
    which, points = random.integers(3, size=21), random.uniform(0.01, 0.9, (21, len(model.parameters)))
    expected = [
        sf.loglik(model.with_params(point), data[i].y, exog=data[i].exog, presample=3)
        for i, point in zip(which, points, strict=True)
    ]
    assert_allclose(surface.sums(which, points)[:, 0], expected, rtol=1e-11)


@pytest.mark.parametrize("seed", [3, 4])
def test_a_singular_covariance_cannot_win_by_rounding_error(seed):
    random, shocks = np.random.default_rng(seed), 0.3 * np.eye(2) + 0.7
    y = np.cumsum(random.normal(size=(200, 2)) @ np.linalg.cholesky(shocks).T, 0) + random.normal(
        size=(200, 2)
    )
    truth = sf.local_level(2).with_params({"obs_var": np.eye(2), "level_var": shocks})
    assert offline.fit(sf.local_level(2), y).loglik >= sf.loglik(truth, y)


def test_an_unknown_initial_mean_takes_up_the_offset_in_every_estimator():
    model = sf.Model(
        design=1, transition=1, state_cov=np.nan, obs_cov=np.nan, initial={"mean": np.nan, "cov": 0}
    )
    y = walk(100, 0)
    plain, *shifted = offline.fit_many(model, {"a": y, "b": y + 1e6, "c": y - 1e9}, workers=1).values()
    shifted.append(offline.fit_pooled(model, {"a": y + 1e9, "b": y + 1e9}))
    shifted.append(offline.fit(model, y + 1e9, bounds={"initial_mean": (0, None)}))
    for fit, offset in zip(shifted, (1e6, -1e9, 1e9, 1e9), strict=True):
        assert_allclose(values(fit.params) - [0, 0, offset], values(plain.params), atol=2e-3)


@pytest.mark.parametrize(("season", "n"), [(365.25, 1461), (1440, 2000)])
def test_standard_errors_under_a_slow_season_match_the_curvature(season, n):
    t = np.arange(n)
    y = 100 + walk(n, 3, level=0.2) + 10 * np.sin(2 * np.pi * t / season)
    fit = offline.fit(sf.structural(season), y, fixed={"slope_var": 0, "season_var": 0}, starts=1)
    best, steps = values(fit.params), np.diag(0.05 * values(fit.params))

    def at(shift):
        return sf.loglik(fit.model.with_params(dict(zip(fit.params, best + shift, strict=True))), y)

    bends = np.array([[at(a - b) + at(b - a) - at(a + b) - at(-a - b) for a in steps] for b in steps]) / 4
    assert_allclose(values(fit.stderr), np.sqrt(np.linalg.inv(bends).diagonal()) * steps.diagonal(), rtol=0.2)


def test_a_few_readings_that_dominate_are_warned_of():
    y = walk(200, 0)
    assert offline.fit(sf.local_level(), y).dominant_readings == 0
    y[[50, 120]] = 800, -500
    assert "dominate the fit: 2 of them" in offline.fit(sf.local_level(), y).warnings[-1]


def test_an_offset_leaves_the_standard_errors_of_an_autoregression_as_least_squares_has_them():
    y = lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=400))
    model = sf.Model(design=1, transition=np.nan, state_cov=np.nan, obs_cov=0, state_intercept=np.nan)
    fit, judge = offline.fit(model, y + 1e8, starts=2), linregress(y[:-1], y[1:])
    assert fit.params["transition[0,0]"] == pytest.approx(judge.slope, abs=0.005)
    assert_allclose(values(fit.stderr)[[0, 2]], [judge.stderr, 1e8 * judge.stderr], rtol=0.1)
    assert not fit.warnings


def test_a_slow_wave_without_noise_counts_as_exact():
    assert offline.fit(sf.structural(365.25), 20 + 5 * np.sin(2 * np.pi * np.arange(800) / 365.25)).exact


def test_a_straight_value_does_not_disturb_the_other():
    y = trend(80, 0)
    fit, alone = (
        offline.fit(sf.linear_trend(2), np.c_[np.arange(80) / 2, y]),
        offline.fit(sf.linear_trend(), y),
    )
    assert_allclose([fit.params[f"{name}[1,1]"] for name in alone.params], values(alone.params), atol=1e-3)
    assert fit.forecast(1).std[0, 0] > 0.1


def test_the_structure_that_reproduces_the_data_is_chosen():
    assert offline.choose_model(3.5 + np.arange(40)).name == "trend"
