import numpy as np
import pytest
from numpy.testing import assert_allclose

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
    assert abs(forecast.mean.item() - y[-1]) < 1e-12 * size and forecast.std.item() < 1e-7 * size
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
