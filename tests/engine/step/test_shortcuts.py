"""The compiled ways for ordinary readings give the bytes of the general ways, which other tests judge."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import numpy as np
import pytest

import streamfilter as sf
from streamfilter.engine import Catalog, Engine, Options, describe_state
from streamfilter.engine.step import late, raw_step, sliding
from streamfilter.model.clock.clock import Clock
from streamfilter.model.document import Columns, Document
from streamfilter.model.document.gathering import COMBINATIONS
from tests.engine.streams import LEVEL, SEASONAL, TREND, end_of, engine_for, packed, restarted, walk

HEAT = sf.local_level(exog=1).with_params({"obs_var": 1.0, "level_var": 0.1})
PAIR = sf.local_level(dim=2).with_params({"obs_var": np.eye(2), "level_var": 0.1 * np.eye(2)})
MOVING = sf.linear_trend(continuous=True).with_params([1.0, 0.1, 0.01])
ALERTS = {"alert_threshold": 0.01, "alert_above": 52.0, "silent_after": 2}
DAY = datetime(2026, 1, 1, tzinfo=UTC)
#: By the start of a series' id, how it writes the time of a step. Integers change their length on the way.
TIMES = {
    "step": lambda t: t - 40,
    "wide": lambda t: t + 2**32 - 20,
    "past": lambda t: t - 2**15 - 20,
    "next": lambda t: None,
    "text": lambda t: (DAY + timedelta(minutes=t)).isoformat() + " " * 60 * (t % 17 == 0),
    "date": lambda t: DAY + timedelta(minutes=t),
    "real": lambda t: t * 1.5,
}


def fleet(**settings):
    minutes = Clock("1min")
    return [
        Document(TREND, end=end_of(TREND, walk(3), "wide1"), **settings),
        Document(SEASONAL, series="step*", outlier_threshold=0.01, **settings),
        Document(HEAT, series="past*", columns=Columns(exog=("x",)), **settings),
        Document(PAIR, series="date*", clock=minutes, columns=Columns(values=("y", "x")), **settings),
        Document(LEVEL, series="text*", clock=minutes, transform="log1p", **settings),
        Document(MOVING, series="real*", clock=Clock("continuous", origin=0), **settings),
    ]


def stream(seed, disorder, count=1200, repeats=0.0):
    """Mostly in order. `disorder` is the share of wrong times, of odd values, and thrice that of extras."""
    rng, steps, keys, messages = np.random.default_rng(seed), {}, [], []
    for _ in range(count):
        kind = str(rng.choice(list(TIMES)))
        key = f"{kind}{rng.integers(2)}".encode()
        t = steps[key] = steps.get(key, 0) + int(rng.choice([1, 2, 7], p=[0.9, 0.07, 0.03])) * (
            not repeats or rng.random() > repeats
        )
        y = 50 + rng.normal() if rng.random() < 0.93 else None
        if rng.random() < disorder:
            t += int(rng.choice([-1, -2, -30, 40, 10**6]))
        if rng.random() < disorder:
            y = [90.0, 1e200, -3.0, 2**60 + 1, "high"][rng.integers(5)]
        message = {"t": TIMES[kind](t), "y": y, "x": abs(rng.normal())}
        keys.append(key)
        messages.append(message | ({"obs_var": 3} if rng.random() < disorder / 3 else {}))
    return keys, packed(messages)


def run(fleets, keys, values, seed, restart=False, batches=5):
    """All that comes out. The fleets take turns, and the records are noted after each one's."""
    catalog, rng = Catalog(), np.random.default_rng(seed)
    engine, store, log, alerts = Engine(catalog, Options(horizon=2)), {}, [], []
    turns = pairwise(np.linspace(0, len(keys), len(fleets) + 1).astype(int).tolist())
    for documents, (first, last) in zip(fleets, turns, strict=True):
        for document in documents:
            catalog.put(document)
        for start, stop in pairwise([first, *sorted(rng.integers(first, last, batches - 1).tolist()), last]):
            outcome = engine.process(keys[start:stop], values[start:stop], range(start, stop))
            answers = [*zip(outcome.sources, outcome.values, strict=True), *outcome.rejections]
            log += [(start + index, *rest) for index, *rest in sorted(answers, key=lambda one: one[0])]
            alerts += engine.alerts()
            engine = restarted(engine, store) if restart else engine
        store.update(zip(*engine.changes(), strict=True))
        log.append(store.copy())
    return log, alerts


class NoSlide:
    def __init__(self, stepper, table, arrivals):
        self.run = lambda: (late.Replay(stepper, table, arrivals).run(), ())


LATE_FLEETS = {
    "plain": [fleet(lateness=3)],
    "long": [fleet(lateness=20, adaptive=True, **ALERTS)],
    "changing": [fleet(), fleet(lateness=5), fleet(lateness=1), fleet(lateness=4, adaptive=True), fleet()],
}


@pytest.mark.parametrize("disorder", [0, 0.03])
@pytest.mark.parametrize("name", LATE_FLEETS)
def test_windows_slide_as_the_replay_moves_them(name, disorder, monkeypatch):
    messages = stream(len(name), disorder)
    quick = [run(LATE_FLEETS[name], *messages, seed, restart=bool(seed)) for seed in range(2)]
    monkeypatch.setattr(late, "Slide", NoSlide)
    assert quick == [run(LATE_FLEETS[name], *messages, seed=2)] * 2


def test_readings_in_order_need_no_replay(monkeypatch):
    monkeypatch.setattr(late, "Replay", None)
    engine, keys = Engine(Catalog([Document(TREND, lateness=3)])), [b"a", b"b"] * 2
    for t in range(0, 40, 2):
        outcome = engine.process(keys, [{"t": t + i // 2, "y": 1.0} for i in range(4)])
        assert len(outcome.values) == 4
    assert [describe_state(record)["readings_kept"] for record in engine.changes()[1]] == [3, 3]


def test_the_bytes_copied_for_a_reading_do_not_follow_the_size_of_its_window(monkeypatch):
    extend, copied = sliding._extend, {}

    def counting(readings, rows, trial, data, spans, moves, notes):
        copied[lateness] += int(np.diff(spans[moves > 0]).sum()) * (t >= lateness)
        extend(readings, rows, trial, data, spans, moves, notes)

    monkeypatch.setattr(sliding, "_extend", counting)
    for lateness in (50, 400):
        engine, copied[lateness] = Engine(Catalog([Document(TREND, lateness=lateness)])), 0
        for t in range(lateness + 300):
            engine.process([b"a", b"b"], [{"t": t, "y": 1.0}] * 2)
    assert 0 < copied[400] < 2 * copied[50]


def gathering(**settings):
    return [
        one.replace(**settings) for one in fleet() if not (one.clock.continuous and "combine" in settings)
    ]


GATHERING_FLEETS = {
    "counter": [gathering(counter=True, adaptive=True, **ALERTS)],
    "increase": [gathering(counter=True), gathering(counter=True, combine="sum"), fleet()],
    **{
        how: [gathering(combine=how), gathering(combine=how, lateness=2), gathering(combine=how)]
        for how in COMBINATIONS
    },
}


@pytest.mark.parametrize("name", GATHERING_FLEETS)
def test_compiled_gathering_gives_the_bytes_of_the_general(name, monkeypatch):
    messages = stream(len(name), 0.01, repeats=0.1 if name == "counter" else 0.6)
    gather, fates = raw_step.gather_plainly, []

    def watched(*arguments):
        fates.extend((out := gather(*arguments)).fates)
        return out

    def none(settings, kept, slots, readings):
        return gather(
            replace(settings, time_rules=settings.time_rules._replace(lateness=1)), kept, slots, readings
        )

    monkeypatch.setattr(raw_step, "gather_plainly", watched)
    quick = run(GATHERING_FLEETS[name], *messages, seed=0, restart=True, batches=20)
    assert np.count_nonzero(fates) > 100
    monkeypatch.setattr(raw_step, "gather_plainly", none)
    assert quick == run(GATHERING_FLEETS[name], *messages, seed=1)


@pytest.mark.parametrize("transform", [None, "log1p"])
@pytest.mark.parametrize("model", [LEVEL, TREND], ids=["level", "trend"])
def test_learning_after_a_small_step_gives_the_bytes_of_learning_within_the_general(model, transform):
    """A batch in which some message has a noise of its own takes the general step throughout."""
    y = np.where(np.arange(900) % 50 == 7, np.nan, np.round(walk(900) + 9 * (np.arange(900) % 97 == 0), 1))
    y[500:700] = 50.0
    messages = [{"y": value} for value in y.tolist()]

    def outputs(extra):
        engine = engine_for(
            model, Options(horizon=3, state_cov=True), adaptive=True, transform=transform, **ALERTS
        )
        outcome = engine.process([b"other"] + [b"a"] * len(y), [{"y": 1.0, **extra}, *messages])
        return outcome.values[1:], engine.alerts(), dict(zip(*engine.changes(), strict=True))[b"a"]

    assert outputs({}) == outputs({"obs_var": 2.0})
