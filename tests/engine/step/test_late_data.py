import numpy as np
import pytest
from numpy.testing import assert_array_equal

import streamfilter as sf
from streamfilter.engine import Options, decode_history
from streamfilter.model.clock.clock import Clock
from streamfilter.model.document import Columns, Document
from tests.engine.streams import (
    SEASONAL,
    TREND,
    codes,
    decoded,
    end_of,
    engine_for,
    field,
    packed,
    readings,
    restarted,
    results,
    send,
    walk,
)

Y = walk(60)
SENSORS = sf.Model(design=[[1], [1]], transition=[[1]], state_cov=[[0.1]], obs_cov=[[1, 0.2], [0.2, 2]])
REGRESSION = sf.local_level(exog=1).with_params({"obs_var": 1.0, "level_var": 0.1})


def final(rows):
    """The last revision of each period, in order of time, with nothing that tells how it came about."""
    latest = {row["t"]: row | {"revision": 0, "version": ""} for row in rows}
    return [latest[t] for t in sorted(latest)]


def delayed(messages, most, seed):
    delays = np.random.default_rng(seed).uniform(0, most, len(messages))
    return [messages[i] for i in np.argsort(np.arange(len(messages)) + delays)]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (SEASONAL, {"outlier_threshold": 0.05}),
        (REGRESSION, {"columns": Columns(exog=("x",)), "transform": "log"}),
        (sf.Regimes([(0, TREND), (7, TREND.with_params({"obs_var": 9.0}))]), {}),
        (
            sf.linear_trend(continuous=True).with_params([1.0, 0.1, 0.01]),
            {"clock": Clock("continuous", origin=0)},
        ),
    ],
)
def test_the_last_revision_of_every_period_equals_the_run_in_order(model, settings, seed):
    extras = [{"x": t % 3, "future": {"x": [1, t]}, "obs_var": 2 if t % 4 else None} for t in range(60)]
    messages = [message | extra for message, extra in zip(readings(Y), extras, strict=True)]
    engine, store, rows = engine_for(model, Options(horizon=2), lateness=5, **settings), {}, []
    shuffled = delayed(messages, 5, seed)
    for start in range(0, 60, 7):
        rows += results(engine, shuffled[start : start + 7])
        engine = restarted(engine, store)
    assert final(rows) == final(results(engine_for(model, Options(horizon=2), **settings), messages))
    assert len(rows) > 60
    for t in range(60):
        revisions = [row["revision"] for row in rows if row["t"] == t]
        assert revisions == list(range(len(revisions)))


def test_a_late_value_fills_its_gap_and_revises_what_follows():
    messages = readings(Y[:6])
    outcome = send(engine_for(lateness=3), [*messages[:3], *messages[4:], messages[3]])
    emitted = [(row["t"], row["gap"], row["revision"]) for row in decoded(outcome)]
    assert emitted[3:] == [(4, 1, 0), (5, 0, 0), (3, 0, 0), (4, 0, 1), (5, 0, 1)]
    assert outcome.sources == [0, 1, 2, 3, 4, 5, 5, 5]


def test_a_correction_replaces_the_value():
    engine, y = engine_for(lateness=3), Y[:10].copy()
    results(engine, readings(y))
    y[8] = 40.0
    rows = results(engine, [{"t": 8, "y": 40.0}])
    assert [(row["t"], row["revision"]) for row in rows] == [(8, 1), (9, 1)]
    assert_array_equal(field(rows, "state"), sf.filter(TREND, y).filtered.mean[8:])


def test_repeats_are_duplicates_and_what_is_older_than_the_window_is_late():
    engine, messages = engine_for(lateness=3), readings(Y[:10])
    results(engine, messages)
    engine.changes()
    outcome = send(engine, [messages[9], messages[7], {"t": 8, "y": None}, messages[6], {"t": 6, "y": 1}])
    assert codes(outcome) == ["duplicate"] * 3 + ["late"] * 2
    assert engine.changes() == ([], [])


@pytest.mark.parametrize("noise", [(None, None), (3.0, None), (None, 3.0), (3.0, 5.0)])
def test_sensors_that_report_apart_make_up_one_period(noise):
    columns, y = Columns(values=("north", "south")), walk(20).reshape(10, 2).tolist()
    parts = [
        {"t": t, name: y[t][i], "obs_var": noise[i]}
        for t in range(10)
        for i, name in enumerate(columns.values)
    ]
    whole = [{"t": t, "north": north, "south": south, "obs_var": noise} for t, (north, south) in enumerate(y)]
    engine = engine_for(SENSORS, columns=columns, lateness=3)
    assert final(results(engine, delayed(parts, 4, seed=1))) == final(
        results(engine_for(SENSORS, columns=columns), whole)
    )
    assert codes(send(engine, parts[-4:])) == ["duplicate"] * 4


def test_lateness_can_be_turned_on_and_off_under_a_live_series():
    engine, messages = engine_for(), readings(Y[:12])
    rows = results(engine, messages[:5])
    short = len(engine.changes()[1][0])
    engine.catalog.put(Document(TREND, lateness=4))
    assert codes(send(engine, [{"t": 3, "y": 1}])) == ["late"]
    rows += results(engine, [messages[6], messages[5]])
    engine.catalog.put(Document(TREND))
    rows += results(engine, messages[7:])
    assert final(rows) == final(results(engine_for(), messages))
    assert len(engine.changes()[1][0]) == short


def test_a_window_opens_under_another_horizon_and_method():
    messages = [
        message | {"x1": t % 3, "future": {"x1": [1, 2, 3]}} for t, message in enumerate(readings(Y[:8]))
    ]
    engine = engine_for(REGRESSION, Options(horizon=2), lateness=3)
    results(engine, messages[:6] + messages[7:])
    rows = results(restarted(engine, {}, Options(horizon=3, method="square_root")), messages[6:7])
    expected = field(results(engine_for(REGRESSION, Options(horizon=3)), messages)[6:], "forecast")
    expected[1, 2] = np.nan
    np.testing.assert_allclose(field(rows, "forecast"), expected, rtol=1e-12)


@pytest.mark.parametrize("lateness", [0, 3])
@pytest.mark.parametrize("continuous", [False, True])
def test_a_refit_sees_the_series_that_the_engine_saw(continuous, lateness):
    model = sf.local_level(continuous=continuous).with_params([1.0, 0.1])
    clock = Clock("continuous", origin=0) if continuous else Clock()
    document = Document(model, clock=clock, transform="log", lateness=lateness, max_gap=100)
    messages = delayed(readings(Y), 6, seed=2)
    messages[20:20] = [
        b"{",
        {"t": 10**6, "y": 1},
        {"t": 30, "y": -1},
        {"t": 31, "y": 1e200},
        messages[19] | {"y": 9},
    ]
    messages[5]["obs_var"] = 4.0
    messages[23]["y"] = "high"
    engine = engine_for()
    engine.catalog.put(document)
    rows = final(decoded(send(engine, messages)))
    history = decode_history(document, packed(messages))
    assert np.flatnonzero(~history.usable).tolist() == [20, 22, 23]
    series = history.in_order()
    assert [clock.label(tick) for tick in series.ticks] == [row["t"] for row in rows]
    noise = np.nan_to_num(history.obs_var[:, 0] if series.obs_var is None else series.obs_var[:, 0], nan=1.0)
    again = [
        {"t": row["t"], "y": y[0], "obs_var": h}
        for row, y, h in zip(rows, series.y.tolist(), noise, strict=False)
    ]
    assert (
        field(results(engine_for(model, clock=clock), again), "state").tolist()
        == field(rows, "state").tolist()
    )


def test_a_history_without_times_counts_from_zero_for_each_series():
    history = decode_history(Document(TREND), packed([{"y": y} for y in range(6)]))
    odd = history.in_order([1, 3, 5])
    assert (odd.ticks.tolist(), odd.y.tolist()) == ([0, 1, 2], [[1], [3], [5]])
    assert len(history.in_order([]).ticks) == len(decode_history(Document(TREND), []).ticks) == 0


def test_a_period_keeps_its_time_when_a_second_sensor_stamps_it_differently():
    engine = engine_for(SENSORS, lateness=2, clock=Clock("1min"))
    first, second = "2026-03-01T08:00:01Z", "2026-03-01T08:00:03Z"
    rows = results(engine, [{"t": first, "y": [1, None]}, {"t": second, "y": [None, 2]}])
    assert [(row["t"], row["revision"]) for row in rows] == [(first, 0), (first, 1)]


def test_a_period_of_the_fitted_history_is_late_and_more_lateness_is_not_offered():
    engine = engine_for(lateness=5, end=end_of(TREND, Y[:10]))
    (rejection,) = send(engine, [{"t": 10, "y": 50}, {"t": 9, "y": 50}]).rejections
    assert rejection.code == "late"
    assert "up to 9 are closed" in rejection.message
