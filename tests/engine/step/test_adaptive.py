import json

import numpy as np
import pytest
from scipy import stats

import streamfilter as sf
from streamfilter.engine import Catalog, Engine, Options, describe_state
from streamfilter.errors import FormatTooNewError, InputError
from streamfilter.model.clock import Clock
from streamfilter.model.document import Document, End
from tests.engine.streams import LEVEL, TREND, engine_for, field, readings, restarted, results, send, walk

COUNT = 30_000
NOISES = {
    "normal": lambda rng: rng.normal(size=COUNT),
    "heavy": lambda rng: rng.standard_t(2.5, COUNT),
    "skewed": lambda rng: rng.lognormal(0, 1, COUNT),
    "spiky": lambda rng: (
        rng.normal(size=COUNT) + 50 * rng.exponential(size=COUNT) * (rng.random(COUNT) < 0.01)
    ),
    "counts": lambda rng: rng.poisson(3, COUNT),
    "quantised": lambda rng: np.rint(rng.normal(0, 0.6, COUNT)),
    "wandering": lambda rng: rng.normal(size=COUNT).cumsum(),
    "rising": lambda rng: rng.normal(size=COUNT) + 0.1 * np.arange(COUNT),
}


def steps(y, model=LEVEL, options=None, **settings):
    return engine_for(model, options, adaptive=True, **settings).step([b"a"] * len(y), y)


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


@pytest.mark.parametrize("kind", NOISES)
def test_rarity_and_intervals_are_calibrated_whatever_the_noise(kind):
    y = 1e4 * NOISES[kind](np.random.default_rng(0))
    found = steps(y)
    # The scale swings with each far spike, and the ranks of the bulk with it. The next test judges those.
    near, spread = (0.25, 0.01) if kind == "spiky" else (0.1, 0.007)
    for share, tolerance in ((0.5, 0.05), (0.1, near), (0.01, 0.25), (0.001, 0.6)):
        assert np.mean(found["rarity"][2:] < share) == pytest.approx(share, rel=tolerance)
    lower, upper = (found[name][1:-1, 0, 0] for name in ("forecast_lower", "forecast_upper"))
    assert np.mean((lower <= y[2:]) & (y[2:] <= upper)) == pytest.approx(0.95, abs=spread)


def test_among_far_spikes_rarity_is_still_the_rank_of_the_error():
    y = NOISES["spiky"](np.random.default_rng(0))
    found = steps(y)
    sizes = abs(y - found["expected"][:, 0]) / np.sqrt(found["expected_var"][:, 0])
    rows = np.arange(1000, COUNT, 10)
    weights = (1 - 1 / 5000) ** np.arange(COUNT)[::-1]
    ranks = np.array([np.average(sizes[11:t] >= sizes[t], weights=weights[11 - t :]) for t in rows])
    for share in (0.5, 0.1, 0.02):
        assert np.mean(found["rarity"][rows] < share) == pytest.approx(np.mean(ranks < share), rel=0.1)


@pytest.mark.parametrize("gate", [None, 0.001])
@pytest.mark.parametrize("factor", [10, 1e4, 1e-4])
def test_intervals_hold_soon_after_the_noise_jumps(factor, gate):
    y = noise(6000) * np.repeat([1, factor], 3000)
    found = steps(y, outlier_threshold=gate)
    lower, upper = (found[name][3199:-1, 0, 0] for name in ("forecast_lower", "forecast_upper"))
    assert np.mean((lower <= y[3200:]) & (y[3200:] <= upper)) == pytest.approx(0.95, abs=0.015)


def test_the_first_readings_raise_no_more_alarms_than_later_ones():
    engine, keys = engine_for(LEVEL, adaptive=True), [b"%d" % i for i in range(1000)]
    rng = np.random.default_rng(0)
    y = rng.normal(size=(150, 1000)) + rng.normal(0, 0.1**0.5, (150, 1000)).cumsum(axis=0)
    found = [engine.step(keys, row) for row in y]
    assert [each["status"][0] for each in found[:3]] == ["warming", "warming", "ok"]
    assert np.mean([each["p_value"] < 0.05 for each in found[2:10]]) == pytest.approx(0.05, abs=0.01)
    assert np.mean([each["rarity"] < 0.001 for each in found[2:]]) < 0.002


@pytest.mark.parametrize("method", ["standard", "square_root", "univariate"])
@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_results_are_those_of_the_model_at_the_mean_square_of_its_errors(size, method):
    eye = np.eye(2)
    pair = sf.Model(transition=eye, design=eye, state_cov=0.1 * eye, obs_cov=np.diag([1.0, 3.0]))
    y = size * np.c_[walk(200), walk(200, 1)]
    y[[20, 30, 30], [0, 0, 1]] = np.nan
    found, plain = steps(y, pair, Options(method=method)), engine_for(pair).step([b"a"] * 200, y)
    squares = np.nanmean(np.delete((y - plain["expected"]) ** 2 / plain["expected_var"], [0, 30, 199], 0), 1)
    scale = squares.mean() * (stats.t.ppf(0.975, len(squares)) / stats.norm.ppf(0.975)) ** 2
    assert found["state"] == pytest.approx(plain["state"], rel=1e-9, abs=0)
    assert found["expected_var"][-1] == pytest.approx(scale * plain["expected_var"][-1], rel=1e-4, abs=0)
    normal = stats.norm(found["expected"][-1], np.sqrt(found["expected_var"][-1]))
    assert found["loglik"][-1] == pytest.approx(normal.logpdf(y[-1]).sum())
    assert found["p_value"][-1] == pytest.approx(
        stats.chi2.sf((((y[-1] - normal.mean()) / normal.std()) ** 2).sum(), 2)
    )
    assert np.isnan(found["rarity"][30])
    assert found["state_var"][-1] == pytest.approx(scale * plain["state_var"][-1], rel=0.05, abs=0)


def test_a_spike_and_a_slow_leak_are_rare():
    y = noise(3000)
    y[2400] += 8
    y[2500:] -= 0.02 * np.arange(500)
    rarity = steps(y)["rarity"]
    assert rarity[2400] < 1e-4
    assert rarity[2500:2700].min() < 0.001


def test_the_scale_gets_over_a_glitch_and_outlasts_a_stuck_sensor():
    y = noise(30_000)
    y[1000], y[5000:-1] = 1e12, y[5000]
    variances = steps(y)["expected_var"][:, 0]
    assert variances[[999, 1500, -1]] == pytest.approx(1.2, rel=0.35)


def test_the_first_move_of_a_flat_series_is_rare_and_sets_the_scale():
    found = steps(np.r_[np.full(2000, 0.1), 0.2, 0.1], outlier_threshold=0.001)
    assert set(found["rarity"][20:2000]) == {1.0}
    assert found["rarity"][2000] < 0.001
    assert found["expected_var"][-1, 0] > 0


def test_frequent_spikes_become_ordinary_to_rarity_but_not_to_the_gate():
    y = 1e-6 * noise(5000)
    y[50::20] += 1e-4
    found = steps(y, outlier_threshold=0.001)
    assert set(found["status"][50::20]) == {"outlier"}
    assert np.median(found["rarity"][50::20]) > 0.01
    assert np.mean(found["status"] == "outlier") < 0.055


@pytest.mark.parametrize("method", ["standard", "square_root"])
def test_a_version_with_variances_of_another_size_changes_nothing(method):
    y = 1000 * walk(200)
    engine = engine_for(LEVEL, Options(method=method), adaptive=True)
    engine.step([b"a"] * 100, y[:100])
    engine.catalog.put(Document(LEVEL.with_params({"obs_var": 1e6, "level_var": 1e5}), adaptive=True))
    later, whole = engine.step([b"a"] * 100, y[100:]), steps(y)
    for name in ("state", "expected_var", "rarity", "forecast_upper"):
        assert later[name] == pytest.approx(whole[name][100:])


@pytest.mark.parametrize("lateness", [0, 3])
def test_a_series_keeps_its_state_when_adaptive_is_turned_on_and_off(lateness):
    messages, engine, rows = readings(walk(60)), engine_for(), []
    for first, adaptive in ((0, False), (20, True), (40, False)):
        engine.catalog.put(Document(TREND, adaptive=adaptive, lateness=lateness))
        rows += results(engine, messages[first : first + 20])
        engine = restarted(engine, store := {})
        assert store[b"a"][2] == 1 + adaptive
    assert field(rows, "state").tolist() == field(results(engine_for(), messages), "state").tolist()


@pytest.mark.parametrize("continuous", [False, True])
def test_late_readings_batches_and_restarts_change_no_bit(continuous):
    settings = {
        "adaptive": True,
        "outlier_threshold": 0.01,
        "clock": Clock("continuous", origin=0) if continuous else Clock(),
    }
    messages = [message for message in readings(100 * walk(120)) if message["t"] % 11 != 5]
    messages[40]["y"], messages[50]["y"] = None, 1e5
    in_order = results(engine_for(**settings), messages)
    for i in range(3, 100, 7):
        messages[i], messages[i + 2] = messages[i + 2], messages[i]
    engine, store, latest = engine_for(lateness=4, **settings), {}, {}
    for first in range(0, len(messages), 3):
        latest |= {row["t"]: row for row in results(engine, messages[first : first + 3])}
        engine = restarted(engine, store)
    for row in in_order:
        assert latest[row["t"]] | {"revision": 0, "version": row["version"]} == row


def test_a_damaged_or_newer_part_is_refused():
    engine = engine_for(adaptive=True)
    send(engine, readings(walk(50)))
    (record,) = engine.changes()[1]
    assert json.dumps(describe_state(record), allow_nan=False)
    assert describe_state(record)["noise_scale"] == pytest.approx(1, rel=0.5)
    with pytest.raises(InputError, match="'learned' is out of range"):
        describe_state(record[: -8 * 52] + np.array(99.0).tobytes() + record[-8 * 51 :])
    with pytest.raises(FormatTooNewError, match="unknown part"):
        describe_state(record.replace(b"learned", b"unknown"))
    end = End("a", 2, sf.filter(TREND, walk(3)).state, (1.0, 2.0))
    with pytest.raises(InputError, match=r"end\.learned"):
        Engine(Catalog([Document(TREND, adaptive=True, end=end)]))
