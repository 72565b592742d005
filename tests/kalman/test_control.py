"""Known inputs to the state, judged by statsmodels with an intercept that varies over time."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import offline
import streamfilter as sf
from streamfilter.engine import Options
from streamfilter.model.document import Document, read_documents
from tests.engine.streams import codes, engine_for, restarted, results, send
from tests.offline.commands.running import call, numbers, table, write_csv, write_json
from tests.offline.refit.series import proposed, trial

T, B = np.array([[0.9, 0.2], [0.0, 0.6]]), np.array([[1.0, 0.0], [-0.5, 2.0]])
KEYS = {
    "design": [[1.0, 0.0]],
    "transition": T,
    "state_cov": 0.1 * np.eye(2),
    "obs_cov": 0.5,
    "exog_coef": [3.0],
}
START = {"mean": [1.0, 2.0], "cov": np.eye(2)}
MODEL = sf.Model(**KEYS, control=B, initial=START)
N = 150
RANDOM = np.random.default_rng(0)
U, X = RANDOM.normal(size=(N + 3, 2)), RANDOM.normal(size=N + 3)


def simulated():
    x, y = np.ones(2), []
    for t in range(N):
        x = T @ x + B @ U[t] + 0.1**0.5 * RANDOM.normal(size=2)
        y.append(x[0] + 3 * X[t] + 0.5**0.5 * RANDOM.normal())
    return np.array(y)


Y = simulated()
Y[20] = np.nan
PAST = {"exog": X[:N], "control": U[:N]}


def judge(y=Y, u=U, first=None, control=B):
    """Its intercept of period t leads into t + 1. Three periods of forecasts follow the data."""
    smoother = KalmanSmoother(1, 2, design=KEYS["design"], transition=T, selection=np.eye(2))
    smoother.bind(np.r_[y, [np.nan] * 3] - 3 * X)
    smoother["state_cov"], smoother["obs_cov"] = KEYS["state_cov"], [[0.5]]
    smoother["state_intercept"] = control @ np.roll(u, -1, axis=0).T
    smoother.initialize_known(*(first or (T @ START["mean"] + control @ u[0], T @ T.T + KEYS["state_cov"])))
    smoother.tolerance = 0
    return smoother.smooth()


RIGHT = judge()
AHEAD = RIGHT.forecasts[0, N:] + 3 * X[N:]


class Textbook:
    def step(self, period, mean, cov, y):
        mean = period.state_intercept + period.transition @ mean
        cov = period.transition @ cov @ period.transition.T + period.state_cov
        Z = period.design
        gain = cov @ Z.T @ np.linalg.inv(Z @ cov @ Z.T + period.obs_cov)
        return mean + gain @ (y - period.obs_intercept - Z @ mean), cov - gain @ Z @ cov, 0.0


@pytest.mark.parametrize("method", ["standard", "square_root", "univariate", "chandrasekhar", Textbook()])
def test_a_rows_input_moves_the_state_into_that_row(method):
    result = sf.filter(MODEL, Y, method=method, **PAST)
    assert_allclose(result.filtered.mean, RIGHT.filtered_state.T[:N], atol=1e-9)
    assert sf.update(MODEL, Y, method=method, **PAST).state == result.state
    assert_allclose(sf.forecast(MODEL, result.state, 3, X[N:], control=U[N:]).mean[:, 0], AHEAD)


def test_the_first_input_moves_a_stationary_start_but_not_a_given_first_period():
    given = sf.Model(**KEYS, control=B, initial=START | {"at": "first"})
    stationary = sf.Model(**KEYS, control=B)
    spread = np.linalg.solve(np.eye(4) - np.kron(T, T), KEYS["state_cov"].ravel()).reshape(2, 2)
    for model, first in ((given, (np.array(START["mean"]), START["cov"])), (stationary, (B @ U[0], spread))):
        right = judge(first=first)
        assert sf.loglik(model, Y, **PAST) == pytest.approx(right.llf_obs.sum())
        assert_allclose(offline.smooth(model, Y, **PAST).mean, right.smoothed_state.T[:N], atol=1e-8)
        paths = offline.simulate(model, None, 1, 4000, X[:1], seed=0, control=U[:1])
        assert paths.mean() == pytest.approx(first[0][0] + 3 * X[0], abs=0.08)


def test_simulations_and_particles_take_inputs():
    state = sf.update(MODEL, Y, **PAST).state
    paths = offline.simulate(MODEL, state, 3, 4000, X[N:], seed=0, control=U[N:])
    assert_allclose(paths.mean(axis=0)[:, 0], AHEAD, atol=0.07)
    cloud = offline.tempered_particle_filter(MODEL, Y[:8], seed=0, exog=X[:8], control=U[:8])
    assert_allclose(cloud.filtered.mean, RIGHT.filtered_state.T[:8], atol=0.3)
    assert_allclose(
        offline.backtest(MODEL, Y, horizon=2, holdout=4, **PAST).mean[:, 0, 0],
        (RIGHT.forecasts[0] + 3 * X)[N - 4 : N],
    )


def test_a_fit_reaches_the_judges_maximum():
    found = offline.fit(sf.Model(**KEYS, control=[[np.nan, 0], [np.nan, np.nan]], initial=START), Y, **PAST)
    best = found.model.control
    assert found.loglik == pytest.approx(judge(control=best).llf_obs.sum())
    for index in ((0, 0), (1, 0), (1, 1)):
        for step in (-0.01, 0.01):
            moved = best.copy()
            moved[index] += step
            assert judge(control=moved).llf_obs.sum() < found.loglik


@pytest.mark.filterwarnings("ignore::streamfilter.LabelWarning")
def test_a_gap_has_no_input_unless_its_date_has_one():
    days = pd.date_range("2025-01-01", periods=N)
    y, u = pd.Series(Y, days).dropna(), pd.DataFrame(U[:N], days, ["a", "b"])
    x, without = np.delete(X[:N], 20), U * (np.arange(N + 3) != 20)[:, None]
    assert sf.loglik(MODEL, y, exog=x, control=u) == pytest.approx(RIGHT.llf_obs.sum())
    assert sf.loglik(MODEL, y, exog=x, control=u.loc[y.index]) == pytest.approx(
        judge(u=without).llf_obs.sum()
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sf.loglik(MODEL, Y, exog=X[:N]), "pass control"),
        (lambda: sf.loglik(MODEL, [1], exog=[1], control=[1, np.nan]), "control is missing"),
        (lambda: sf.forecast(MODEL, None, 1, [1], control=[1, np.nan]), "control is missing"),
        (lambda: sf.loglik(sf.Model(**KEYS), [1], exog=[1], control=[1]), "no inputs"),
        (lambda: sf.Model(**KEYS, control=np.ones((3, 1))), "control has shape"),
        (lambda: sf.local_level(continuous=True, control=1), "a period"),
        (lambda: Document.from_dict(MODEL.to_spec() | {"columns": {"control": ["a"]}}), "columns.control"),
    ],
)
def test_inputs_that_do_not_fit_are_refused(call, message):
    with pytest.raises(sf.InputError, match=message):
        call()


def test_only_a_document_with_inputs_names_them():
    assert Document.from_json(Document(MODEL).to_json()).model == MODEL
    assert b"control" not in Document(sf.Model(**KEYS)).to_json() + Document(sf.local_level()).to_json()


def message(t):
    return {
        "t": t,
        "y": None if t == 20 else Y[t].item(),
        "x1": X[t].item(),
        "u1": U[t, 0].item(),
        "u2": U[t, 1].item(),
    }


def test_the_stream_takes_inputs_late_and_across_a_restart():
    engine = engine_for(MODEL, Options(horizon=3), lateness=3)
    early = results(engine, [message(t) for t in range(N - 1) if t != N - 3])
    assert early[-1]["forecast"] == [[None]] * 3
    future = {"x1": X[N:].tolist(), "u1": U[N:, 0].tolist(), "u2": U[N:, 1].tolist()}
    last = results(restarted(engine, {}), [message(N - 3), message(N - 1) | {"future": future}])[-1]
    assert_allclose(last["state"], RIGHT.filtered_state[:, N - 1])
    assert_allclose(np.ravel(last["forecast"]), AHEAD)
    assert codes(send(engine, [message(N - 1) | {"u2": None}])) == ["invalid_value"]


def test_the_engine_takes_arrays_of_inputs():
    steps = engine_for(MODEL).step([b"a"] * N, Y, None, X[:N], U[:N])
    assert_allclose(steps["state"], RIGHT.filtered_state.T[:N], atol=1e-9)


def test_files_are_fitted_run_smoothed_and_forecast(tmp_path):
    columns = {"t": range(N + 3), "y": np.r_[Y, [np.nan] * 3], "x": X, "a": U[:, 0], "b": U[:, 1]}
    data = write_csv(tmp_path / "a.csv", **columns)
    keys = MODEL.to_spec() | {"columns": {"exog": ["x"], "control": ["a", "b"]}}
    known = write_json(tmp_path / "known.json", **keys)
    states = [json.loads(line)["state"] for line in call("run", known, data).stdout.splitlines()]
    assert_allclose(states, RIGHT.filtered_state.T, atol=1e-9)
    assert_allclose(numbers(table("forecast", known, data), "forecast"), AHEAD)
    assert_allclose(numbers(table("smooth", known, data), "x0"), RIGHT.smoothed_state[0], atol=1e-8)
    spec = write_json(tmp_path / "spec.json", **keys | {"control": [[None, 0], [-0.5, None]]})
    call("fit", data, "--spec", spec, "--out", tmp_path / "model.json", "--report", tmp_path / "a.html")
    assert_allclose(sf.load(tmp_path / "model.json").control, B, atol=0.3)


@pytest.mark.parametrize("kind", ["local_level", "auto"])
def test_deliveries_move_a_built_in_level(tmp_path, kind):
    """Without shocks to the level, the effect is a least-squares slope on the deliveries so far."""
    total = U[:N, 0].cumsum()
    stock = 50 + 2 * total + 0.1 * X[:N]
    data = write_csv(tmp_path / "a.csv", t=range(N), y=stock, delivered=U[:N, 0])
    call("fit", data, "--model", kind, "--control", "delivered", "--out", tmp_path / "model.json")
    (document,) = read_documents(tmp_path / "model.json")
    assert document.columns.control == ("delivered",)
    assert document.model.params["control[0,0]"] == pytest.approx(np.polyfit(total, stock, 1)[0], abs=0.02)


def test_a_refit_estimates_the_effect_of_inputs():
    stale = sf.Model(**KEYS, control=[[np.nan, 0], [-0.5, 2]], initial=START).with_params([0.2])
    verdict = trial([message(t) for t in range(N)], Document(stale))
    assert proposed(verdict).model.control[0, 0] == pytest.approx(1, abs=0.2)
