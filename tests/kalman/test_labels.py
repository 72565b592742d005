"""Dates say which period a row is, and names which column is which, in every function that takes data."""

import subprocess
import sys
from collections import deque

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.statespace.structural import UnobservedComponents

import offline
import streamfilter as sf

pytestmark = pytest.mark.filterwarnings("ignore::streamfilter.LabelWarning")
quietly = pytest.mark.filterwarnings("error::streamfilter.LabelWarning")

PARAMS = [1.0, 0.3, 0.01]
TREND = sf.linear_trend().with_params(PARAMS)
PRICED = sf.local_level(exog=2).with_params([1.0, 0.1])
RANDOM = np.random.default_rng(0)
VALUES = np.arange(44) + RANDOM.normal(size=44).cumsum()
SKIPPED = [7, 18, 19, 33]
KEPT = np.setdiff1d(np.arange(40), SKIPPED)
GAPPY = np.where(np.isin(np.arange(40), SKIPPED), np.nan, VALUES[:40])
DAYS = pd.date_range("2025-03-10", periods=44, name="day")
X = pd.DataFrame(RANDOM.normal(size=(44, 2)), DAYS, ["price", "heat"])
Y = pd.Series(VALUES, DAYS, name="sales").iloc[KEPT]
MONTHS = pd.date_range("2021-04-01", periods=44, freq="MS")

INDICES = {
    "days": DAYS,
    "business days": pd.bdate_range("2025-03-10", periods=44),
    "weeks": pd.date_range("2025-03-10", periods=44, freq="W-MON"),
    "local days": pd.date_range("2025-03-10", periods=44, tz="Europe/Berlin"),
    "local hours": pd.date_range("2025-10-25 12:00", periods=44, freq="h", tz="Europe/Berlin"),
    "milliseconds": pd.date_range("2025-03-10", periods=44, freq="250ms"),
    "month ends": pd.date_range("1950-04-30", periods=44, freq="ME"),
    "the 15th": MONTHS + pd.Timedelta(days=14),
    "the 28th": pd.date_range("2021-02-01", periods=44, freq="MS") + pd.Timedelta(days=27),
    "twice a month": pd.date_range("2025-01-01", periods=44, freq="SMS"),
    "days of a dateutil zone": pd.date_range("2025-03-10", periods=44, tz="dateutil/Europe/Berlin"),
    "quarters": pd.period_range("2001Q1", periods=44, freq="Q"),
    "years": pd.Index(range(1950, 1994), name="year"),
    "durations": pd.to_timedelta(np.arange(44) * 5, unit="min"),
}


def judge(y):
    return UnobservedComponents(y, "lltrend", use_exact_diffuse=True).smooth(PARAMS)


RIGHT = judge(GAPPY)


def polars_table(table):
    table = pd.DataFrame(table)
    return pl.DataFrame({"day": table.index.date.tolist()} | {name: table[name].tolist() for name in table})


@pytest.mark.parametrize("index", INDICES.values(), ids=INDICES)
@pytest.mark.parametrize("order", [1, -1])
def test_skipped_dates_are_gaps_in_either_order(index, order):
    y = pd.Series(VALUES, index).iloc[KEPT[::order]]
    with pytest.warns(sf.LabelWarning, match="skip 4 period.*Plain arrays.*by position") as caught:
        result = sf.filter(TREND, y)
    assert caught[0].filename == __file__
    assert_allclose(result.filtered.mean[:, 0], RIGHT.filtered_state[0, KEPT[::order]])
    assert result.to_frame().index.equals(y.index)
    ahead = sf.forecast(TREND, result.state, 4).to_frame()
    assert_allclose(ahead["mean"], RIGHT.forecast(4))
    assert list(ahead.index) == list(index[40:])


@pytest.mark.parametrize("index", INDICES.values(), ids=INDICES)
def test_pieces_that_overlap_or_skip_equal_the_whole(index):
    y, state = pd.Series(VALUES, index), None
    for rows in (range(7), range(4, 7), range(8, 15), range(12, 18), [20], [20], KEPT[KEPT > 20]):
        step = sf.update(TREND, y.iloc[list(rows)], state)
        state = step.state
        assert len(step.loglik) == len(rows)
    assert state == sf.update(TREND, GAPPY).state


@quietly
@pytest.mark.parametrize(
    "index",
    [
        *INDICES.values(),
        pd.date_range("2025-01-01", periods=44, freq="bh"),
        pd.bdate_range("2025-03-10", periods=44, freq="C", holidays=["2025-03-20", "2025-05-08"]),
    ],
)
def test_regular_dates_change_nothing(index):
    y = pd.Series(VALUES, index)
    state = sf.update(TREND, y.iloc[:36]).state
    for row in range(36, 40):
        state = sf.update(TREND, y.iloc[[row]], state).state
    assert state == sf.update(TREND, VALUES[:40]).state
    assert list(sf.forecast(TREND, state, 4).to_frame().index) == list(index[40:])


@quietly
def test_row_numbers_are_no_dates():
    y = pd.Series(VALUES).iloc[KEPT[::-1]]
    state = sf.update(TREND, y).state
    assert sf.update(TREND, y, state).state == sf.update(TREND, np.tile(y, 2)).state


@pytest.mark.parametrize(
    "y",
    [
        Y.set_axis(Y.index.strftime("%Y-%m-%d")),
        Y.set_axis(Y.index.date),
        Y.set_axis(Y.index + pd.to_timedelta(RANDOM.integers(0, 900, len(Y)), unit="s")),
        Y.sample(frac=1, random_state=0),
        pd.concat([Y[:30], Y[5:]]),
        polars_table(Y[::-1]),
    ],
    ids=["text", "date objects", "jitter", "shuffled", "repeated", "polars"],
)
def test_dates_of_any_spelling(y):
    assert sf.loglik(TREND, y) == pytest.approx(RIGHT.llf)
    assert len(sf.filter(TREND, y).to_frame()) == len(y)


def test_a_gap_that_shows_only_later_is_reported():
    state = sf.update(TREND, Y.iloc[[0, 2]]).state
    with pytest.warns(sf.LabelWarning, match="too late"):
        sf.update(TREND, Y[3:7], state)


def test_a_gap_that_is_given_and_dated_counts_once():
    state = sf.update(TREND, Y[:17]).state
    assert_allclose(sf.update(TREND, Y[17:], state, gap=2).state.mean, RIGHT.filtered_state[:, -1])


def test_rows_that_the_state_has_seen_have_no_result():
    with pytest.warns(sf.LabelWarning, match="3 row.*state has seen"):
        result = sf.filter(TREND, Y[27:], sf.update(TREND, Y[:30]).state)
    assert np.isnan(result.filtered.mean[:3]).all()
    assert_allclose(result.loglik, [0, 0, 0, *RIGHT.llf_obs[KEPT[30:]]])
    assert len(offline.smooth(TREND, Y[:3], result.state).mean) == 3


@pytest.mark.parametrize(
    "index",
    [
        DAYS[:18].repeat(2),
        DAYS[:35].insert(3, pd.NaT),
        DAYS[0] + pd.to_timedelta(np.random.default_rng(1).exponential(1e3, 36).cumsum(), unit="s"),
    ],
)
def test_dates_that_place_nothing_go_by_position_with_a_warning(index):
    with pytest.warns(sf.LabelWarning, match="next period"):
        assert sf.loglik(TREND, Y.set_axis(index)) == sf.loglik(TREND, Y.to_numpy())


@quietly
def test_readings_with_their_own_times_keep_them():
    walk = sf.local_level(continuous=True).with_params([1.0, 1e-5])
    timed = walk.observed_at(Y.index)
    assert sf.loglik(timed, Y) == sf.loglik(timed, Y.to_numpy())
    assert offline.fit(walk, Y, times=Y.index).loglik == pytest.approx(sf.loglik(timed, Y))


@pytest.mark.parametrize("y", [Y[::-1], polars_table(Y[::-1])], ids=["pandas", "polars"])
def test_smoothers_give_a_row_for_each_row(y):
    right, dates = RIGHT.smoothed_state[0, KEPT[:1:-1]], list(Y.index[:1:-1])
    smoothed = offline.smooth(TREND, y, presample=2).to_frame()
    drawn = offline.sample_states(TREND, y, presample=2, draw=False).to_frame()
    assert_allclose(smoothed["level"], right)
    assert_allclose(drawn["draw0"], right)
    residuals = offline.diagnostics(TREND, y, presample=2).to_frame()
    assert_allclose(residuals["sales"], RIGHT.standardized_forecasts_error[0, KEPT[:1:-1]])
    assert list(smoothed.index) == list(drawn.index) == list(residuals.index) == dates


@pytest.mark.parametrize("wrap", [pd.DataFrame, polars_table], ids=["pandas", "polars"])
def test_estimators_see_the_gaps(wrap):
    y, unknown = wrap(Y[::-1]), sf.local_level()
    right = offline.fit(unknown, GAPPY).params
    assert offline.fit(unknown, y).params == right
    assert offline.fit_many(unknown, y, workers=1)["sales"].params == right
    assert offline.fit_pooled(unknown, y, workers=1).params == pytest.approx(right)
    assert offline.held_out_loglik(TREND, y, 5) == pytest.approx(RIGHT.llf_obs[-5:].mean())
    assert_allclose(offline.backtest(TREND, y, holdout=5).mean.ravel(), RIGHT.forecasts[0, -5:])
    scores = [offline.choose_model(each, candidates={"a": unknown}).scores for each in (y, GAPPY)]
    assert scores[0] == scores[1]


def test_a_readings_own_noise_moves_with_it():
    noise = np.linspace(1, 3, 40)
    found = offline.fit(sf.local_level(), Y[::-1], obs_var=noise[KEPT[::-1]])
    assert found.params == pytest.approx(offline.fit(sf.local_level(), GAPPY, obs_var=noise).params)


def test_particles_follow_the_dates():
    def run(y, state):
        return offline.tempered_particle_filter(TREND, y, 50, seed=0, state=state)

    start = sf.State([0, 1], np.eye(2))
    rest = run(Y[:4:-1], run(Y[:7], start).state)
    assert_array_equal(rest.loglik, [*run(GAPPY, start).loglik[KEPT[:6:-1]], 0, 0])
    assert rest.to_frame().index.equals(Y.index[:4:-1])


def test_a_report_shows_every_period(tmp_path):
    subject = offline.Subject("a", PRICED, Y[::-1], X)
    assert_array_equal(subject.values[:, 0], GAPPY)
    assert_array_equal(subject.inputs, X[:40])
    offline.write_report(tmp_path / "a.html", subject)
    assert "Effect of heat" in (tmp_path / "a.html").read_text()


@pytest.mark.parametrize(
    "future",
    [
        X,
        X[40:][::-1],
        X[40:][["heat", "price"]].assign(note="text"),
        polars_table(X[["heat", "price"]]),
        {"heat": X.heat[40:].tolist(), "price": X.price[40:].tolist()},
    ],
)
def test_regressors_go_by_name_and_date(future):
    right = UnobservedComponents(
        GAPPY, "llevel", exog=X[:40].to_numpy(), mle_regression=False, use_exact_diffuse=True
    )
    level, *effects = right.filter([1.0, 0.1]).filtered_state[:, -1]
    state = sf.update(PRICED, Y, exog=X[::-1]).state
    assert_allclose(sf.forecast(PRICED, state, 4, future).mean[:, 0], level + X[40:] @ effects)
    paths = [offline.simulate(PRICED, state, 4, 2, each, seed=0) for each in (future, X[40:].to_numpy())]
    assert_array_equal(*paths)
    assert list(offline.scenario_table(paths[0], state).index) == list(DAYS[40:])


def test_regressors_that_do_not_fit_are_noticed():
    state = sf.update(PRICED, Y, exog=X).state
    with pytest.raises(sf.InputError, match=r"it needs.*price"):
        sf.forecast(PRICED, state, 4, X[40:].rename(columns={"price": "wind"}))
    with pytest.warns(sf.LabelWarning, match="taken for"):
        sf.forecast(PRICED, state, 4, X[40:].add_suffix("_plan"))
    with pytest.raises(sf.InputError, match="lacks dates"):
        sf.forecast(PRICED, state, 5, X)
    with pytest.warns(sf.LabelWarning, match="not dated as"):
        sf.forecast(PRICED, state, 3, X[41:])


def test_single_rows_of_a_table_go_by_name_and_date():
    state = sf.update(PRICED, Y[:20], exog=X).state
    for day in Y.index[20:]:
        state = sf.update(PRICED, Y[[day]], state, X.loc[day, ["heat", "price"]]).state
    assert state == sf.update(PRICED, GAPPY, exog=X[:40].to_numpy()).state


def test_a_fitted_or_loaded_model_knows_its_regressors(tmp_path):
    unknown, swapped = sf.local_level(fixed_exog=2), X[["heat", "price"]]
    found = offline.fit(unknown, Y, X)
    assert sf.loglik(found.model, Y, exog=swapped) == pytest.approx(found.loglik)
    both = offline.fit_pooled(unknown, {"a": offline.Series(Y, X), "b": offline.Series(Y, swapped)})
    assert both.loglik == pytest.approx(2 * found.loglik)
    params = "\n".join(f'"{name}" = {value}' for name, value in found.params.items())
    spec = f'kind = "local_level"\nfixed_exog = 2\ncolumns.exog = ["price", "heat"]\n[params]\n{params}'
    (tmp_path / "a.toml").write_text(spec)
    assert sf.loglik(sf.load(tmp_path / "a.toml"), Y, exog=swapped) == pytest.approx(found.loglik)


MASKED = np.ma.masked_equal([[1, 2], [-9, 4], [5, 6]], -9)
WITH_NA = [[1, 2], [pd.NA, 4], [5, 6]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "y",
    [
        list(MASKED),
        deque(MASKED),
        [list(row) for row in MASKED],
        MASKED.astype(object),
        WITH_NA,
        np.array(WITH_NA),
        pd.DataFrame(WITH_NA),
        pd.DataFrame(WITH_NA, dtype="Int64"),
        [pd.array(row) for row in WITH_NA],
        pl.DataFrame({"a": [1, None, 5], "b": [2.0, 4.0, 6.0]}),
    ],
)
def test_missing_values_in_any_container(y):
    pair = sf.local_level(2).with_params({"obs_var": np.eye(2), "level_var": np.eye(2)})
    assert sf.update(pair, y).state == sf.update(pair, [[1, 2], [np.nan, 4], [5, 6]]).state


def test_polars_dates_are_no_readings():
    with pytest.raises(sf.InputError, match="real numbers"):
        sf.loglik(TREND, polars_table(Y)["day"])


def test_polars_needs_no_pandas():
    script = """
import sys
sys.modules["pandas"] = None
from datetime import date
import polars as pl, streamfilter as sf
model = sf.local_level().with_params([1.0, 1.0])
y = pl.DataFrame({"t": [date(2025, month, 15) for month in (5, 3, 2, 1)], "y": [1.0, 2, 3, 4]})
assert sf.loglik(model, y) == sf.loglik(model, [4, 3, 2, None, 1])
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


@pytest.mark.parametrize(
    "y",
    [
        Y.reset_index(),
        Y.set_axis(Y.index.strftime("%Y-%m-%d")).reset_index(),
        Y.set_axis(Y.index.strftime("%d.%m.%Y")),
        Y.set_axis(Y.index.strftime("%m/%d/%Y")),
        pd.concat({"north": Y}),
        {"sales": Y},
        Y.set_axis(pd.Index(1950.0 + KEPT, name="year")),
        polars_table(Y).cast({"day": pl.String}),
    ],
    ids=["column", "text column", "day first", "month first", "group", "dict", "float years", "polars text"],
)
def test_dates_in_any_place(y):
    with pytest.warns(sf.LabelWarning, match="skip 4"):
        result = sf.filter(TREND, y)
    assert result.loglik.sum() == pytest.approx(RIGHT.llf)
    assert len(result.to_frame()) == len(Y)
    assert_allclose(sf.forecast(TREND, result.state, 4).to_frame()["mean"], RIGHT.forecast(4))


def test_a_day_that_could_be_a_month_is_not_guessed():
    y = pd.Series([1.0, 2.0, 4.0], ["01/02/2025", "01/03/2025", "01/05/2025"])
    with pytest.warns(sf.LabelWarning, match="no clear date"):
        assert sf.loglik(TREND, y) == sf.loglik(TREND, y.to_numpy())


@pytest.mark.parametrize(
    "wrap",
    [
        lambda table: table.to_dict("records"),
        lambda table: table.to_records(index=False),
        lambda table: [row for _, row in table.iterrows()],
        lambda table: {name: column[::-1] for name, column in table.items()},
        lambda table: pa.Table.from_pandas(table, preserve_index=False),
    ],
    ids=["dicts", "records", "rows", "columns", "arrow"],
)
def test_names_in_any_container(wrap):
    state = sf.update(PRICED, Y, exog=X).state
    found = sf.forecast(PRICED, state, 4, wrap(X[40:][["heat", "price"]]))
    assert_array_equal(found.mean, sf.forecast(PRICED, state, 4, X[40:].to_numpy()).mean)


def test_a_fitted_regressor_is_never_taken_for_another():
    model = offline.fit(sf.local_level(fixed_exog=2), Y, X).model
    with pytest.raises(sf.InputError, match=r"it needs.*price"):
        sf.filter(model, Y, exog=X.set_axis(["heat", "wind"], axis=1))
