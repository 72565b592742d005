"""Results hold the library's numbers, and those of independent judges."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import streamfilter as sf
from streamfilter.engine import Options
from streamfilter.model.document import Columns
from tests.engine.streams import (
    LEVEL,
    SEASONAL,
    TREND,
    codes,
    engine_for,
    field,
    readings,
    results,
    send,
    walk,
)
from tests.support.gaussian import Dense, random_case


def messages_of(case):
    messages = readings(case.y)
    for t, row in enumerate([] if case.exog is None else case.exog.tolist()):
        messages[t] |= {"x1": row[0], "x2": row[1]}
    return messages


@pytest.mark.parametrize("method", ["standard", "square_root", "univariate"])
@pytest.mark.parametrize("seed", range(25))
def test_random_models_give_the_bits_of_the_library(seed, method):
    case = random_case(seed)
    rows = results(engine_for(case.model, Options(method=method, state_cov=True)), messages_of(case))
    whole = sf.filter(case.model, case.y, exog=case.exog, method=method)
    assert_array_equal(field(rows, "loglik"), whole.loglik)
    assert_array_equal(field(rows, "state"), whole.filtered.mean)
    assert_array_equal(rows[-1]["state_cov"], whole.filtered.cov[-1])
    mean, cov = Dense(case).state(len(rows) - 1)
    assert_allclose(rows[-1]["state"], mean, rtol=1e-6, atol=1e-7)
    assert_allclose(rows[-1]["state_var"], cov.diagonal(), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("model", [LEVEL, TREND, SEASONAL])
def test_a_steady_state_gives_the_bits_of_the_library(model):
    y = walk(900)
    rows = results(engine_for(model), readings(y))
    assert_array_equal(field(rows, "loglik"), sf.update(model, y).loglik)


def test_every_field_follows_its_definition():
    y = walk(30)
    last = results(engine_for(SEASONAL, Options(horizon=20, level=0.8), name="demand"), readings(y))[-1]
    before = sf.forecast(SEASONAL, sf.filter(SEASONAL, y[:-1]).state, 1)
    state = sf.filter(SEASONAL, y).state
    ahead = sf.forecast(SEASONAL, state, 20)
    belief = stats.norm(before.mean[0, 0], before.std[0, 0])
    expected = {
        "value": y[-1:],
        "state": state.mean,
        "state_var": state.cov.diagonal(),
        "estimate": SEASONAL.design @ state.mean,
        "expected": before.mean[0],
        "expected_var": before.var[0],
        "loglik": belief.logpdf(y[-1]),
        "p_value": 2 * min(belief.cdf(y[-1]), belief.sf(y[-1])),
        "forecast": ahead.mean,
        "forecast_var": ahead.var,
        "forecast_lower": stats.norm.ppf(0.1, ahead.mean, ahead.std),
        "forecast_upper": stats.norm.ppf(0.9, ahead.mean, ahead.std),
    }
    for name, value in expected.items():
        assert np.shape(last[name]) == np.shape(value)
        assert_allclose(last.pop(name), value, rtol=1e-11, err_msg=name)
    assert len(last.pop("version")) == 12
    assert last == {"series": "a", "t": 29, "model": "demand", "status": "ok", "gap": 0, "revision": 0}


@pytest.mark.parametrize("p", range(1, 7))
def test_the_p_value_is_the_chi_square_tail_of_the_observed_values(p):
    noise = np.diag(np.arange(1.0, p + 2))
    model = sf.Model(design=np.zeros((p + 1, 1)), transition=[[0.5]], state_cov=[[1.0]], obs_cov=noise)
    y = 2 * np.random.default_rng(p).normal(size=(20, p + 1))
    y[:, 0] = np.nan
    squares = np.nansum(y**2 / noise.diagonal(), axis=1)
    assert_allclose(
        field(results(engine_for(model), readings(y)), "p_value"), stats.chi2.sf(squares, p), rtol=1e-11
    )


def test_a_series_warms_up_with_nulls_for_what_is_still_diffuse():
    first, missing, second, third = results(engine_for(), readings([3.0, None, 7.0, 9.0]))
    assert [row["status"] for row in (first, missing, second, third)] == [
        "warming",
        "missing",
        "warming",
        "ok",
    ]
    assert (first["estimate"], first["state_var"], first["forecast"]) == ([3.0], [1.0, None], [[None]])
    assert (missing["loglik"], missing["p_value"], missing["estimate"]) == (0.0, None, [None])
    assert second["expected"] == [None]
    assert second["forecast"] == [[pytest.approx(9.0)]]


@pytest.mark.parametrize("method", ["standard", "square_root"])
@pytest.mark.parametrize(("seen", "gap"), [(2, 3), (9, 1), (9, 700)])
def test_a_gap_equals_that_many_missing_values(seen, gap, method):
    y = walk(seen + gap + 8)
    y[seen : seen + gap] = np.nan
    present = [message for message in readings(y, first=100) if not np.isnan(message["y"])]
    rows = results(engine_for(SEASONAL, Options(method=method)), present)
    assert [row["gap"] for row in rows] == [0] * seen + [gap] + [0] * 7
    assert_allclose(field(rows, "loglik"), sf.filter(SEASONAL, y).loglik[~np.isnan(y)], rtol=1e-8)


def test_a_vast_gap_takes_no_longer_than_its_logarithm():
    rows = results(engine_for(LEVEL, max_gap=2**60), [{"t": 0, "y": 1.0}, {"t": 10**15, "y": 1.0}])
    assert rows[1]["expected_var"] == [pytest.approx(2 + 0.1 * 10**15)]


def test_regimes_follow_their_schedule_through_gaps_and_forecasts():
    loud = TREND.with_params({"level_var": 9.0, "obs_var": 4.0})
    model = sf.Regimes([(0, TREND), (10, loud), (40, TREND), (52, loud)])
    y = walk(50)
    y[6:45] = np.nan
    present = [message for message in readings(y, first=7) if not np.isnan(message["y"])]
    rows, whole = results(engine_for(model, Options(horizon=5)), present), sf.filter(model, y)
    assert_allclose(field(rows, "loglik"), whole.loglik[~np.isnan(y)], rtol=1e-9)
    assert_allclose(rows[-1]["forecast_var"], sf.forecast(model, whole.state, 5).var, rtol=1e-9)


def test_time_varying_matrices_end_in_null_forecasts_and_then_dead_letters():
    model = sf.Model(
        design=np.arange(1.0, 4).reshape(3, 1, 1), transition=[[1]], state_cov=[[1]], obs_cov=[[1]]
    )
    engine = engine_for(model, Options(horizon=2))
    rows = results(engine, readings([5.0, 10.0, 15.0]))
    assert_allclose(field(rows, "forecast")[..., 0], [[10, 15], [15, np.nan], [np.nan, np.nan]])
    assert codes(send(engine, [{"t": 3, "y": 1.0}])) == ["no_model"]


def test_a_log_model_reports_levels_in_the_units_of_the_data():
    y = walk(12)
    logged = results(engine_for(transform="log"), readings(y))[-1]
    plain = results(engine_for(), readings(np.log(y)))[-1]
    for name in ("estimate", "expected", "forecast", "forecast_lower", "forecast_upper"):
        assert_allclose(logged[name], np.exp(plain[name]), rtol=1e-14)
    for name in ("state", "state_var", "expected_var", "forecast_var", "loglik", "p_value"):
        assert logged[name] == plain[name]


def test_forecasts_of_a_regression_reach_as_far_as_future_does():
    model = sf.local_level(exog=2).with_params({"obs_var": 1.0, "level_var": 0.1})
    y, heat, holiday = walk(12), walk(12, seed=1), np.arange(12) % 3 == 0
    messages = [
        message | {"heat": float(heat[t]), "holiday": bool(holiday[t])}
        for t, message in enumerate(readings(y))
    ]
    messages[-1]["future"] = {"heat": [51, 52.5], "holiday": [True, False, True, False]}
    rows = results(engine_for(model, Options(horizon=3), columns=Columns(exog=("heat", "holiday"))), messages)
    state = sf.filter(model, y, exog=np.column_stack([heat, holiday])).state
    ahead = sf.forecast(model, state, 2, exog=[[51, 1], [52.5, 0]])
    assert rows[-2]["forecast"] == rows[-2]["forecast_var"] == [[None]] * 3
    assert rows[-1]["forecast"] == [*ahead.mean.tolist(), [None]]
    assert rows[-1]["forecast_var"] == [*ahead.var.tolist(), [None]]


def test_a_message_brings_its_own_design_and_noise():
    rng = np.random.default_rng(3)
    y, design, noise = (
        rng.normal(size=(9, 2)),
        np.tile(np.eye(2), (9, 1, 1)),
        np.tile([[2, 0.5], [0.5, 2]], (9, 1, 1)),
    )
    dynamics = {"transition": 0.9 * np.eye(2), "state_cov": np.eye(2)}
    model, messages = sf.Model(design=design[0], obs_cov=noise[0], **dynamics), readings(y)
    for t in (2, 5):
        design[t] = rng.normal(size=(2, 2))
        messages[t]["design"] = design[t].tolist()
    given = {1: 3, 3: [1, 4], 5: [[2, -1], [-1, 3]], 6: [None, 7], 7: None}
    meant = {1: 3 * np.eye(2), 3: np.diag([1, 4]), 5: given[5], 6: np.diag([2, 7]), 7: noise[0]}
    for t in given:
        messages[t]["obs_var"], noise[t] = given[t], meant[t]
    varying = sf.filter(sf.Model(design=design, obs_cov=noise, **dynamics), y)
    assert_array_equal(field(results(engine_for(model), messages), "state"), varying.filtered.mean)


@pytest.mark.parametrize("method", ["standard", "square_root"])
def test_uneven_fixes_equal_the_model_at_their_times(method):
    rng = np.random.default_rng(4)
    model = sf.linear_trend(2, continuous=True).with_params(
        {"obs_var": 9 * np.eye(2), "level_var": 0.1 * np.eye(2), "slope_var": 0.5 * np.eye(2)}
    )
    seconds, y, noise = (
        np.cumsum(rng.integers(1, 80, 25)) / 8,
        rng.normal(size=(25, 2)),
        rng.uniform(1, 9, 25),
    )
    messages = [{"t": 1.7e9 + seconds[t], "y": y[t].tolist(), "obs_var": noise[t]} for t in range(25)]
    rows = results(engine_for(model, Options(method=method, horizon=2)), messages)
    whole = sf.filter(model.observed_at(seconds, noise), y)
    assert_allclose(field(rows, "state"), whole.filtered.mean, rtol=1e-9, atol=1e-12)
    assert_allclose(field(rows, "loglik"), whole.loglik, rtol=1e-9)
    ahead = sf.forecast(
        model.observed_at(seconds[-1] + np.array([1, 2]), since=seconds[-1]), whole.state.at(0), 2
    )
    assert_allclose(rows[-1]["forecast_var"], ahead.var, rtol=1e-9)
    assert {row["gap"] for row in rows} == {0}


def test_a_drift_model_follows_the_ornstein_uhlenbeck_formulas():
    model = sf.Model(design=[[1]], drift=[[-0.5]], state_cov=[[2.0]], obs_cov=[[0.0]])
    rows = results(engine_for(model), [{"t": 1.7e9, "y": 3.0}, {"t": 1.7e9 + 2.5, "y": 1.0}])
    assert rows[0]["expected_var"] == [pytest.approx(2.0)]
    assert rows[1]["expected"] == [pytest.approx(3 * np.exp(-1.25))]
    assert rows[1]["expected_var"] == [pytest.approx(2 * (1 - np.exp(-2.5)))]


def test_health_sums_the_results_that_have_a_p_value():
    y = walk(40)
    y[9] = np.nan
    outcome = send(engine_for(name="m"), readings(y))
    whole, judged = sf.filter(TREND, y), ~np.isnan(y) & (np.arange(40) > 1)
    squares = whole.innovations[judged, 0] ** 2 / whole.innovation_cov[judged, 0, 0]
    assert outcome.statuses == {"ok": 37, "warming": 2, "missing": 1}
    assert outcome.health == {"m": pytest.approx((37, whole.loglik[judged].sum(), squares.sum(), 37))}
