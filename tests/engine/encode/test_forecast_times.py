"""`forecast_t`: the forecasts' times, spelled as `t` is."""

from datetime import UTC, datetime

import pandas as pd
import pytest

import streamfilter as sf
from streamfilter.engine import Options
from streamfilter.model.clock.clock import Clock
from tests.engine.streams import LEVEL, engine_for, results

BERLIN = "Europe/Berlin"
OPTIONS = Options(horizon=2, fields="t,forecast_t,gap")
DRIFTING = sf.local_level(continuous=True).with_params([1.0, 0.1])


def engine_on(clock, options=OPTIONS, **settings):
    return engine_for(DRIFTING if clock.continuous else LEVEL, options, clock=clock, **settings)


def utc(*parts):
    return datetime(*parts, tzinfo=UTC)


CASES = [
    (Clock(), 7, [8, 9]),
    (Clock("1d"), "2024-02-28", ["2024-02-29", "2024-03-01"]),
    (Clock("1d", origin="2024-01-01"), 1709078400, [1709164800, 1709251200]),
    (Clock("1d", origin=1704067200), "2024-02-28", ["2024-02-29", "2024-03-01"]),
    (Clock("1d"), 20240228, [20240229, 20240301]),
    (Clock("1d"), "2024-02-28T00:00:00-05:00", ["2024-02-29T00:00:00-05:00", "2024-03-01T00:00:00-05:00"]),
    (Clock("1b"), "2024-03-07", ["2024-03-08", "2024-03-11"]),
    (Clock("1w"), "2024-03-03", ["2024-03-10", "2024-03-17"]),
    (Clock("1w", origin="2024-01-01"), "2024-03-05", ["2024-03-11", "2024-03-18"]),
    (Clock("1mo"), "2023-12-31", ["2024-01-31", "2024-02-29"]),
    (Clock("1mo", origin="2023-01-30"), "2023-02-28", ["2023-03-30", "2023-04-30"]),
    (Clock("1mo", origin="2020-01-01"), "2023-11", ["2023-12", "2024-01"]),
    (Clock("1mo"), 202311, [202312, 202401]),
    (Clock("3mo"), "2023-Q3", ["2023-Q4", "2024-Q1"]),
    (Clock("1y"), 2023, [2024, 2025]),
    (Clock("1y"), "9997-01-01", ["9998-01-01", None]),
    (Clock("1mo@1,15"), "2024-02-15", ["2024-03-01", "2024-03-15"]),
    (Clock("1min"), 1700000042, [1700000100, 1700000160]),
    (Clock("1min"), 1700000040.0, [1700000100.0, 1700000160.0]),
    (Clock("1min"), "1700000040", ["1700000100", "1700000160"]),
    (Clock("1s", epoch_unit="ns"), 1700000000 * 10**9, [1700000001 * 10**9, 1700000002 * 10**9]),
    (Clock("1h"), "2024-01-01 23:00", ["2024-01-02 00:00", "2024-01-02 01:00"]),
    (Clock("12h"), "2024-01-01", ["2024-01-01T12:00:00", "2024-01-02T00:00:00"]),
    (Clock("1h"), "2024-01-01T10:00:02.250Z", ["2024-01-01T11:00:00.000Z", "2024-01-01T12:00:00.000Z"]),
    (Clock("1h"), "2024-01-01T10:00:00+0100", ["2024-01-01T11:00:00+0100", "2024-01-01T12:00:00+0100"]),
    (Clock("1h"), utc(2024, 1, 1, 10), [utc(2024, 1, 1, 11), utc(2024, 1, 1, 12)]),
    (Clock("500ms"), "2024-01-01T10:00:00Z", ["2024-01-01T10:00:00.5Z", "2024-01-01T10:00:01Z"]),
    (Clock("1h", BERLIN), "2024-03-31T01:00:00", ["2024-03-31T03:00:00", "2024-03-31T04:00:00"]),
    (Clock("1h", BERLIN), "2024-10-27T01:00+02:00", ["2024-10-27T02:00+02:00", "2024-10-27T02:00+01:00"]),
    (Clock("1d", BERLIN), "2024-03-29T23:00:00Z", ["2024-03-30T23:00:00Z", "2024-03-31T22:00:00Z"]),
    (Clock("1d", BERLIN), 1711753200, [1711839600, 1711922400]),
    (Clock("continuous"), 1700000000.25, [1700000001.25, 1700000002.25]),
    (Clock("continuous"), "2024-01-01T10:00:59.4Z", ["2024-01-01T10:01:00.4Z", "2024-01-01T10:01:01.4Z"]),
]


@pytest.mark.parametrize(("clock", "t", "expected"), CASES)
def test_the_times_follow_the_calendar_in_the_spelling_of_t(clock, t, expected):
    (row,) = results(engine_on(clock), [{"t": t, "y": 1.0}])
    assert row["forecast_t"] == expected
    assert list(map(type, row["forecast_t"])) == list(map(type, expected))
    # A reading at each of these times is the series' very next.
    rows = results(engine_on(clock), [{"t": each, "y": 1.0} for each in (t, *filter(None, expected))])
    assert {row["gap"] for row in rows} == {0}


@pytest.mark.parametrize(
    ("period", "frequency"), [("30min", "30min"), ("1d", "D"), ("1b", "B"), ("1mo", "MS"), ("3mo", "QE")]
)
def test_pandas_has_the_same_times_through_changes_of_the_clock(period, frequency):
    times = [time.isoformat() for time in pd.date_range("2024-10-26", periods=300, freq=frequency, tz=BERLIN)]
    engine = engine_on(Clock(period, BERLIN, origin=times[0]), Options(horizon=20, fields=["forecast_t"]))
    rows = results(engine, [{"t": t, "y": 1.0} for t in times[:-20]])
    assert [row["forecast_t"] for row in rows] == [times[i + 1 : i + 21] for i in range(280)]


@pytest.mark.parametrize(
    ("t", "expected"),
    [
        ("2024-01-01T24:00:00Z", ["2024-01-02T01:00:00Z", "2024-01-02T02:00:00Z"]),
        ("\uff12024-01-01T10:00+01:00", ["2024-01-01T11:00+01:00", "2024-01-01T12:00+01:00"]),
        ("9999-12-31T23:59:59-23:59", [None, None]),
        ("0001-01-01T00:00:00+23:59", [None, None]),
    ],
)
def test_an_odd_time_that_the_clock_takes_stops_no_batch(t, expected):
    (row,) = results(engine_on(Clock("1h", BERLIN)), [{"t": t, "y": 1.0}])
    assert row["forecast_t"] == expected


def test_a_revision_looks_ahead_from_its_own_period():
    rows = results(engine_on(Clock(), lateness=3), [{"t": t, "y": 1.0} for t in (0, 2, 1)])
    assert [row["forecast_t"] for row in rows] == [[1, 2], [3, 4], [2, 3], [3, 4]]


def test_a_reading_without_a_time_goes_by_its_record():
    (row,) = results(engine_on(Clock("1h")), [{"y": 1.0}], timestamps=[1704103200_000])
    assert [row["t"], *row["forecast_t"]] == [f"2024-01-01T{hour}:00:00Z" for hour in (10, 11, 12)]
