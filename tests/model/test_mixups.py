"""Input that could pass for something else is read rightly or refused."""

from datetime import date, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest

import offline
import streamfilter as sf
from streamfilter.errors import InputError

LEVEL = sf.local_level().with_params([1.0, 0.5])
PAIR = sf.local_level(2).with_params({"obs_var": np.eye(2), "level_var": np.eye(2)})
REGRESSION = sf.local_level(exog=2).with_params([1.0, 0.5])
WALK = sf.local_level(continuous=True).with_params([1.0, 1.0])
MONTHS = pd.DatetimeIndex([f"2020-{month:02}-01" for month in range(1, 9)])
SALES = pd.Series([1.0, 2, 4, 3, 5, 4, 6, 5], MONTHS)
DRIVERS = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 2)), MONTHS, ["price", "heat"])


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (PAIR, SALES.reset_index()),
        (LEVEL, pd.Series(MONTHS.tz_localize("UTC"))),
        (LEVEL, MONTHS - MONTHS[0]),
        (LEVEL, list(MONTHS.to_numpy())),
        (LEVEL, pd.Series([1 + 2j])),
    ],
)
def test_dates_and_complex_numbers_are_no_readings(model, y):
    with pytest.raises(InputError, match="real numbers"):
        sf.loglik(model, y)


@pytest.mark.parametrize(
    ("times", "since"),
    [
        (np.array(["2020-01-02", "2020-01-04"], "M8[D]"), "2020-01-01"),
        ([np.datetime64("2020-01-02"), np.datetime64("2020-01-04")], date(2020, 1, 1)),
        ([date(2020, 1, 2), datetime(2020, 1, 4)], pd.Timestamp("2020-01-01")),
        (
            pd.to_datetime(["2020-01-02", "2020-01-04"], utc=True),
            datetime(2020, 1, 1, 2, tzinfo=timezone(timedelta(hours=2))),
        ),
        (pd.to_timedelta([1, 3], unit="D"), timedelta(0)),
        (pd.Series(pd.to_timedelta([1, 3], unit="D")), pd.Timedelta(0)),
    ],
)
def test_dates_and_durations_count_in_seconds(times, since):
    assert WALK.observed_at(times, since=since).state_cov.ravel().tolist() == [86400, 172800]


def test_months_have_their_own_lengths():
    months = np.array(["2020-01", "2020-02", "2020-03"], "M8[M]")
    assert (WALK.observed_at(months).state_cov.ravel() / 86400).tolist() == [0, 31, 29]


@pytest.mark.parametrize(("times", "since"), [(MONTHS, 0), (MONTHS, "x"), ([1, 2], MONTHS[0]), ([1], np.nan)])
def test_since_is_a_time_like_the_others(times, since):
    with pytest.raises(InputError, match="since must be"):
        WALK.observed_at(times, since=since)


@pytest.mark.parametrize(
    ("model", "params", "message"),
    [
        (PAIR, {"obs_var": [[1, 0.5], [0, 1]]}, "not symmetric"),
        (PAIR, {"obs_var": [[1, 2], [2, 1]]}, "semidefinite"),
        (PAIR, {"obs_var": np.eye(3)}, r"needs \(2, 2\)"),
        (sf.structural(arma=(2, 0)), {"ar": [0.1, 0.2, 0.3]}, r"needs \(2,\)"),
    ],
)
def test_no_part_of_a_group_is_dropped(model, params, message):
    with pytest.raises(InputError, match=message):
        model.with_params(params)


def test_a_partly_unknown_matrix_is_given_whole():
    model = sf.ssm([[np.nan, np.nan], [0, 0]], [1, 1], [1, 0])
    assert model.with_params({"A": [[0.5, 0.2], [0, 0]]}).params == {"A[0,0]": 0.5, "A[0,1]": 0.2}


def test_regressors_must_be_of_the_same_periods():
    expected = sf.loglik(REGRESSION, SALES.to_numpy(), exog=DRIVERS.to_numpy())
    assert sf.loglik(REGRESSION, SALES, exog=DRIVERS) == expected
    assert sf.loglik(REGRESSION, SALES, exog=DRIVERS.reset_index(drop=True)) == expected
    with pytest.warns(sf.LabelWarning, match="by their labels"):
        assert sf.loglik(REGRESSION, SALES, exog=DRIVERS[::-1]) == expected
    with pytest.raises(InputError, match="different indices"):
        sf.loglik(REGRESSION, SALES, exog=DRIVERS.shift(1, "MS"))


def test_a_fit_checks_labels_too():
    unknown = REGRESSION.without_params()
    with pytest.raises(InputError, match="different indices"):
        offline.fit(unknown, SALES, DRIVERS.shift(1, "MS"))
    fit = offline.fit(unknown, SALES, DRIVERS, starts=1)
    with pytest.warns(sf.LabelWarning, match="by name"):
        swapped = sf.forecast(fit.model, fit.state, 8, DRIVERS[["heat", "price"]].shift(8, "MS"))
    assert (swapped.mean == fit.forecast(8, DRIVERS.to_numpy()).mean).all()


def test_a_fit_takes_times_of_any_kind():
    seconds = (MONTHS - MONTHS[0]).total_seconds()
    fits = [
        offline.fit(WALK.without_params(), SALES, times=times, starts=1).params
        for times in (seconds, MONTHS - MONTHS[0], list(MONTHS))
    ]
    assert fits[0] == fits[1] == fits[2]


def test_particles_go_on_from_a_dated_state():
    state = sf.update(LEVEL, SALES[:6]).state
    result = offline.tempered_particle_filter(LEVEL, [6, 5], 50, seed=0, state=state)
    assert list(result.to_frame().index) == list(MONTHS[6:])


def test_the_values_of_a_row_go_by_name():
    state = sf.update(PAIR, DRIVERS).state
    with pytest.warns(sf.LabelWarning, match="by name"):
        named = sf.update(PAIR, pd.Series({"heat": 1.0, "price": 2.0}), state)
    assert named.state == sf.update(PAIR, [2.0, 1.0], state).state


def test_forecasts_stay_dated_after_single_readings():
    state = sf.update(LEVEL, SALES[:5]).state
    for month in range(5, 8):
        result = sf.filter(LEVEL, SALES[month : month + 1], state)
        state = result.state
        assert list(result.to_frame().index) == [MONTHS[month]]
    assert list(sf.forecast(LEVEL, state, 1).to_frame().index) == [pd.Timestamp("2020-09-01")]


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2020-01", periods=10, freq="M")[::2],
        pd.period_range("2020-01", periods=5, freq="3M"),
        pd.Index([253, 254, 255, 256, 257]),
    ],
)
def test_forecasts_keep_the_step_of_the_index(index):
    seen = index[:3].astype("uint8") if index.dtype.kind == "i" else index[:3]
    state = sf.update(LEVEL, pd.Series(1.0, seen)).state
    assert list(sf.forecast(LEVEL, state, 2).to_frame().index) == list(index[3:])


def test_a_mean_may_be_a_column():
    model = sf.ssm(np.eye(2), np.eye(2), [1, 1], 1, [[1], [2]], np.eye(2))
    assert model.initial_state == sf.State([[1], [2]], np.eye(2)) == sf.State([1, 2], np.eye(2))


def test_an_infinite_variance_is_the_limit_of_a_large_one():
    def final(cov0):
        return sf.update(sf.ssm([[1, 1], [0, 1]], np.eye(2), [1, 0], 1, [0, 0], np.diag(cov0)), SALES).state

    np.testing.assert_allclose(final([np.inf, 1]).mean, final([1e9, 1]).mean, rtol=1e-6)
    with pytest.raises(InputError, match="driven by a diffuse state"):
        final([1, np.inf])


def test_any_two_models_can_be_compared():
    assert LEVEL not in [sf.from_function(lambda _: LEVEL, [1.0]), WALK.without_params().observed_at([1])]


def test_one_name_makes_one_parameter_unknown():
    assert LEVEL.without_params("obs_var").param_names == ["obs_var"]


class Forgetful:
    def step(self, period, mean, cov, y):
        return mean, cov


@pytest.mark.parametrize(
    "call",
    [
        lambda: sf.loglik(LEVEL, [1], tolerance=None),
        lambda: sf.filter(LEVEL, [1], keep=True),
        lambda: sf.forecast(LEVEL, None, 1).interval([0.8, 0.9]),
        lambda: sf.forecast(LEVEL, sf.State(0, 1), 1).distribution(1),
        lambda: sf.loglik(LEVEL, [1, 2], method=Forgetful),
        lambda: sf.loglik(LEVEL, [1, 2], method=Forgetful()),
        lambda: sf.from_function([1.0], [1.0]),
        lambda: sf.structural(12, exog=np.ones((5, 1))),
    ],
)
def test_a_wrong_argument_gets_one_line(call):
    with pytest.raises(InputError, match=r"\A.+\Z"):
        call()


@pytest.mark.parametrize("since", ["31 Mar 2026", "2026-03-31T02:00+02:00", "2026-03-31T00:00:00.000000000"])
def test_since_is_spelled_as_any_other_date(since):
    times = np.array(["2026-04-01", "2026-04-03"], "datetime64[D]")
    assert WALK.observed_at(times, since=since).state_cov.ravel().tolist() == [86400, 172800]
