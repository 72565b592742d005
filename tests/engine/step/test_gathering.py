"""`combine` and `counter` in the engine, judged by pandas."""

import json
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamfilter as sf
from streamfilter.engine import Catalog, Engine, decode_history, describe_state
from streamfilter.errors import InputError
from streamfilter.model.clock import Clock
from streamfilter.model.document import Columns, Document
from tests.engine.streams import LEVEL, TREND, codes, decoded, engine_for, field, restarted, results, send

HOW = ["mean", "sum", "min", "max", "last", "count"]
MINUTES = Clock("1min")
T0 = 1_767_225_600  # 2026-01-01


def events(count=400, seed=0):
    """Uneven readings, with empty minutes and an empty half hour."""
    rng = np.random.default_rng(seed)
    steps = rng.choice([1, 7, 20, 200], count, p=[0.3, 0.4, 0.27, 0.03])
    steps[count // 2] = 1800
    return pd.Series(rng.gamma(3, 2, count), T0 + steps.cumsum())


def messages(series):
    return [{"t": t, "y": None if np.isnan(y) else y} for t, y in series.items()]


def resampled(series, how, rule="1min"):
    found = series.set_axis(pd.to_datetime(series.index, unit="s")).resample(rule).agg(how).dropna()
    return found.set_axis(found.index.as_unit("s").astype(np.int64)).astype(float)


def to_the_end(engine, rows):
    return results(engine, rows) + decoded(engine.flush())


def values(rows):
    return {row["t"]: row["value"][0] for row in rows}


def pairs(*readings):
    return [{"t": t, "y": y} for t, y in readings]


@pytest.mark.parametrize("transform", [None, "log1p"])
@pytest.mark.parametrize("how", HOW)
def test_results_are_those_of_the_resampled_series(how, transform):
    series, settings = events(), {"clock": MINUTES, "transform": transform, "adaptive": True}
    # Within each minute, the readings come in any order.
    shuffled = series.sample(frac=1, random_state=0).sort_index(key=lambda t: t // 60, kind="stable")
    found = to_the_end(engine_for(combine=how, **settings), messages(shuffled))
    wanted = results(engine_for(**settings), messages(resampled(series, how)))
    for name in ("t", "gap"):
        assert_array_equal(field(found, name), field(wanted, name))
    for name in ("value", "estimate", "forecast_upper"):
        assert_allclose(field(found, name), field(wanted, name), rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize(
    ("period", "rule", "zone"),
    [
        ("1h", "1h", "Asia/Kolkata"),
        ("1d", "1D", "Europe/Berlin"),
        ("1w", "W-MON", "America/New_York"),
        ("1mo", "MS", "Europe/Berlin"),
        ("1q", "QS", "UTC"),
        ("1b", "B", "UTC"),
    ],
)
def test_a_reading_belongs_to_the_period_that_it_falls_within(period, rule, zone):
    times = pd.date_range("2026-03-20", periods=900, freq="17min" if period == "1h" else "409min", tz=zone)
    series = pd.Series(np.arange(900.0), times)
    series = series[times.day_of_week < 5] if period == "1b" else series
    engine = engine_for(combine="mean", clock=Clock(period, zone))
    found = to_the_end(engine, [{"t": t.isoformat(), "y": y} for t, y in series.items()])
    wanted = series.resample(rule, closed="left", label="left").mean()
    assert_allclose(field(found, "value")[:, 0], wanted)
    labels = [pd.Timestamp(row["t"]) for row in found]
    assert [t if t.tz else t.tz_localize(zone) for t in labels] == list(wanted.index)


@pytest.mark.parametrize(("period", "each"), [("1h", 6), ("30min", 3)])
def test_local_times_pass_a_repeated_hour_twice(period, each):
    times = pd.date_range("2026-10-25", periods=36, freq="10min", tz="Europe/Berlin").tz_localize(None)
    engine = engine_for(combine="count", clock=Clock(period, "Europe/Berlin"))
    found = to_the_end(engine, [{"t": t.isoformat(), "y": 1} for t in times])
    assert [row["value"][0] for row in found] == [each] * (36 // each)


def test_a_result_comes_with_the_first_reading_of_a_later_period():
    engine = engine_for(combine="sum", clock=MINUTES)
    outcome = send(engine, pairs((0, 1), (59, 2), (60, 4), (30, 8), (61, None), (200, 1)))
    assert (outcome.sources, codes(outcome), outcome.combined) == ([2, 5, 5], ["late"], 3)
    assert values(decoded(outcome)) == {0: 3, 60: 4, 120: 0}
    assert (engine.open_periods(), values(decoded(engine.flush())), engine.open_periods()) == (1, {180: 1}, 0)
    assert codes(send(engine, pairs((201, 1)))) == ["late"]


def test_each_result_has_its_own_series_when_there_are_as_many_as_messages():
    engine = engine_for(combine="sum")
    engine.process([b"a"], pairs((0, 1)))
    assert engine.process([b"a", b"b"], pairs((2, 1), (0, 1))).keys == [b"a", b"a"]


def test_records_without_a_time_are_placed_by_their_timestamps():
    engine = engine_for(combine="last", clock=MINUTES)
    found = results(engine, [{"y": 1}, {"y": 2}, {"y": 3}], timestamps=[59_000, 40_000, 60_000])
    assert values(found) == {"1970-01-01T00:00:00Z": 1}
    assert "needs each reading's time" in send(engine_for(combine="last"), [{"y": 1}]).rejections[0].message


def test_nulls_alone_make_a_period_missing_and_a_long_silence_is_a_gap():
    found = to_the_end(engine_for(combine="sum"), pairs((0, 1), (1, None), (2, 2), (2, None), (1004, 3)))
    assert [(row["t"], row["value"][0], row["gap"]) for row in found] == [
        (0, 1, 0),
        (1, None, 0),
        (2, 2, 0),
        (1004, 3, 1001),
    ]


def test_values_are_combined_each_alone_and_regressors_are_averaged():
    model = sf.local_level(2, exog=1)
    model = model.with_params({n: 1.0 if "var" in n else 0.0 for n in model.param_names})
    columns = Columns(values=("a", "b"), exog=("x",))
    rows = [
        {"t": 0, "a": 1, "x": 1},
        {"t": 0, "a": 3, "b": 5, "x": 2, "future": {"x": [7]}},
        {"t": 1, "b": 2, "x": 4},
        {"t": 2, "a": 1, "b": 1, "x": 0},
        {"t": 2, "a": 1, "b": 1, "x": 1, "future": {"x": [7]}},
    ]
    plain = [
        {"t": 0, "a": 2, "b": 5, "x": 1.5, "future": {"x": [7]}},
        rows[2],
        {"t": 2, "a": 1, "b": 1, "x": 0.5, "future": {"x": [7]}},
    ]
    found = to_the_end(engine_for(model, columns=columns, combine="mean"), rows)
    wanted = results(engine_for(model, columns=columns), plain)
    assert [row | {"version": 0} for row in found] == [row | {"version": 0} for row in wanted]
    assert None not in found[-1]["forecast"][0]


@pytest.mark.parametrize("how", HOW)
def test_under_lateness_the_last_revisions_are_those_of_the_readings_in_order(how):
    series = events(seed=1)
    delays = np.random.default_rng(1).integers(0, 240, len(series))
    late = series.iloc[np.argsort(series.index + delays)]
    engine = engine_for(combine=how, clock=MINUTES, lateness=5)
    found = {row["t"]: row for row in to_the_end(engine, messages(late))}
    assert any(row["revision"] for row in found.values())
    wanted = results(engine_for(clock=MINUTES), messages(resampled(series, how)))
    assert sorted(found) == [row["t"] for row in wanted]
    assert_allclose(field([found[t] for t in sorted(found)], "estimate"), field(wanted, "estimate"))


def test_a_longer_lateness_does_not_reopen_a_period_whose_readings_are_gone():
    engine = engine_for(combine="sum", lateness=1)
    results(engine, pairs((0, 5), (1, 5), (2, 5), (3, 5)))
    engine.catalog.put(Document(TREND, combine="sum", lateness=9))
    outcome = send(engine, pairs((1, 1), (2, 1)))
    assert (codes(outcome), values(decoded(outcome))) == (["late"], {2: 6})


def totals(count=200, seed=0):
    rng = np.random.default_rng(seed)
    return pd.Series(rng.poisson(50, count).cumsum(), rng.choice([1, 1, 1, 4], count).cumsum())


def test_a_counter_gives_its_increase_per_period():
    series = totals()
    found = results(engine_for(counter=True), messages(series))
    assert_allclose(field(found, "value")[:, 0], series.diff() / series.index.diff())
    assert [row["status"] for row in found[:2]] == ["missing", "warming"]


def test_a_counter_takes_resets_and_nulls_and_is_unmoved_by_resent_readings():
    rows = pairs((0, 10), (1, 15), (1, 15), (0, 10), (2, 3), (3, None), (4, 11), (5, -1), (6, 11))
    outcome = send(engine_for(counter=True), rows)
    assert values(decoded(outcome)) == {0: None, 1: 5, 2: 3, 3: None, 4: 4, 6: 0}
    assert codes(outcome) == ["duplicate", "late", "invalid_value"]
    assert field(results(engine_for(counter=True), [{"y": 1}, {"y": 4}]), "value")[1, 0] == 3


def test_in_continuous_time_a_counter_gives_its_increase_per_second():
    found = results(engine_for(counter=True, clock=Clock("continuous")), pairs((0, 0), (0.5, 4), (10.5, 9)))
    assert [row["value"][0] for row in found] == [None, 8, 0.5]


@pytest.mark.parametrize("spell", [int, str])
def test_totals_beyond_the_digits_of_a_float_stay_exact(spell):
    engine, found = engine_for(counter=True), []
    for step in (0, 1, 4, 9):
        found += results(engine, [{"y": spell(2**64 - 100 + step)}])
        engine = restarted(engine, {})
    assert [row["value"][0] for row in found] == [None, 1, 3, 5]
    steps = engine_for(counter=True).step([b"a"] * 3, 2**62 + np.array([0, 1, 4]))
    assert steps["value"][1:, 0].tolist() == [1, 3]


@pytest.mark.parametrize("how", ["sum", "last"])
def test_a_combined_counter_gives_the_increase_over_each_period(how):
    increases = events().round()
    series = increases.cumsum()
    last = resampled(series, "last")
    series.iloc[100:] -= series.iloc[99]  # a reset
    rows = messages(series)
    rows[300:300] = [rows[299] | {"t": rows[299]["t"] // 60 * 60, "y": rows[299]["y"] - 1}]  # out of order
    found = to_the_end(engine_for(counter=True, combine=how, clock=MINUTES), rows)
    assert_allclose(field(found, "value")[:, 0], last.diff() / (last.index.diff() / 60))


@pytest.mark.parametrize("ahead", [500, 50_000, 5_000_000])
@pytest.mark.parametrize(
    "settings", [{"combine": "sum"}, {"counter": True}, {"counter": True, "combine": "sum"}]
)
def test_a_series_mends_a_wrong_stamp_and_makes_up_no_value(settings, ahead):
    each = 2 if "combine" in settings else 1
    rows = [{"t": n // each, "y": 3 * n if "counter" in settings else 3} for n in range(40 * each)]
    rows.insert(20 * each, rows[20 * each] | {"t": 20 + ahead})
    found = values(decoded(send(engine_for(**settings), rows)))
    found.pop(20 + ahead, None)
    assert set(found.values()) <= {None, 3 * each}
    assert all(found[t] == 3 * each for t in range(24, 39))


SETTINGS = [
    {"combine": "mean", "adaptive": True},
    {"combine": "sum", "transform": "log1p"},
    {"combine": "last", "lateness": 3},
    {"combine": "count", "lateness": 2, "max_gap": 30},
    {"counter": True, "max_gap": 30},
    {"counter": True, "combine": "sum"},
]


def rough_stream(seed, count=300):
    rng = np.random.default_rng(seed)
    times = T0 + 9 * np.arange(count) + rng.choice([0, -70, 900, 90_000], count, p=[0.85, 0.12, 0.02, 0.01])
    y = [None if rng.random() < 0.05 else float(n % 170) + rng.random() for n in range(count)]
    return [b"%d" % key for key in rng.integers(3, size=count)], pairs(*zip(times.tolist(), y, strict=True))


@pytest.mark.parametrize("settings", SETTINGS)
def test_batches_and_restarts_change_no_bit(settings):
    (keys, rows), stamps = rough_stream(0), np.random.default_rng(0).integers(10**6, size=300)
    whole, engine = (engine_for(clock=MINUTES, **settings) for _ in range(2))
    wanted, store, found, refused = whole.process(keys, rows, stamps), {}, [], []
    cuts = [0, 1, 2, 3, *range(5, 300, 7), 300]
    for first, stop in pairwise(cuts):
        outcome = engine.process(keys[first:stop], rows[first:stop], stamps[first:stop])
        found += outcome.values
        refused += [each._replace(index=each.index + first) for each in outcome.rejections]
        engine = restarted(engine, store)
    assert (found, refused) == (wanted.values, wanted.rejections)
    assert store == dict(zip(*whole.changes(), strict=True))
    assert len({*wanted.sources, *(each.index for each in refused)}) + wanted.combined == 300
    assert engine.flush().values == whole.flush().values


@pytest.mark.parametrize("settings", SETTINGS)
def test_stored_messages_give_the_values_that_the_engine_filtered(settings):
    rows = messages(events().cumsum())
    rows[50], rows[55] = rows[55], rows[50]
    document = Document(TREND, clock=MINUTES, **settings | {"transform": None, "max_gap": None})
    live = values(decoded(send(Engine(Catalog([document])), rows)))
    history = decode_history(document, rows).in_order()
    assert_array_equal(history.y[:, 0], np.array([live[t] for t in sorted(live)], float))


def test_the_open_period_outlasts_a_new_model_but_not_a_new_meaning():
    engine = engine_for(combine="sum")
    results(engine, pairs((0, 1), (1, 2)))
    engine.catalog.put(Document(LEVEL, combine="sum"))
    engine = restarted(engine, store := {})
    assert values(results(engine, pairs((1, 4), (2, 1)))) == {1: 6}
    engine.catalog.put(Document(LEVEL, combine="max"))
    outcome = send(engine, pairs((2, 9), (3, 5), (4, 7)))
    assert (codes(outcome), [(row["value"][0], row["status"]) for row in decoded(outcome)]) == (
        ["late"],
        [(5, "warming")],
    )
    engine.catalog.put(Document(LEVEL))
    results(engine, pairs(*((t, 1) for t in range(5, 12))))
    restarted(engine, store)
    assert describe_state(store[b"a"])["format"] == 1


def test_a_series_in_its_first_period_is_stored_shown_and_expired():
    engine = engine_for(combine="mean")
    send(engine, pairs((7, 1)), timestamps=[5000])
    state = describe_state(engine.changes()[1][0])
    assert (len(engine), state["tick"], state["open_tick"], state["last_timestamp_ms"]) == (1, None, 7, 5000)
    assert (engine.expire(5000), engine.expire(5001), engine.changes()) == (0, 1, ([b"a"], [None]))
    assert values(to_the_end(engine, pairs((7, 3)))) == {7: 3}


@pytest.mark.parametrize("settings", SETTINGS[2:])
def test_a_fuzzed_record_is_refused_or_is_safe_to_step(settings):
    rng, engine, refused = np.random.default_rng(0), engine_for(**settings), 0
    send(engine, pairs((0, 1), (1, 2), (1, 3), (20, 4)))
    record = engine.changes()[1][0]
    for _ in range(300):
        damaged = bytearray(record)
        damaged[-rng.integers(1, 120)] = rng.choice([0, 0x7F, 0xC0, 0x90, 0xFF, rng.integers(256)])
        try:
            engine.restore([b"a"], [bytes(damaged)])
        except InputError:
            refused += 1
            continue
        json.dumps(describe_state(bytes(damaged)), allow_nan=False)
        outcome = send(engine, pairs((19, 5), (20, 5), (21, 6)))
        assert len({*outcome.sources, *(each.index for each in outcome.rejections)}) + outcome.combined == 3
    assert 30 < refused < 290


def test_arrays_are_combined_by_their_ticks():
    steps = engine_for(combine="max").step([b"a", b"b", b"a", b"a"], [1, 9, 2, 0], [0, 0, 0, 1])
    assert (steps.sources.tolist(), steps["tick"].tolist(), steps["value"].tolist()) == ([3], [0], [[2]])


def test_a_bad_reading_does_not_spoil_its_period():
    rows = [*pairs((0, 1), (0, 1e200), (0, -1)), {"t": 0, "y": 1, "obs_var": 2}, *pairs((0, 3), (1, 1))]
    outcome = send(engine_for(combine="mean", transform="log"), rows)
    assert (codes(outcome), values(decoded(outcome))) == (
        ["numerical", "invalid_value", "invalid_value"],
        {0: 2},
    )
    assert "'obs_var' does not go with combine" in outcome.rejections[2].message


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"combine": "meen"}, "mean"),
        ({"combine": ["sum"]}, "unknown combine"),
        ({"counter": 1}, "true or false"),
        ({"combine": "sum", "period": "continuous"}, "combine needs periods"),
        ({"combine": "mean", "counter": True}, "counter does not go with combine"),
        ({"counter": True, "lateness": 2}, "counter does not go with lateness"),
        ({"counter": True, "transform": "log"}, "log1p"),
        ({"combine": "count", "transform": "log"}, "log1p"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(keys, words):
    with pytest.raises(InputError, match=words):
        Document.from_dict({"kind": "local_level", **keys})


def test_a_second_reading_in_a_period_names_the_cure():
    assert "--combine" in send(engine_for(), pairs((0, 1), (0, 2))).rejections[0].message


def test_a_time_in_the_year_one_can_be_named_in_a_zone_east_of_greenwich():
    engine = engine_for(counter=True, clock=Clock("continuous", "Europe/Berlin"))
    assert codes(send(engine, pairs(("0001-01-01", 1), ("0001-01-01", 1)))) == ["duplicate"]
