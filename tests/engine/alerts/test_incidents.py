"""Made-up series with known incidents: each fires once and resolves once."""

import numpy as np
import pytest

import streamfilter as sf
from streamfilter.errors import InputError
from tests.engine.alerts.support import LEVEL, TREND, document, engine_of, feed, noise, send, story

T = np.arange(700)
SEASONAL = {
    "kind": "structural",
    "trend": "level",
    "season": 24,
    "harmonics": 1,
    "params": {"obs_var": 1.0, "level_var": 0.01, "season_var": 1e-4},
}
COURSES = {
    "level": (LEVEL, 100 + 0 * T),
    "trend": (TREND, 100 + 0.8 * T),
    "season": (SEASONAL, 100 + 30 * np.sin(2 * np.pi * T / 24)),
}
SETTINGS = [
    {},
    {"adaptive": True},
    {"outlier_threshold": 1e-3},
    {"adaptive": True, "outlier_threshold": 1e-3},
]


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
@pytest.mark.parametrize("course", COURSES)
@pytest.mark.parametrize(
    ("length", "end"), [(1, 403), (25, 427), (300, 460)], ids=["spike", "shift", "for good"]
)
def test_an_anomaly_lasts_until_the_readings_are_back_or_the_hold_is_over(course, settings, length, end):
    model, mean = COURSES[course]
    for seed, size in enumerate([30, -30, 60]):
        y = mean + noise(700, seed) + size * ((T >= 400) & (400 + length > T))
        alerts = feed(engine_of(model, alert_threshold=1e-4, **settings), y)
        assert story(alerts) == [("anomaly", "firing", 400), ("anomaly", "resolved", end)]
        assert alerts[0]["value"] == y[400]
        assert alerts[0]["expected"] == pytest.approx(mean[400], abs=1.5)
        assert alerts[0]["rarity"] < 1e-4


def test_a_second_spike_on_the_way_back_is_a_second_incident():
    y = noise(200)
    y[[100, 106]] += [500, 60]
    assert [t for *_, t in story(feed(engine_of(alert_threshold=1e-4, outlier_threshold=1e-3), y))] == [
        100,
        103,
        106,
        109,
    ]


def test_a_series_that_never_moved_has_one_incident_too():
    y = np.where((T >= 300) & (T < 310), 7.0, 0.0)
    alerts = feed(engine_of(alert_threshold=1e-3, adaptive=True, transform="log1p"), y)
    assert story(alerts) == [("anomaly", "firing", 300), ("anomaly", "resolved", 312)]


def test_under_a_transform_alerts_are_in_the_units_of_the_data():
    y = 1000 * np.exp(0.01 * noise(700)) * np.where((T >= 400) & (T < 440), 3, 1)
    alerts = feed(
        engine_of(transform="log", adaptive=True, alert_threshold=1e-4, alert_above=2000, alert_below=0), y
    )
    assert [(kind, state) for kind, state, _ in story(alerts)] == [
        (kind, state) for state in ("firing", "resolved") for kind in ("anomaly", "limit")
    ]
    assert (alerts[0]["value"], alerts[0]["expected"]) == pytest.approx((y[400], 1000), rel=0.01)
    assert 2000 == alerts[1]["limit"] < alerts[1]["estimate"] < 2200


def test_of_several_values_the_alert_names_one_and_waits_for_all():
    engine = engine_of(
        {
            "kind": "local_level",
            "dim": 2,
            "params": dict(zip(sf.local_level(2).param_names, [0.1, 0, 0.1] * 2, strict=True)),
        },
        alert_threshold=1e-6,
        alert_below=-15,
    )
    y = 0.3 * noise(400).reshape(200, 2)
    y[100:110, 0] += 10
    y[100:120, 1] -= 20
    alerts = feed(engine, y)
    assert [(one["kind"], one["column"]) for one in alerts[:2]] == [("anomaly", "2"), ("limit", "2")]
    assert story(alerts[2:]) == [("anomaly", "resolved", 122), ("limit", "resolved", 122)]


@pytest.mark.parametrize("side", [1, -1])
def test_a_series_that_hovers_at_its_limit_fires_once(side):
    y = side * (np.concatenate([np.full(100, 80), np.full(2000, 90), np.full(100, 80)]) + noise(2200))
    alerts = feed(engine_of(alert_hold=500, **{"alert_above" if side > 0 else "alert_below": side * 90}), y)
    (_, _, start), (_, _, end) = story(alerts)
    assert 100 < start < 200
    assert 2100 < end < 2110
    assert alerts[0]["crosses_at"] == start


def test_a_series_that_stays_just_inside_resolves_after_the_hold():
    y = np.concatenate([np.full(20, 91.0), np.full(200, 89.9)])
    estimates = engine_of().step([b"a"] * len(y), y)["estimate"][:, 0]
    inside = int(np.argmax(estimates <= 90))
    assert [t for *_, t in story(feed(engine_of(alert_above=90, alert_hold=40), y))] == [0, inside + 39]


@pytest.mark.parametrize("course", ["trend", "season"])
def test_ahead_fires_when_the_library_s_forecast_first_crosses(course):
    model, mean = COURSES[course]
    y = mean + noise(700) + (np.maximum(T - 100, 0) * 0.05 if course == "season" else 0)
    limit, ahead = (500, 100) if course == "trend" else (150, 30)
    first, *later = feed(engine_of(model, alert_above=limit, alert_ahead=ahead), y)

    def crossings(count):
        built = document(model).model
        return np.flatnonzero(
            sf.forecast(built, sf.filter(built, y[:count]).state, ahead).mean.ravel() > limit
        )

    assert not len(crossings(first["t"]))
    assert first["crosses_at"] == first["t"] + 1 + crossings(first["t"] + 1)[0]
    assert first["estimate"] < limit
    assert not later


def test_a_filling_disk_fires_once_and_resolves_when_it_is_cleaned():
    for seed in range(10):
        y = np.concatenate([np.full(200, 40.0), 40 + 0.1 * np.arange(450), np.full(200, 30.0)]) + 0.3 * noise(
            850, seed
        )
        engine = engine_of(TREND, period="1min", adaptive=True, alert_above=90, alert_ahead=240)
        fired, resolved = send(engine, [("disk", 1_800_000_000 + 60 * t, value) for t, value in enumerate(y)])
        assert (fired["crosses_at"] - 1_800_000_000) / 60 == pytest.approx(700, abs=30)
        assert 650 < (resolved["t"] - 1_800_000_000) / 60 < 660


def test_continuous_time_counts_in_seconds():
    times = 1_800_000_000 + np.cumsum(np.random.default_rng(0).integers(5, 15, 300))
    times[200:] += 100
    engine = engine_of(
        TREND, period="continuous", origin=int(times[0]), alert_above=2500, alert_ahead=1000, silent_after=60
    )
    alerts = send(engine, [("a", int(t), float(t - times[0])) for t in times])
    assert alerts[0]["crosses_at"] == pytest.approx(times[0] + 2500, abs=5)
    assert alerts[0]["t"] == pytest.approx(times[0] + 1500, abs=15)
    assert story(alerts[1:]) == [("silent", "firing", times[199] + 60), ("silent", "resolved", times[200])]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"alert_threshold": 1}, "give a probability"),
        ({"alert_above": "90%"}, "in the data's units"),
        ({"alert_below": float("nan")}, "in the data's units"),
        ({"alert_above": 1, "alert_below": 2}, "every value would alert"),
        ({"alert_ahead": 5}, "needs a limit"),
        ({"silent_after": 0}, "positive number of whole periods"),
        ({"alert_hold": 1.5}, "positive number of whole periods"),
        ({"alert_above": 1, "alert_ahead": 10**8}, "lower it"),
    ],
)
def test_wrong_keys_are_refused_with_their_cure(keys, words):
    with pytest.raises(InputError, match=words):
        engine_of(**keys)


def test_only_a_model_with_alerts_takes_the_newer_format():
    assert [
        document(**keys).to_dict()["format"] for keys in ({"alert_threshold": 0}, {"alert_below": 0})
    ] == [1, 2]


DAILY = SEASONAL | {"season": 288, "harmonics": 3}


@pytest.mark.parametrize(
    ("model", "series", "ticks"),
    [
        (TREND, 10_000, T[:70]),
        (DAILY, 100, T[:400]),
        (TREND, 200, T[:150] + 20_000 * (T[:150] >= 80)),
        (TREND, 200, T[:150] + 10**7 * (T[:150] >= 80)),
    ],
    ids=["young", "in the first season", "after an outage", "started again"],
)
def test_a_forecast_that_is_mostly_noise_crosses_no_limit(model, series, ticks):
    engine = engine_of(model, adaptive=True, alert_above=40, alert_ahead=240)
    keys = [b"%d" % number for number in range(series)]
    for tick, y in zip(ticks, np.random.default_rng(0).normal(size=(len(ticks), series)), strict=True):
        engine.step(keys, y, ticks=tick)
    assert engine.alerts() == []


def test_a_young_series_that_clearly_fills_is_told_of():
    (fired,) = feed(
        engine_of(TREND, adaptive=True, alert_above=200, alert_ahead=240), T[:30] + 0.3 * noise(30)
    )
    assert fired["t"] < 15
    assert fired["crosses_at"] == pytest.approx(200, rel=0.1)


def test_a_series_from_before_its_alerts_is_not_young():
    engine = engine_of(TREND)
    feed(engine, 0.03 * T[:500])
    engine.catalog.put(document(TREND, alert_above=20, alert_ahead=240))
    assert story(feed(engine, [15.0], start=500)) == [("limit", "firing", 500)]
