import subprocess
import sys
import textwrap

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import offline
import streamfilter as sf
from tests.offline.estimation.series import assert_is_maximum, drawn_from, log_airline, trend, values, walk

LEVEL, TREND = sf.local_level(), sf.linear_trend()


@pytest.mark.parametrize("workers", [1, 3])
def test_each_series_gets_the_fit_it_would_get_alone(workers):
    data = {f"s{i}": trend(400 + i, i) * 10.0 ** (i % 5) for i in range(80)}
    fits = offline.fit_many(TREND, data, workers=workers)
    assert list(fits) == list(data)
    for name in ("s0", "s33", "s79"):
        alone = offline.fit(TREND, data[name])
        assert (fits[name].params, fits[name].state) == (alone.params, alone.state)


@pytest.mark.filterwarnings("ignore:Maximum Likelihood optimization failed")
def test_no_likelihood_is_below_that_of_statsmodels():
    random = np.random.default_rng(0)
    data = {i: trend(60, i, *10 ** random.uniform([-1, -2, -3], 0)) for i in range(20)}
    for name, fit in offline.fit_many(TREND, data).items():
        judge = sm.tsa.UnobservedComponents(data[name], "lltrend", use_exact_diffuse=True)
        assert fit.loglik >= judge.fit(disp=0, cov_type="none").llf - 1e-7
        assert fit.loglik == pytest.approx(judge.loglike(values(fit.params)), abs=1e-7)


def test_failing_series_are_reported_and_the_rest_go_on():
    data = {"good": walk(50, 0), "short": [1, 2], "text": ["a"], "infinite": [np.inf] * 9, "flat": np.ones(9)}
    fits = offline.fit_many(LEVEL, data | {"nothing": None, "huge": walk(50, 1) * 1e200})
    assert list(fits) == ["good", "flat"]
    assert list(fits.failures) == ["short", "text", "infinite", "nothing", "huge"]
    assert "needs at least 4" in fits.failures["short"]
    assert fits["good"].params == offline.fit(LEVEL, data["good"]).params


def test_series_bring_their_own_extras_and_starts():
    exog = np.random.default_rng(0).normal(size=60)
    data = {
        "a": offline.Series(walk(60, 0) + exog, exog),
        "b": offline.Series(walk(60, 1), exog, obs_var=np.ones(60)),
    }
    fits = offline.fit_many(sf.local_level(exog=1), data, starts=1, starts_from={"a": {"obs_var": 1.0}})
    assert [list(fit.params) for fit in fits.values()] == [["obs_var", "level_var"], ["level_var"]]
    assert fits["a"].state.mean[1] == pytest.approx(1, abs=0.4)


def test_a_table_has_a_series_per_column_and_the_bar_counts_them(capsys):
    table = pd.DataFrame({"a": walk(30, 0), "b": walk(30, 1)}, pd.date_range("2026-01-01", periods=30))
    fits = offline.fit_many(LEVEL, table, progress=True)
    assert "2/2" in capsys.readouterr().err
    assert fits["b"].forecast(1).to_frame().index[0] == pd.Timestamp("2026-01-31")
    assert offline.fit_many(LEVEL, {}) == {}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"data": [walk(9, 0)]}, "a map"), ({"workers": 0}, "workers"), ({"sarts": 2}, "no option 'sarts'")],
)
def test_a_wrong_call_fails_at_once(arguments, message):
    with pytest.raises(sf.InputError, match=message):
        offline.fit_many(LEVEL, **{"data": {"a": walk(9, 0)}} | arguments)


def test_processes_need_no_main_guard_and_take_a_lambda(tmp_path):
    offline.fit(LEVEL, walk(20, 0))
    script = tmp_path / "script.py"
    script.write_text(
        textwrap.dedent("""
        import os, pathlib, numpy as np, offline, streamfilter as sf
        from offline.estimation import parallel
        parallel.WORTH_PROCESSES = 0
        print("top level")
        mark = lambda: pathlib.Path(f"{os.getpid()}.pid").touch()
        model = sf.from_function(lambda p: mark() or sf.local_level().with_params(np.exp(p)), [0, 0])
        walks = np.random.default_rng(0).normal(size=(4, 40)).cumsum(axis=1)
        data = dict(enumerate(walks + np.resize([1, -1], 40)))
        apart, here = (offline.fit_many(model, data, workers=workers, starts=1) for workers in (2, 1))
        print(all(apart[i].params == here[i].params and apart[i].state == here[i].state for i in data))
        """)
    )
    run = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True, timeout=240)
    assert run.stdout.splitlines() == ["top level", "True"], run.stderr
    assert len(list(tmp_path.glob("*.pid"))) > 1


def test_pooling_maximises_the_sum_of_the_likelihoods():
    data = {i: walk(5 + 60 * i, i) + 100 * i for i in range(30)}
    fit = offline.fit_pooled(LEVEL, data | {"empty": [np.nan], "bad": [np.inf]})
    assert_is_maximum(fit, lambda each: sum(sf.loglik(each, y) for y in data.values()))
    assert (abs(values(fit.params) - [1, 0.25]) < 4 * values(fit.stderr)).all()
    assert (list(fit.failures), list(fit.states)) == (["empty", "bad"], list(data))
    assert fit.states[3] == sf.update(fit.model, data[3]).state
    assert fit.params == offline.fit_pooled(LEVEL, data, workers=1).params


def test_pooling_takes_series_with_their_own_times():
    model, random = sf.local_level(continuous=True), np.random.default_rng(0)
    data = {i: offline.Series(walk(40, i), times=np.cumsum(random.uniform(0.5, 2, 40))) for i in range(3)}
    fit = offline.fit_pooled(model, data)
    assert_is_maximum(fit, lambda each: sum(sf.loglik(each.observed_at(s.times), s.y) for s in data.values()))


def test_pooling_nothing_usable_says_why():
    with pytest.raises(sf.InputError, match="no usable series; a: it has no observed value"):
        offline.fit_pooled(LEVEL, {"a": []})


@pytest.mark.parametrize(
    ("y", "season", "expected"),
    [
        (walk(200, 0), 7, "level"),
        (trend(200, 0, slope=0.5), None, "trend"),
        (walk(200, 1) + np.resize([4, -1, -3, 0, 2, -2, 0], 200), [5, 7], "level + season 7"),
    ],
)
def test_the_structure_behind_the_data_is_chosen(y, season, expected):
    choice = offline.choose_model(y, season)
    assert choice.name == expected
    assert choice.fit.params == offline.fit(choice.model, y).params
    assert "chosen" in choice.summary()


def test_scores_come_from_data_that_the_fit_never_saw():
    y = log_airline()
    choice = offline.choose_model(y, candidates={"flat": LEVEL, "seasonal": sf.structural(12)}, holdout=24)
    early = offline.fit(sf.structural(12), y[:-24]).model
    expected = sf.loglik(early, y, presample=120) / 24
    assert choice.name == "seasonal"
    assert_allclose([choice.scores["seasonal"], offline.held_out_loglik(early, y, 24)], expected, rtol=1e-4)


def test_a_candidate_too_large_for_the_data_is_skipped():
    assert "too little data" in offline.choose_model(walk(20, 0), 24).skipped["level + season 24"]
    with pytest.raises(sf.InputError, match="too little data"):
        offline.choose_model([1.0, 2.0, 4.0])


def test_a_fleet_chooses_per_series_or_once_for_all():
    seasonal = drawn_from(sf.structural(4, trend="level").with_params([0.01, 0.01, 0.01]), 80)
    fits = offline.fit_many("auto", {"a": seasonal, "b": walk(80, 0), "c": [1.0]}, season=4)
    assert (fits.choices, list(fits.failures)) == ({"a": "level + season 4", "b": "level"}, ["c"])
    pooled = offline.choose_model(
        {i: trend(60, i, slope=0.5) for i in range(3)}, candidates={"l": LEVEL, "t": TREND}
    )
    assert (pooled.name, list(pooled.fit.states)) == ("t", [0, 1, 2])
