import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamfilter as sf
from streamfilter.kalman.chandrasekhar import record_chandrasekhar
from streamfilter.kalman.inputs import METHODS, empty_history, prepare
from streamfilter.kernels.chandrasekhar import run_chandrasekhar
from tests.offline.smoothing.judges import frbny, frbny_regimes
from tests.support.gaussian import Dense, random_case


def wide_model(m, p, seed=0, radius=0.95, **changes):
    rng = np.random.default_rng(seed)
    matrices = {
        "design": rng.normal(size=(p, m)),
        "transition": np.linalg.qr(rng.normal(size=(m, m)))[0] * radius,
        "selection": rng.normal(size=(m, p + 1)),
        "state_cov": np.eye(p + 1),
        "obs_cov": np.eye(p),
        "state_intercept": rng.normal(size=m),
        "obs_intercept": rng.normal(size=p),
    }
    return sf.Model(**matrices | changes)


def data(n, p):
    return np.random.default_rng(1).normal(size=(n, p))


def periods_taken(model, y, exog=None):
    """Checks every output against the standard filter, and says how far the recursions really ran."""
    own, standard = (
        sf.filter(model, y, exog=exog, method=method) for method in ("chandrasekhar", "standard")
    )
    for name in ("loglik", "expected", "innovation_cov", "standardized"):
        assert_allclose(getattr(own, name), getattr(standard, name), rtol=1e-8, atol=1e-8)
    for name in ("predicted", "filtered", "state"):
        assert_allclose(getattr(own, name).mean, getattr(standard, name).mean, rtol=1e-8, atol=1e-8)
        assert_allclose(getattr(own, name).cov, getattr(standard, name).cov, rtol=1e-8, atol=1e-8)
    call = prepare(model, y, None, exog)
    return record_chandrasekhar(call, empty_history(call, ()))


def test_random_models_match_dense_algebra():
    taken = 0
    for seed in range(160):
        case = random_case(seed, n=24)
        loglik = sf.loglik(case.model, case.y, exog=case.exog, method="chandrasekhar")
        assert loglik == pytest.approx(Dense(case).loglik(), rel=1e-9)
        taken += periods_taken(case.model, case.y, case.exog) > 0
    assert taken >= 10


def test_a_stationary_model_never_needs_the_standard_filter():
    model = wide_model(12, 2, exog_coef=[[1.0, -2.0]])
    assert periods_taken(model, data(600, 2), data(600, 1)) == 600
    assert sf.filter(model, data(600, 2), exog=data(600, 1), method="chandrasekhar").steady_state


def test_the_recursions_resume_after_a_gap_and_in_each_regime():
    y = data(90, 1)
    y[30] = np.nan
    assert periods_taken(wide_model(20, 1), y) == 89
    regimes = sf.Regimes([(0, wide_model(20, 1)), (45, wide_model(20, 1, obs_cov=9))])
    assert periods_taken(regimes, data(90, 1)) == 90


def test_the_recursions_take_over_from_a_diffuse_start():
    T = wide_model(20, 1).transition.copy()
    T[0], T[:, 0], T[0, 0] = 0, 0, 1
    assert 50 <= periods_taken(wide_model(20, 1, transition=T), data(60, 1)) < 60


@pytest.mark.parametrize(
    "changes",
    [
        {"initial": {"cov": 1e3 * np.eye(8)}},
        {"radius": 1 - 1e-8},
        {"obs_cov": np.linspace(1, 2, 40)[:, None, None]},
        {"design": np.zeros((1, 8)), "obs_cov": 0},
    ],
    ids=["full rank", "cancellation", "time variation", "zero variance"],
)
def test_the_standard_filter_takes_what_the_recursions_cannot(changes):
    assert periods_taken(wide_model(8, 1, **changes), data(40, 1)) == 0


def test_an_infinite_value_is_named():
    y = data(30, 1)
    y[20] = np.inf
    with pytest.raises(sf.InputError, match="infinite in row 20"):
        sf.loglik(wide_model(8, 1), y, method="chandrasekhar")


def test_many_states_cost_their_square_and_not_their_cube(monkeypatch):
    carried = []

    def watched(recursion, centered, out):
        carried.append((recursion.W.shape, len(centered)))
        return run_chandrasekhar(recursion, centered, out)

    monkeypatch.setattr("streamfilter.kalman.chandrasekhar.run_chandrasekhar", watched)
    model, y = wide_model(120, 2, radius=0.99), data(200, 2)
    assert sf.loglik(model, y, method="chandrasekhar") == pytest.approx(sf.loglik(model, y), rel=1e-9)
    # A period costs m² for each row of W, and no period is left to the standard filter.
    assert carried == [((2, 120), 200)]


@pytest.mark.parametrize("method", METHODS)
def test_frbny_by_every_method(method, reference):
    model, y, expected = frbny(reference)
    published = expected["published"]
    assert sf.loglik(model, y, method=method) == pytest.approx(-1135.1153718, abs=1e-7)
    assert sf.loglik(model, y, method=method, presample=4) == pytest.approx(-1113.7464765, abs=1e-7)
    result = sf.filter(model, y, method=method, presample=4)
    assert_allclose(result.filtered.mean, published["filtered"][4:], atol=1e-9)
    assert_allclose(result.predicted.mean, published["predicted"][4:], atol=1e-9)
    assert_allclose(result.state.cov, published["P_T"], atol=1e-9)
    other = expected["computed"]["other_start"]
    loglik = sf.loglik(model, y, sf.State(other["s_0"], other["P_0"]), method=method)
    assert loglik == pytest.approx(other["loglik"], abs=1e-7)


def test_frbny_is_filtered_by_the_recursions_themselves(reference):
    model, y, _ = frbny(reference)
    assert periods_taken(model, y) == len(y)


@pytest.mark.parametrize("method", METHODS)
def test_frbny_regimes_by_every_method(method, reference):
    model, y, expected = frbny_regimes(reference)
    result = sf.filter(model, y, method=method, keep="filtered.mean")
    assert result.loglik.sum() == pytest.approx(-7976.087167, abs=1e-6)
    rows = np.array(expected["computed"]["periods"]) - 1
    assert_allclose(result.filtered.mean[rows], expected["computed"]["filtered"], atol=1e-7)
