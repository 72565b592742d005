import time

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import offline
import streamfilter as sf
from examples import nonlinear_growth as growth
from offline.particles.stages import RESAMPLERS, next_exponent, weigh
from offline.particles.tempered import tempered_particle_filter as run
from tests.offline.smoothing.judges import fed_model, read

START = sf.State([0.0], [[1.0]])


def walk(**changes):
    parts = {
        "transition": np.add,
        "measurement": lambda x: x,
        "shocks": 1.0,
        "obs_cov": 0.1,
        "initial": START,
    }
    return offline.NonlinearModel(**parts | changes)


def linear_case():
    """Shocks far from standard normal, intercepts, a regressor, two regimes and gaps."""
    matrices = {
        "design": [[1, 0.5], [0, 1]],
        "transition": [[0.7, 0.2], [0, 0.5]],
        "obs_cov": [[0.3, 0.1], [0.1, 0.2]],
        "state_intercept": [0.5, -1],
        "obs_intercept": [1, 2],
        "exog_coef": [[1, -1]],
    }
    first, second = (sf.Model(**matrices, state_cov=np.array([[9, 2], [2, 1]]) * size) for size in (1, 0.2))
    y = np.random.default_rng(0).normal(size=(10, 2))
    y[3], y[6, 0] = np.nan, np.nan
    return sf.Regimes([(0, first), (5, second)]), y, np.linspace(-1, 1, 10)


def assert_unbiased(logliks, exact):
    """It is the likelihood, not its log, that a particle filter estimates without bias."""
    ratios = np.exp(np.array(logliks) - exact)
    assert ratios.std() < 0.5
    assert abs(ratios.mean() - 1) < 4.5 * ratios.std(ddof=1) / np.sqrt(len(ratios))


@pytest.mark.parametrize(
    "options",
    [{}, {"resampling": "multinomial", "mh_steps": 3}, {"schedule": [0.05, 0.3, 1]}, {"schedule": [1]}],
    ids=str,
)
def test_a_linear_model_gives_the_kalman_filters_numbers(options):
    model, y, exog = linear_case()
    exact = sf.filter(model, y, exog=exog)
    runs = [run(model, y, 3000, seed=seed, exog=exog, **options) for seed in range(12)]
    assert_unbiased([each.loglik.sum() for each in runs], exact.loglik.sum())
    for name in ("mean", "std"):
        errors = [getattr(each.filtered, name) - getattr(exact.filtered, name) for each in runs]
        assert (abs(np.mean(errors, axis=0)) < 5 * stats.sem(errors)).all()
        assert (stats.sem(errors) < 0.1 * exact.filtered.std).all()
    assert runs[0].loglik[3] == 0


def grid_filter(y):
    """The growth model's log-likelihood and filtered means, by numerical integration."""
    grid, step = np.linspace(-40, 40, 1201, retstep=True)
    mass, loglik, means = stats.norm(0, np.sqrt(5)).pdf(grid) * step, 0.0, []
    for period, value in enumerate(y):
        alive = mass > 1e-14
        moves = growth.SHOCKS.pdf(grid[:, None] - growth.transition(grid[alive], 0, period)) * step
        mass = moves @ mass[alive] * stats.norm(grid**2 / 20, np.sqrt(growth.NOISE_VAR)).pdf(value)
        loglik, mass = loglik + np.log(mass.sum()), mass / mass.sum()
        means.append(mass @ grid)
    return loglik, means


def test_a_nonlinear_model_with_heavy_tails_matches_numerical_integration():
    y = growth.simulate(12)[1]
    loglik, means = grid_filter(y)
    runs = [run(growth.MODEL, y, 4000, seed=seed) for seed in range(12)]
    assert_unbiased([each.loglik.sum() for each in runs], loglik)
    assert_allclose(np.mean([each.filtered.mean[:, 0] for each in runs], axis=0), means, atol=0.4)


@pytest.mark.parametrize("shocks", [stats.expon(), [stats.expon()], stats.poisson(2), [stats.poisson(2)]])
def test_shocks_may_be_bounded_or_discrete(shocks):
    one, noise = shocks[0] if isinstance(shocks, list) else shocks, stats.norm(0, np.sqrt(0.1))
    exact = np.log(one.expect(lambda x: noise.pdf(3.2 - x), lb=0, ub=8))
    runs = [run(walk(shocks=shocks, initial=[0.0]), [3.2], 2000, seed=seed) for seed in range(12)]
    assert_unbiased([each.loglik[0] for each in runs], exact)
    assert runs[0].stages[0] > 1 and runs[0].acceptance[0] > 0
    assert (runs[0].particles % 1 == 0).all() == hasattr(one, "pmf")


def test_particles_outside_the_models_domain_are_impossible():
    model = walk(transition=lambda x, shocks: np.sqrt(shocks))
    exact = stats.norm.expect(lambda x: stats.norm.pdf(1.0, np.sqrt(x), np.sqrt(0.1)), lb=0)
    runs = [run(model, [1.0, np.nan], 2000, seed=seed) for seed in range(12)]
    assert_unbiased([each.loglik.sum() for each in runs], np.log(exact * 0.5))
    assert np.isfinite(runs[0].particles).all()
    with pytest.raises(sf.NumericalError, match="no particle"):
        run(walk(measurement=lambda x: x * np.nan), [1.0])


def test_tempering_reaches_an_outlier_whose_weights_underflow():
    model, exact = walk(obs_cov=0.001, initial=[0.0]), stats.norm(0, np.sqrt(1.001)).logpdf(8.0)
    tempered = run(model, [8.0], 2000, seed=0, mh_steps=5)
    bootstrap = run(model, [8.0], 2000, seed=0, schedule=[1])
    assert tempered.loglik[0] == pytest.approx(exact, abs=1.0)
    assert -np.inf < bootstrap.loglik[0] < -1000
    assert bootstrap.stages[0] == 1 and np.isnan(bootstrap.acceptance[0])
    assert run(model, [1e6], 100, seed=0, max_stages=7).stages[0] <= 7


def test_stages_hold_the_inefficiency_and_the_scale_finds_its_acceptance_rate():
    y = np.random.default_rng(0).normal(size=60).cumsum()
    for r_star, target in ((1.5, 0.25), (3.0, 0.6)):
        result = run(walk(obs_cov=0.01), y, 500, r_star, seed=0, target_acceptance=target)
        assert result.effective_size.min() == pytest.approx(500 / r_star, rel=1e-4)
        assert np.nanmean(result.acceptance[-20:]) == pytest.approx(target, abs=0.05)
    assert run(walk(), y[:5], 100, scale=0.2, target_acceptance=None).state.scale == 0.2


@pytest.mark.parametrize("name", RESAMPLERS)
def test_resampling_keeps_each_particle_in_proportion(name):
    weights, rng = np.array([0, 0.05, 0.5, 0.15, 0.3, 0]), np.random.default_rng(0)
    counts = np.array([np.bincount(RESAMPLERS[name](weights, rng), minlength=6) for _ in range(2000)])
    assert (abs(counts.mean(axis=0) - 6 * weights) <= 4.5 * np.sqrt(6 * weights / 2000)).all()
    assert (abs(counts - 6 * weights) < 1).all() == (name == "systematic")


def test_threads_change_no_digit():
    y = growth.simulate(3)[1]
    alone, together = (run(growth.MODEL, y, 10_000, seed=1, workers=workers) for workers in (1, 3))
    assert_array_equal(alone.loglik, together.loglik)
    assert_array_equal(alone.particles, together.particles)


@pytest.mark.parametrize("linear", [True, False])
def test_one_observation_at_a_time_equals_one_run(linear):
    model, y, exog = linear_case() if linear else (growth.MODEL, growth.simulate(10)[1], None)
    whole, state, logliks = run(model, y, 200, seed=3, exog=exog), None, []
    for t in range(10):
        row = None if exog is None else exog[t]
        step = run(model, y[t], 200, seed=None if t else 3, state=state, exog=row)
        state, logliks = step.state, [*logliks, *step.loglik]
    assert_array_equal(logliks, whole.loglik)
    assert_array_equal(state.values, whole.particles)


def test_a_presample_is_left_out_of_the_dated_table():
    y = pd.Series([0.0, 1.0, 0.5, 2.0], pd.date_range("2024-01-01", periods=4))
    model = walk(state_names=("position",))
    whole, table = run(model, y, 100, seed=0), run(model, y, 100, seed=0, presample=1).to_frame()
    assert table.index.equals(y.index[1:])
    assert_array_equal(table["loglik"], whole.loglik[1:])
    assert_array_equal(table["position"], whole.filtered.mean[1:, 0])


def test_a_diffuse_model_goes_on_from_the_kalman_filters_state():
    model, y = sf.linear_trend().with_params([1, 1, 0.1]), [1.0, 2.0, 2.5, 4.0]
    with pytest.raises(sf.InputError, match="diffuse"):
        run(model, y)
    state = sf.update(model, y[:2]).state
    logliks = [run(model, y[2:], seed=seed, state=state).loglik.sum() for seed in range(12)]
    assert_unbiased(logliks, sf.loglik(model, y, presample=2))


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"r_star": 1}, "r_star"),
        ({}, {"particles": 0}, "particles"),
        ({}, {"schedule": [0.5, 0.2, 1]}, "schedule"),
        ({}, {"schedule": []}, "schedule"),
        ({}, {"resampling": "best"}, "systematic, multinomial"),
        ({}, {"target_acceptance": 40}, "target_acceptance"),
        ({}, {"y": [np.inf]}, "infinite in row 0"),
        ({}, {"exog": [1.0]}, "timed"),
        ({}, {"state": [1.0]}, "state must be"),
        ({"obs_cov": 0}, {}, "singular"),
        ({"shocks": [[1, 2, 3]]}, {}, "square"),
        ({"measurement": lambda x: x.T}, {}, "measurement returned shape"),
        ({"initial": np.nan}, {}, "initial"),
    ],
)
def test_wrong_calls_name_their_cause(changes, options, message):
    with pytest.raises(sf.InputError, match=message):
        run(walk(**changes), **{"y": [1.0]} | options)


def test_the_example_runs(capsys, monkeypatch):
    simulate = growth.simulate
    monkeypatch.setattr(growth, "simulate", lambda periods: simulate(6))
    growth.main()
    assert "tempered" in capsys.readouterr().out


def test_frbny_correction_step(reference):
    step, model = read(reference, "frbny_tpf/correction_step.json"), read(reference, "frbny_tpf/model.json")
    Z, D, E = (np.array(model["theta_m"][letter]) for letter in "ZDE")
    errors = step["y"] - D - np.array(step["particles"]) @ Z.T
    misfits = 0.5 * np.einsum("ij,jk,ik->i", errors, np.linalg.inv(E), errors)
    old, new = step["phi_old"], step["published"]["phi_new"]
    assert next_exponent(misfits, old, 2) == pytest.approx(step["computed"]["exact_root"], rel=1e-5)
    weights, log_mean = weigh(misfits, new - old)
    unscaled = (new / old) ** 1.5 * np.exp(log_mean) * 1000 * weights
    assert_allclose(unscaled, step["published"]["incremental_weights"], rtol=1e-8)


def frbny_errors(reference, runs, particles, **options):
    """Each run's error in the log-likelihood, its mean number of stages and its CPU seconds."""
    data = read(reference, "frbny_tpf/model.json")
    model, rows = fed_model(data["theta_m"]), []
    assert sf.loglik(model, data["y"]) == pytest.approx(-306.2067478, abs=1e-7)
    for seed in range(runs):
        started = time.thread_time()
        result = run(model, data["y"], particles, seed=seed, **options)
        rows.append((result.loglik.sum() + 306.2067478, result.stages.mean(), time.thread_time() - started))
    return np.transpose(rows)


def test_frbny_is_as_accurate_as_published(reference):
    errors, stages, seconds = frbny_errors(reference, 24, 4000)
    assert abs(errors.mean()) <= 0.9
    assert errors.std(ddof=1) <= 1.4
    assert stages.mean() == pytest.approx(4.3, abs=0.1)
    print(f"{np.median(seconds):.2f} CPU-seconds a run")


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_frbny_is_more_accurate_than_a_bootstrap_filter_ten_times_the_size(reference):
    tempered = frbny_errors(reference, 60, 4000)[0]
    bootstrap = frbny_errors(reference, 60, 40_000, schedule=[1])[0]
    print(f"bias, deviation: {tempered.mean():.2f}, {tempered.std(ddof=1):.2f}", end=" against ")
    print(f"{bootstrap.mean():.2f}, {bootstrap.std(ddof=1):.2f}")
    assert abs(tempered.mean()) < abs(bootstrap.mean())
    assert tempered.std() < bootstrap.std()
