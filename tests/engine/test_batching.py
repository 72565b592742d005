"""The same input gives the same bytes, however it is batched and wherever it is restarted."""

from itertools import pairwise

import numpy as np
import pytest

import streamfilter as sf
from streamfilter.engine import Catalog, Engine, Options
from streamfilter.errors import InputError
from streamfilter.model.clock.clock import Clock
from streamfilter.model.document import Columns, Document
from tests.engine.streams import (
    LEVEL,
    SEASONAL,
    TREND,
    decoded,
    end_of,
    engine_for,
    field,
    packed,
    readings,
    restarted,
    results,
    walk,
)

REGRESSION = sf.local_level(exog=1).with_params({"obs_var": 1.0, "level_var": 0.1})
MOVING = sf.linear_trend(continuous=True).with_params([1.0, 0.1, 0.01])
DOCUMENTS = [
    Document(TREND, end=end_of(TREND, walk(3), "plain")),
    Document(SEASONAL, series="season*", transform="log", outlier_threshold=0.01),
    Document(
        SEASONAL, series="late*", lateness=4, outlier_threshold=0.01, end=end_of(SEASONAL, walk(3), "late")
    ),
    Document(REGRESSION, series="heat*", columns=Columns(exog=("x",)), lateness=2),
    Document(MOVING, series="gps*", clock=Clock("continuous", origin=0), lateness=3),
    Document(sf.Regimes([(0, LEVEL), (9, LEVEL.with_params({"obs_var": 5.0}))]), series="regime*"),
]
KEYS = [
    name + suffix
    for name in (b"plain", b"season", b"late", b"heat", b"gps", b"regime")
    for suffix in (b"", b"2")
]


def unruly_stream(seed, count=400):
    """Series under every kind of model, with gaps, late data, spikes and bad messages."""
    rng = np.random.default_rng(seed)
    clocks = dict.fromkeys(KEYS, 3)
    keys, messages = [], []
    for key in (KEYS[i] for i in rng.integers(len(KEYS), size=count)):
        clocks[key] += int(rng.choice([1, 1, 1, 2, 30]))
        t = clocks[key] + int(rng.choice([0, -1, -3, 10**9], p=[0.77, 0.1, 0.1, 0.03]))
        y = rng.choice([50 + rng.normal(), 90.0, None, "high", 1e200], p=[0.75, 0.1, 0.05, 0.05, 0.05])
        message = {"t": t, "y": y, "x": rng.normal(), "future": {"x": [1.0]}}
        if rng.random() < 0.1:
            message["obs_var"] = 3
        keys.append(key)
        messages.append(message if rng.random() < 0.97 else b"{")
    return keys, packed(messages)


def run(keys, values, cuts, options, restart):
    engine, store, log = Engine(Catalog(DOCUMENTS), options), {}, []
    for start, stop in pairwise([0, *cuts, len(keys)]):
        outcome = engine.process(keys[start:stop], values[start:stop], range(start, stop))
        answers = zip(outcome.sources, outcome.keys, outcome.values, strict=True)
        in_order = sorted([*answers, *outcome.rejections], key=lambda answer: answer[0])
        log += [(start + index, *rest) for index, *rest in in_order]
        if restart:
            engine = restarted(engine, store)
    store.update(zip(*engine.changes(), strict=True))
    return log, store


@pytest.mark.parametrize(
    "options",
    [Options(horizon=2), Options(method="square_root", encoding="json"), Options(method="univariate")],
)
@pytest.mark.parametrize("seed", range(3))
def test_any_split_and_restart_gives_the_same_results_rejections_and_records(seed, options):
    keys, values = unruly_stream(seed)
    whole = run(keys, values, [], options, restart=False)
    cuts = sorted(np.random.default_rng(seed).integers(len(keys), size=25).tolist())
    assert run(keys, values, cuts, options, restart=False) == whole
    assert run(keys, values, cuts, options, restart=True) == whole


def test_a_restart_after_every_message_changes_nothing():
    keys, values = unruly_stream(7, count=200)
    assert run(keys, values, range(1, 200), Options(), restart=True) == run(
        keys, values, [], Options(), restart=False
    )


def test_every_message_gets_results_or_one_rejection_in_input_order():
    keys, values = unruly_stream(8)
    outcome = Engine(Catalog(DOCUMENTS)).process(keys, values)
    rejected = [rejection.index for rejection in outcome.rejections]
    assert outcome.sources == sorted(outcome.sources)
    assert rejected == sorted(set(range(len(keys))) - set(outcome.sources))
    assert (
        outcome.keys
        == [keys[i] for i in outcome.sources]
        == [row["series"].encode() for row in decoded(outcome)]
    )
    assert sum(outcome.statuses.values()) == len(outcome.values)
    assert len({rejection.code for rejection in outcome.rejections}) == 6


def test_a_series_is_untouched_by_its_neighbours():
    keys, values = unruly_stream(9)
    together = Engine(Catalog(DOCUMENTS)).process(keys, values)
    for key in KEYS:
        own = [value for other, value in zip(keys, values, strict=True) if other == key]
        alone = Engine(Catalog(DOCUMENTS)).process([key] * len(own), own)
        assert alone.values == [v for k, v in zip(together.keys, together.values, strict=True) if k == key]


def test_rejected_messages_might_as_well_not_have_come():
    keys, values = unruly_stream(10)
    noisy, clean = Engine(Catalog(DOCUMENTS)), Engine(Catalog(DOCUMENTS))
    outcome = noisy.process(keys, values, range(len(keys)))
    good = sorted(set(outcome.sources))
    assert clean.process([keys[i] for i in good], [values[i] for i in good], good).values == outcome.values
    for engine in (clean, noisy):  # a series forgets its strays at its next reading
        assert not engine.process(KEYS, [{"y": 50.0, "x": 0.0}] * len(KEYS), [10**6] * len(KEYS)).rejections
    assert dict(zip(*clean.changes(), strict=True)) == dict(zip(*noisy.changes(), strict=True))


def test_json_and_msgpack_results_hold_the_same_values():
    keys, values = unruly_stream(11)
    as_json, as_msgpack = (
        decoded(
            Engine(Catalog(DOCUMENTS), Options(17, encoding=encoding, state_cov=True)).process(keys, values)
        )
        for encoding in ("json", "msgpack")
    )
    assert as_json == as_msgpack


@pytest.mark.parametrize("seen", [2, 12])
@pytest.mark.parametrize(("before", "after"), [("standard", "square_root"), ("square_root", "univariate")])
def test_a_stored_state_opens_under_another_method(before, after, seen):
    y = walk(20)
    engine = engine_for(SEASONAL, Options(method=before))
    results(engine, readings(y)[:seen])
    rows = results(restarted(engine, {}, Options(method=after)), readings(y)[seen:])
    np.testing.assert_allclose(field(rows, "loglik"), sf.filter(SEASONAL, y).loglik[seen:], rtol=1e-9)


def test_arrays_give_what_messages_give():
    keys, y = [b"a", b"b", b"c"], np.exp(walk(24).reshape(8, 3) / 50)
    y[3, 1], y[4, 0], y[5, 2] = np.nan, np.inf, -1
    by_arrays, by_messages = (engine_for(options=Options(horizon=2), transform="log") for _ in range(2))
    for t, row in zip([0, 1, 2, 3, 6, 7, 7, 8], y, strict=True):
        steps = by_arrays.step(keys, row, ticks=t)
        outcome = by_messages.process(keys, [{"t": t, "y": value} for value in row])
        assert steps.sources.tolist() == outcome.sources
        assert [rejection[:2] for rejection in steps.rejections] == [
            rejection[:2] for rejection in outcome.rejections
        ]
        assert steps["status"].tolist() == [row["status"] for row in decoded(outcome)]
        for name in ("state", "loglik", "p_value", "forecast_upper", "gap"):
            np.testing.assert_array_equal(steps[name], field(decoded(outcome), name))
    assert by_arrays.changes() == by_messages.changes()


def test_arrays_follow_a_key_list_that_changes_in_place():
    engine, keys = engine_for(LEVEL), [b"a", b"b"]
    engine.step(keys, [1.0, 2.0])
    keys.reverse()
    assert engine.step(keys, [np.nan, np.nan])["state"].tolist() == [[2.0], [1.0]]
    engine.reset(b"a")
    assert engine.step(keys, [5.0, 5.0])["tick"].tolist() == [2, 0]


@pytest.mark.parametrize(
    ("keys", "y", "ticks", "complaint"),
    [
        ([b"plain"], [1.0, 2.0], None, "a row per key"),
        ([b"plain"], [1.0], 0.5, "whole number"),
        ([b"plain", b"season"], [1.0, 2.0], None, "use process"),
        ([b"late"], [1.0], None, "use process"),
        ([b"\xff"], [1.0], None, "UTF-8"),
    ],
)
def test_arrays_that_do_not_fit_are_refused(keys, y, ticks, complaint):
    with pytest.raises(InputError, match=complaint):
        Engine(Catalog(DOCUMENTS)).step(keys, y, ticks)
