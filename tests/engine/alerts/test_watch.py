"""Alerts through batches, restarts, late data, silence, new models and dropped series."""

import numpy as np
import pytest

from streamfilter.errors import InputError
from tests.engine.alerts.support import TREND, document, engine_of, feed, noise, restarted, send, story, taken

ALL = {"alert_threshold": 1e-4, "alert_above": 20, "silent_after": 5}
START = 1_800_000_000  # in seconds


def troubled_rows(late):
    rng = np.random.default_rng(1)
    rows = []
    for t in range(240):
        for number, series in enumerate("abc"):
            if not 150 <= t - 10 * number < 160:
                y = rng.normal() + 40 * (60 <= t - 7 * number < 75) + 30 * (t == 200)
                rows.append(
                    (t + late * rng.integers(3), series, t + 10**5 * (t >= 220), None if t % 31 == 30 else y)
                )
    return [row[1:] for row in sorted(rows, key=lambda row: row[0])]


@pytest.mark.parametrize(
    "keys",
    [{}, {"lateness": 4}, {"adaptive": True, "max_gap": 500}, {"combine": "mean", "lateness": 4}],
    ids=str,
)
def test_batches_and_restarts_change_no_alert_and_no_state(keys):
    rows, outcomes = troubled_rows("lateness" in keys), []
    for size in (len(rows), 17, 3):
        engine, alerts, stored = engine_of(TREND, alert_ahead=5, **ALL, **keys), [], {}
        engine.catalog.put(document(series="c", **ALL, **keys))
        for at in range(0, len(rows), size):
            some = rows[at : at + size]
            engine.process([row[0].encode() for row in some], [{"t": t, "y": y} for _, t, y in some])
            alerts += taken(engine)
            engine = restarted(engine, stored)
        outcomes.append((alerts, stored))
    assert outcomes[0] == outcomes[1] == outcomes[2]
    for series in "abc":
        for kind in ("anomaly", "limit", "silent"):
            states = [one["state"] for one in alerts if (one["series"], one["kind"]) == (series, kind)]
            assert states[:2] == ["firing", "resolved"]
            assert all(states[i] != states[i + 1] for i in range(len(states) - 1))


def test_a_correction_counts_where_it_changes_the_present():
    engine = engine_of(lateness=5, alert_threshold=1e-4, outlier_threshold=1e-3)
    assert not feed(engine, noise(50))
    assert not send(engine, [("a", 46, 50.0)])
    assert story(send(engine, [("a", 49, 50.0)])) == [("anomaly", "firing", 49)]
    assert not send(engine, [("a", 47, 0.1), ("a", 49, 0.0)])
    assert story(feed(engine, noise(20), start=50)) == [("anomaly", "resolved", 52)]


def live(**keys):
    return engine_of(period="1min", origin=START, **({"silent_after": 5} | keys))


def arrive(engine, *minutes, series="a", y=1.0, delay=0):
    times = [START + 60 * minute for minute in minutes]
    return send(engine, [(series, t, y) for t in times], [1000 * (t + delay) for t in times])


def at(engine, minute):
    engine.check_alerts(int(1000 * (START + 60 * minute)))
    return taken(engine)


def test_a_silence_gives_the_same_records_live_and_in_a_backlog():
    engine, stored = live(), {}
    assert arrive(engine, 0, 1, 6) + at(engine, 11.4) == []
    engine = restarted(engine, stored)
    alerts = at(engine, 11.6)
    assert story(alerts) == [("silent", "firing", START + 660)]
    engine = restarted(engine, stored)
    alerts += at(engine, 20) + arrive(engine, 21) + at(engine, 22)
    assert alerts == arrive(live(), 0, 1, 6, 21)


def test_a_sender_whose_clock_is_behind_is_not_silent():
    engine = live()
    for minute in range(100, 120):
        assert arrive(engine, minute) + arrive(engine, minute - 60, series="slow") + at(engine, minute) == []
    assert [alert["series"] for alert in at(engine, 125)] == ["a", "slow"]


def test_a_timestamp_from_the_future_hides_no_silence():
    engine = live()
    arrive(engine, 0, series="wrong", delay=10**8)
    assert arrive(engine, 0) + at(engine, 0) == []
    assert len(at(engine, 6)) == 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("stamp", [1000 * (START + 10**8), 2**62, 2**63 - 1])
def test_nor_does_it_after_a_restart(stamp):
    engine = live()
    send(engine, [("a", START, 1.0)], [stamp])
    engine = restarted(engine, {})
    assert at(engine, 0) + at(engine, 5) == []
    assert story(at(engine, 6)) == [("silent", "firing", START + 300)]


def test_readings_without_a_value_do_not_break_a_silence():
    engine = live()
    assert arrive(engine, 0) + arrive(engine, 1, 2, 3, 4, 5, 6, y=None) == []
    assert len(at(engine, 6)) == 1
    assert arrive(engine, 7, y=None) == []


def test_a_weekend_is_no_silence_in_business_days():
    engine, day = engine_of(period="1b", silent_after=1), 86_400_000
    friday = int(np.datetime64("2026-12-11T09:00", "ms").astype(int))
    send(engine, [("a", "2026-12-11", 1.0)], [friday])
    engine.check_alerts(friday + 3 * day)
    assert not taken(engine)
    engine.check_alerts(friday + 4 * day)
    assert [alert["t"][:10] for alert in taken(engine)] == ["2026-12-14"]


@pytest.mark.parametrize("checked", [True, False], ids=["live", "backlog"])
@pytest.mark.parametrize("nulls", [True, False], ids=["nulls", "nothing"])
@pytest.mark.parametrize(
    "keys",
    [{"combine": "mean"}, {"combine": "sum", "lateness": 2}, {"combine": "last", "counter": True}],
    ids=str,
)
def test_under_combine_a_silence_goes_by_the_readings(keys, nulls, checked):
    engine, stored, alerts = live(**keys), {}, []
    for minute in range(25):
        if nulls or not 5 < minute < 20:
            alerts += arrive(engine, minute, minute + 0.2, y=None if 5 < minute < 20 else float(minute))
        alerts += at(engine, minute + 0.3) if checked else []
        assert len(alerts) == (2 if minute >= 20 else checked and minute > 10)
        engine = restarted(engine, stored) if minute in (3, 15) else engine
    engine.flush()
    assert story(alerts + taken(engine)) == [
        ("silent", "firing", START + 600),
        ("silent", "resolved", START + 1200),
    ]


def test_a_check_at_the_time_of_an_old_record_makes_no_other_series_old():
    engine = live()
    arrive(engine, 100)
    arrive(engine, 40, series="slow")
    engine.check_alerts(1000 * (START + 60 * 40), clock_ms=1000 * (START + 60 * 100))
    assert at(engine, 101) == []
    assert len(at(engine, 106)) == 2


def test_at_the_end_of_a_file_series_are_set_against_the_newest():
    engine = engine_of(silent_after=5)
    for series, count in (("whole", 100), ("dead", 40), ("nearly", 95)):
        assert not feed(engine, np.zeros(count), series=series)
    engine.check_alerts()
    assert taken(engine) == [{"series": "dead", "kind": "silent", "state": "firing", "t": 44}]


@pytest.mark.parametrize("now_ms", [None, 1000 * START])
def test_without_a_period_an_older_series_ends_no_anomaly_of_a_younger_one(now_ms):
    engine = engine_of(alert_threshold=1e-6, alert_hold=5)
    assert not feed(engine, noise(500), series="old")
    assert story(feed(engine, [*noise(20), 50.0])) == [("anomaly", "firing", 20)]
    engine.check_alerts(now_ms)
    assert not taken(engine)


def all_firing():
    engine = live(**ALL)
    alerts = arrive(engine, *range(10)) + arrive(engine, 10, y=500.0) + at(engine, 16)
    assert [state for _, state, _ in story(alerts)] == ["firing"] * 3
    return restarted(engine, {})


@pytest.mark.parametrize(
    "ending",
    [
        lambda engine: engine.reset(b"a"),
        lambda engine: engine.expire(2**60),
        lambda engine: engine.catalog.remove("*") or engine.check_alerts(START * 1000),
        lambda engine: engine.catalog.put(document(period="1min")) or engine.check_alerts(START * 1000),
        lambda engine: (
            engine.catalog.put(document(period="1min"))
            or engine.process([b"a"] * 2, [{"t": START + 1200, "y": 1}] * 2)
        ),
        lambda engine: (
            engine.catalog.put(document(period="1h", **ALL))
            or engine.process([b"a"], [{"t": START + 7200, "y": 1}])
        ),
    ],
    ids=["reset", "expired", "no model", "no alerts", "no alerts and a reading", "another period"],
)
def test_no_alert_outlives_its_series_or_its_rule(ending):
    engine = all_firing()
    ending(engine)
    alerts = taken(engine)
    assert sorted((kind, state) for kind, state, _ in story(alerts)) == [
        (kind, "resolved") for kind in ("anomaly", "limit", "silent")
    ]
    assert [alert["limit"] for alert in alerts if alert["kind"] == "limit"] == [20]
    assert engine.changes()[0] == [b"a"]
    assert not at(engine, 17)


def test_the_anomaly_of_a_dead_series_ends_with_its_hold():
    engine = all_firing()
    assert story(at(engine, 80)) == [("anomaly", "resolved", START + 60 * 70)]


@pytest.mark.parametrize(
    ("keys", "ended"),
    [({"adaptive": True}, []), ({"alert_above": 1000}, ["limit"]), (TREND, ["anomaly"])],
    ids=["same states", "a higher limit", "other states"],
)
def test_a_new_version_goes_on_with_the_incidents_that_it_can(keys, ended):
    engine = engine_of(**ALL)
    assert len(feed(engine, [0] * 20 + [500] * 5)) == 2
    engine.catalog.put(document(**ALL | keys))
    assert story(feed(engine, [500] * 5, start=25)) == [
        (kind, "resolved", 24 + (kind == "limit")) for kind in ended
    ]


def test_a_damaged_part_is_refused():
    engine = engine_of(alert_above=20)
    feed(engine, [30.0, 30.0, 30.0])
    keys, (record,) = engine.changes()
    side_and_limit = np.array([1.0, 20.0]).tobytes()
    with pytest.raises(InputError, match="'alerts' is out of range"):
        engine.restore(keys, [record.replace(side_and_limit, np.array([7.0, 20.0]).tobytes())])
