"""A wrong time or a long outage costs a few readings, and a resent backlog rewinds nothing.

The judge is the library's filter on the readings that should count, with the others missing.
"""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamfilter as sf
from streamfilter.engine import Catalog, Engine, decode_history, describe_state
from streamfilter.errors import InputError
from streamfilter.model.clock import Clock
from streamfilter.model.document import Document, End
from tests.engine.streams import (
    LEVEL,
    SEASONAL,
    TREND,
    codes,
    decoded,
    end_of,
    engine_for,
    packed,
    restarted,
    send,
    walk,
)

MOVING = sf.linear_trend(continuous=True).with_params([1.0, 1e-3, 1e-9])
CLOCKS = {"steps": Clock(), "minutes": Clock("1min"), "continuous": Clock("continuous")}
EPOCH = 1_700_000_040
Y = walk(400)
WITHIN, BEYOND = 100_000, 3_000_000


@pytest.fixture(params=[(name, lateness) for name in CLOCKS for lateness in (0, 1, 4)], ids=str)
def document(request):
    clock = CLOCKS[request.param[0]]
    return Document(MOVING if clock.continuous else SEASONAL, clock=clock, lateness=request.param[1])


def time_of(document, step):
    return step if document.clock.period is None else EPOCH + 60 * step


def messages(document, steps):
    return [{"t": time_of(document, step), "y": Y[step % len(Y)]} for step in steps]


def judged(document, steps):
    steps = np.array(steps)
    if document.clock.continuous:
        return sf.filter(MOVING.observed_at(60.0 * steps), Y[steps % len(Y)]).state.mean
    y = np.full(steps[-1] - steps[0] + 1, np.nan)
    y[steps - steps[0]] = Y[steps % len(Y)]
    return sf.filter(document.model, y).state.mean


def assert_keeps(document, sent, kept):
    """The series, and a refit's history, are made of the steps `kept`. Sending all again changes nothing."""
    engine = Engine(Catalog([document]))
    last = decoded(send(engine, messages(document, sent)))[-1]
    assert last["t"] == time_of(document, kept[-1])
    assert_allclose(last["state"], judged(document, kept), rtol=1e-6, atol=1e-9)
    assert describe_state(engine.changes()[1][0])["format"] == 1
    history = decode_history(document, packed(messages(document, sent))).in_order()
    assert history.y[:, 0].tolist() == [Y[step % len(Y)] for step in kept]
    again = [step for step in sent if step <= kept[-1]]
    assert not send(engine, messages(document, again)).values
    assert engine.changes() == ([], [])


@pytest.mark.parametrize("ahead", [[0], [0, 1], [0, 1, 2], [0, 5000, 9000], [900, 0]])
def test_stamps_from_the_future_are_undone(document, ahead):
    sent = [*range(20), *(WITHIN + step for step in ahead), *range(20, 60)]
    if document.clock.continuous and ahead == [900, 0] and document.lateness > 1:
        sent.remove(WITHIN)  # lateness would take it
    assert_keeps(document, sent, [*range(20), *range(23, 60)])


@pytest.mark.parametrize("count", [1, 2, 3])
def test_stamps_beyond_max_gap_cost_only_themselves(document, count):
    assert_keeps(document, [*range(20), *range(BEYOND, BEYOND + count), *range(20, 40)], range(40))


def test_a_clock_that_is_far_ahead_for_a_while_is_followed_and_left_again(document):
    assert_keeps(
        document, [*range(20), *range(BEYOND, BEYOND + 7), *range(20, 60)], [*range(20), *range(23, 60)]
    )


@pytest.mark.parametrize("first", [WITHIN, BEYOND, -BEYOND])
@pytest.mark.parametrize("count", [1, 3])
def test_a_bad_first_stamp_is_forgotten(document, first, count):
    assert_keeps(document, [*range(first, first + count), *range(40)], range(3, 40))


def test_an_outage_beyond_max_gap_is_a_gap(document):
    document = document.replace(max_gap=6000 if document.clock.continuous else 100)
    assert_keeps(document, [*range(20), *range(300, 340)], [*range(20), *range(303, 340)])


def test_a_series_starts_afresh_after_an_outage_that_no_clock_would_believe(document):
    assert_keeps(document, [*range(20), *range(BEYOND, BEYOND + 30)], range(BEYOND + 3, BEYOND + 30))


@pytest.mark.parametrize("since", [1, 2, 4, 9])
def test_a_backlog_rewinds_nothing_while_a_real_gap_is_in_doubt(document, since):
    seen = [*range(50), *range(100, 400, 40), *range(400, 400 + since)]
    assert_keeps(document, [*seen, *seen, *range(410, 420)], [*seen, *range(410, 420)])


def test_a_gap_that_readings_have_confirmed_is_not_reopened(document):
    kept = [*range(20), *range(200, 220)]
    assert_keeps(document, [*kept[:-10], *range(20, 100), *kept[-10:]], kept)


@pytest.mark.parametrize("lateness", [0, 3])
@pytest.mark.parametrize(
    ("sent", "kept"),
    [
        (range(300, 320), range(303, 320)),
        ([90, *range(20, 40)], range(23, 40)),
        ([9000, *range(20, 40)], range(20, 40)),
        ([-9000, *range(20, 40)], range(23, 40)),
    ],
)
def test_a_warm_start_outlasts_an_outage_or_a_bad_first_stamp(lateness, sent, kept):
    document = Document(SEASONAL, lateness=lateness, max_gap=100, end=end_of(SEASONAL, Y[:20]))
    engine, store = Engine(Catalog([document])), {}
    for message in messages(document, sent):
        engine = restarted(engine, store)
        outcome = send(engine, [message])
    assert_allclose(decoded(outcome)[0]["state"], judged(document, [*range(20), *kept]), rtol=1e-6)


def test_a_series_under_a_new_structure_does_not_take_its_backlog_for_a_fresh_start():
    engine, document = engine_for(), Document(LEVEL)
    send(engine, messages(document, range(100)))
    engine.catalog.put(document)
    assert decoded(send(engine, messages(document, [100, *range(100), 101])))[1]["t"] == 101


def test_short_gaps_and_late_readings_leave_the_record_in_format_1(document):
    engine = Engine(Catalog([document]))
    for step in [50, 49, 50, 51, 52, 60, 55, 56, 57, 58, 61, *range(40), 62]:
        send(engine, messages(document, [step]))
        assert {record[2] for record in engine.changes()[1]} <= {1}


def test_a_model_too_large_to_save_starts_afresh_at_the_true_time():
    model = sf.structural(100).with_params([1.0, 0.1, 0.01, 0.01])
    document = Document(model)
    rows = decoded(send(engine_for(model), messages(document, [*range(5), 900, *range(5, 12)])))
    assert [row["t"] for row in rows] == [*range(5), 900, *range(8, 12)]


def test_late_readings_of_a_slow_continuous_series_undo_nothing():
    document = Document(MOVING, clock=CLOCKS["continuous"], lateness=8)
    hours = [0, 1, 2, 3, 9, 4, 5, 6, 7, 8, 10]
    rows = decoded(send(Engine(Catalog([document])), messages(document, [60 * hour for hour in hours])))
    assert_allclose(rows[-1]["state"], judged(document, range(0, 660, 60)), rtol=1e-9)


def test_arrays_mend_as_messages_do():
    engine = engine_for()
    steps = engine.step([b"a"] * 30, Y[:30], [*range(10), 5000, *range(11, 30)])
    assert [rejection.index for rejection in steps.rejections] == [11, 12, 13]
    assert_allclose(steps["state"][-1], judged(Document(TREND), [*range(10), *range(14, 30)]), rtol=1e-9)


def erratic_stream(document, seed, count=150):
    """Two series whose clocks slip, stop, jump and repeat themselves, and whose values may overflow."""
    rng, now, sent = np.random.default_rng(seed), {b"a": 0, b"b": 0}, []
    while len(sent) < count:
        key = [b"a", b"b"][rng.integers(2)]
        now[key] += int(rng.choice([0, 30, 700, BEYOND], p=[0.7, 0.15, 0.1, 0.05]))
        error = int(rng.choice([0, -2, -40, 60, 400, BEYOND, -BEYOND], p=[0.52, *[0.08] * 6]))
        steps = now[key] + error + np.arange(rng.integers(1, 7))
        now[key] += len(steps)
        sent += [(key, message) for message in messages(document, steps.tolist())]
        if rng.random() < 0.1:
            sent[-1][1]["y"] = 1e200
    return [key for key, _ in sent], packed([message for _, message in sent])


@pytest.mark.parametrize("seed", range(3))
def test_erratic_times_give_the_same_bits_however_they_are_split(document, seed):
    end = End("a", int(document.clock.ticks([time_of(document, -1)])[0][0]), document.model.initial_state)
    document = document.replace(max_gap=30_000 if document.clock.continuous else 500, end=end)
    keys, values = erratic_stream(document, seed)

    def run(size):
        engine, store, answers = Engine(Catalog([document])), {}, []
        for start, stop in pairwise([*range(0, len(keys), size), len(keys)]):
            outcome = engine.process(keys[start:stop], values[start:stop], range(start, stop))
            found = [*zip(outcome.sources, outcome.values, strict=True), *outcome.rejections]
            answers += [(start + index, *rest) for index, *rest in sorted(found, key=lambda each: each[0])]
            engine = restarted(engine, store)
        return answers, store

    answers, store = run(len(keys))
    assert run(1 if seed == 0 else 7) == (answers, store)
    own = [value for key, value in zip(keys, values, strict=True) if key == b"b"]
    assert decode_history(document, own).in_order().ticks[-1] == describe_state(store[b"b"])["tick"]


@pytest.mark.parametrize("lateness", [0, 2])
def test_a_damaged_record_of_format_2_is_refused_or_harmless(lateness):
    engine, document = engine_for(lateness=lateness), Document(TREND)
    assert codes(send(engine, messages(document, [*range(6), 900, 6]))) == ["late"]
    (record,) = engine.changes()[1]
    assert record[2] == 2
    for cut in range(0, len(record), 5):
        with pytest.raises(InputError, match="damaged"):
            engine.restore([b"a"], [record[:cut]])
    for place in range(128, len(record)):
        try:
            engine.restore([b"a"], [record[:place] + bytes([record[place] ^ 0x81]) + record[place + 1 :]])
        except InputError:
            continue
        outcome = send(engine, messages(document, range(7, 12)))
        assert len(set(outcome.sources)) + len(outcome.rejections) == 5
