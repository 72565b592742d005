import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import offline
import streamfilter as sf
from tests.offline.estimation.series import assert_is_maximum, log_airline, nile, trend, values

LEVEL, BEST = sf.local_level(), -633.4645636


def test_fixed_parameters_are_kept_and_not_counted():
    fit = offline.fit(LEVEL, nile(), fixed={"obs_var": 10_000})
    assert (list(fit.params), fit.model.params["obs_var"]) == (["level_var"], 10_000)
    assert fit.aic == 2 - 2 * fit.loglik
    assert_is_maximum(fit, lambda each: sf.loglik(each, nile()))


@pytest.mark.parametrize(
    "bounds", [{"obs_var": (None, 10_000)}, [(1, 10_000), None], {"obs_var": (10_000, 10_000)}]
)
def test_a_bound_that_binds_equals_fixing_there(bounds):
    fit = offline.fit(LEVEL, nile(), bounds=bounds)
    assert fit.model.params["obs_var"] == pytest.approx(10_000, rel=1e-12)
    assert fit.loglik == pytest.approx(offline.fit(LEVEL, nile(), fixed={"obs_var": 10_000}).loglik, abs=1e-7)


def test_wide_bounds_change_nothing():
    fit = offline.fit(LEVEL, nile(), bounds={"obs_var": (1, 1e15), "level_var": (1e-3, None)})
    assert fit.loglik == pytest.approx(BEST, abs=1e-6)
    assert not fit.at_boundary


def test_bounds_hold_inside_a_covariance_matrix():
    y = np.column_stack([trend(100, 0, slope=0), trend(100, 1, slope=0)])
    fit = offline.fit(sf.local_level(2), y, bounds={"obs_var": (2, None)})
    assert fit.converged
    assert_allclose(fit.model.obs_cov.diagonal(), 2)


@pytest.mark.parametrize("start", [[1e-3, 1e9], [15_000, 0], [0, 0], {"level_var": 1.0}])
def test_one_poor_start_still_arrives(start):
    assert offline.fit(LEVEL, nile(), start=start, starts=1).loglik == pytest.approx(BEST, abs=1e-6)


def test_a_warm_refit_takes_one_short_search():
    old = offline.fit(sf.structural(12), log_airline()[:-1])
    warm = offline.fit(old.model.without_params(), log_airline(), start=old.params, starts=1)
    assert (round(warm.loglik, 4), len(warm.start_logliks)) == (217.4204, 1)
    assert warm.iterations <= 6


def test_a_seed_repeats_to_the_last_bit_and_leaves_the_global_generator_alone():
    before = np.random.get_state()[1].copy()
    first, second = (offline.fit(sf.linear_trend(), trend(80, 0), seed=7) for _ in range(2))
    assert first.params == second.params
    assert (np.random.get_state()[1] == before).all()


def test_running_out_of_iterations_is_reported():
    fit = offline.fit(sf.linear_trend(), trend(80, 0), max_iterations=1, starts=1)
    assert not fit.converged
    assert "did not converge" in fit.summary()


def test_a_loose_tolerance_stops_sooner():
    strict, loose = (offline.fit(sf.linear_trend(), trend(80, 0), starts=1, tolerance=t) for t in (1e-8, 0.1))
    assert loose.iterations < strict.iterations


@pytest.mark.parametrize("extra", [{"presample": 10}, {"state": sf.State(1000, 100)}])
def test_presample_and_state_change_what_is_maximised(extra):
    fit = offline.fit(LEVEL, nile(), **extra)
    assert_is_maximum(fit, lambda each: sf.loglik(each, nile(), **extra))
    assert fit.nobs == 100 - extra.get("presample", 0)
    assert fit.state == sf.update(fit.model, nile(), extra.get("state")).state


@pytest.mark.parametrize("method", ["square_root", "univariate", "chandrasekhar"])
def test_every_method_finds_the_same_maximum(method):
    assert offline.fit(LEVEL, nile(), method=method).loglik == pytest.approx(BEST, abs=1e-6)


class DoubledNoise:
    def step(self, period, mean, cov, y):
        cov = cov + period.state_cov
        variance, error = cov + 2 * period.obs_cov, y - mean
        loglik = -0.5 * (np.log(2 * np.pi * variance) + error**2 / variance)
        return mean + cov[0] / variance[0] * error, cov - cov**2 / variance, loglik.item()


def test_an_own_filter_defines_the_likelihood():
    y, start = nile()[:30], sf.State(1100, 1e4)
    own, plain = (
        offline.fit(LEVEL, y, state=start, method=DoubledNoise(), starts=1),
        offline.fit(LEVEL, y, state=start),
    )
    assert_allclose(values(own.params) * [2, 1], values(plain.params), rtol=1e-3)


def test_an_own_optimizer_is_called_once_per_start():
    calls = []

    def simplex(function, start):
        calls.append(start)
        return optimize.minimize(
            function, start, method="Nelder-Mead", options={"fatol": 1e-9, "xatol": 1e-6}
        )

    fit = offline.fit(LEVEL, nile(), optimizer=simplex, starts=3)
    assert (len(calls), fit.converged) == (3, True)
    assert fit.loglik == pytest.approx(BEST, abs=1e-6)


def test_an_optimizer_that_does_nothing_has_not_converged():
    assert not offline.fit(LEVEL, nile(), start=[1e4, 1e4], starts=1, optimizer=lambda _, x: x).converged


@pytest.mark.parametrize(
    ("verbose", "expected"),
    [("quiet", None), ("progress", "4/4"), ("log", "start 1 iteration 1: log-likelihood -633.")],
)
def test_verbosity_goes_to_stderr(capsys, verbose, expected):
    offline.fit(LEVEL, nile(), verbose=verbose)
    out, err = capsys.readouterr()
    assert out == ""
    assert expected in err if expected else err == ""


def test_the_summary_and_the_statistics_say_everything():
    fit = offline.fit(sf.structural(12), log_airline())
    for part in ("217.4204", "AIC", "BIC", "0.000699449", "outer product", "final state", "slope_var = 0"):
        assert part in fit.summary()
    stored = json.loads(json.dumps(fit.statistics(), allow_nan=False))
    assert (stored["stderr"]["slope_var"], stored["nobs"], stored["converged"]) == (None, 144, True)


def test_a_dated_series_gives_dated_forecasts_and_residuals():
    y = pd.Series(log_airline(), pd.period_range("1949-01", periods=144, freq="M"), name="passengers")
    fit = offline.fit(sf.structural(12), y)
    assert fit.forecast(2).to_frame().index.astype(str).tolist() == ["1961-01", "1961-02"]
    assert fit.diagnostics().to_frame()["passengers"].index.equals(y.index)


def test_changing_the_data_afterwards_changes_no_result():
    y = nile().copy()
    fit = offline.fit(LEVEL, y)
    y[:] = 0
    assert fit.state == sf.update(fit.model, nile()).state


def test_a_model_without_unknowns_is_only_filtered():
    model = LEVEL.with_params([15099, 1469.1])
    fit = offline.fit(model, nile())
    assert (fit.params, fit.model) == ({}, model)
    assert fit.loglik == pytest.approx(sf.loglik(model, nile()), abs=1e-10)
    assert "fixed" in fit.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": [1.0]}, "obs_var, level_var"),
        ({"start": {"obs_var": -1}}, "in start"),
        ({"start": [1, 1], "bounds": {"obs_var": (2, 3)}}, "outside its bounds"),
        ({"bounds": {"noise": (0, 1)}}, "the unknowns are"),
        ({"bounds": {"obs_var": (2, 1)}}, "no valid value"),
        ({"bounds": {"obs_var": 3}}, "a pair"),
        ({"starts": 0}, "starts"),
        ({"errors": "robust"}, "opg, hessian, sandwich"),
        ({"method": "fast"}, "square_root"),
        ({"exog": np.ones(100)}, "no regressors"),
        ({"times": np.arange(100)}, "only a continuous model"),
        ({"obs_var": [1.0]}, "obs_var has shape"),
        ({"optimizer": lambda function, start: None}, "must return 2 numbers"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(sf.InputError, match=message):
        offline.fit(LEVEL, nile(), **options)
