"""Expected ticks come from pandas' calendars, or from the dates themselves."""

from datetime import UTC, date, datetime

import msgpack
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamfilter.errors import InputError
from streamfilter.model.clock import Clock, infer_clock

PERIODS = [None, "continuous", "10ms", "15min", "1h", "1d", "3d", "1b", "1w", "1mo", "1q", "1y"]


def steps(clock, times):
    ticks, errors = clock.series_ticks(times)
    assert not errors
    return np.diff(ticks).tolist()


def spellings(index):
    """The same instants with their offset, in UTC, as local times and as epoch seconds."""
    yield [time.isoformat() for time in index]
    yield [time.isoformat() for time in index.tz_convert("UTC")]
    yield [time.isoformat() for time in index.tz_localize(None)]
    yield [int(time.timestamp()) for time in index]


def iso(index):
    return [time.isoformat().removesuffix("T00:00:00") for time in index]


def jittered(start, frequency, spread, count=300, seed=1):
    noise = np.random.default_rng(seed).uniform(-spread, spread, count)
    return pd.date_range(start, periods=count, freq=frequency) + pd.to_timedelta(noise, "s").round("us")


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York", "Australia/Lord_Howe", "Asia/Kolkata"])
@pytest.mark.parametrize(
    ("period", "frequency", "count"),
    [("30min", "30min", 15_000), ("1d", "D", 400), ("1b", "B", 300), ("1w", "W", 60), ("1mo", "MS", 30)],
)
def test_clock_changes_give_no_gap_and_no_duplicate(zone, period, frequency, count):
    index = pd.date_range("2025-02-01", periods=count, freq=frequency, tz=zone)
    for times in spellings(index):
        assert set(steps(Clock(period, zone), times)) == {1}
        inferred = infer_clock(times, timezone=zone)
        assert inferred.period == period
        assert set(steps(inferred, times)) == {1}


def test_a_repeated_hour_offers_both_of_its_ticks():
    clock = Clock("1h", "Europe/Berlin")
    ticks, errors, later = clock.read(["2025-10-26T01:00", "2025-10-26T02:00", "2025-03-30T02:00"])
    first, second = clock.ticks(["2025-10-26T00:00Z", "2025-10-26T01:00Z"])[0]
    assert (ticks[1], later, errors) == (first, {1: second}, {})
    assert [clock.label(first), clock.label(second)] == [
        "2025-10-26T02:00:00+02:00",
        "2025-10-26T02:00:00+01:00",
    ]


def test_a_repeated_hour_is_settled_in_a_newest_first_file_and_over_two_years():
    index = pd.date_range("2024-10-20", "2025-11-01", freq="h", tz="Europe/Berlin")
    assert set(steps(Clock("1h", "Europe/Berlin"), iso(index.tz_localize(None))[::-1])) == {-1}


@pytest.mark.parametrize(
    ("times", "period"),
    [
        (iso(pd.date_range("2023-01-31", periods=40, freq="ME")), "1mo"),
        (iso(pd.date_range("2023-02-28", periods=40, freq="BME")), "1mo"),
        (iso(pd.date_range("2023-01-01", periods=40, freq="BMS")), "1mo"),
        ([f"{2000 + n // 12}-{n % 12 + 1:02}-{14 + n % 3}" for n in range(40)], "1mo"),
        ([f"{1949 + n // 12}-{n % 12 + 1:02}" for n in range(40)], "1mo"),
        ([f"{1949 + n // 4}Q{n % 4 + 1}" for n in range(40)], "1q"),
        ([round(1949 + n / 12, 3) for n in range(40)], "1mo"),
        ([1959.25 + n / 4 for n in range(40)], "1q"),
        ([(1949 + n // 12) * 100 + n % 12 + 1 for n in range(40)], "1mo"),
        ([int(day.strftime("%Y%m%d")) for day in pd.date_range("2024-02-01", periods=90)], "1d"),
        (iso(pd.date_range("2020-02-01", periods=20, freq="QE-FEB")), "1q"),
        (iso(pd.date_range("1871", periods=20, freq="YS")), "1y"),
        (iso(pd.date_range("1871", periods=3, freq="YE")), "1y"),
        (iso(pd.date_range("2024-01-06", periods=9, freq="28D")), "4w"),
        (iso(pd.date_range("2024-01-06", periods=30, freq="30D")), "30d"),
        (iso(pd.date_range("2024-01-01", periods=5)), "1d"),
        (iso(pd.date_range("2024-01-01 16:00", periods=30, freq="B")), "1b"),
        (iso(pd.date_range("2024-01-01 00:30", periods=30, freq="h")), "1h"),
        (iso(pd.date_range("2024-01-01", periods=30, freq="7min")), "7min"),
        (iso(pd.date_range("2024-01-01", periods=30, freq="36h")), "36h"),
        (iso(pd.date_range("2024-01-01", periods=24, freq="MS", tz="Europe/London")), "1mo"),
        (iso(pd.date_range("2024-01-01", periods=400, freq="B", tz="Pacific/Auckland")), "1b"),
        (iso(jittered("2024-01-01", "10s", 3)), "10s"),
        (iso(jittered("2024-01-01 00:07:30", "15min", 200)), "15min"),
        (iso(jittered("2024-01-01 12:00", "D", 7200)), "1d"),
        (iso(jittered("2024-01-01", "MS", 30, count=40)), "1mo"),
        (iso(jittered("2024-01-01", "10ms", 0.002)), "10ms"),
        ([n / 10 for n in range(100)], "100ms"),
        ([1_750_000_000 + 60 * n for n in range(100)], "1min"),
        ([1_750_000_000_000 + 250 * n for n in range(100)], "250ms"),
        ([1_750_000_000 * 10**9 + n * 10**9 for n in range(100)], "1s"),
        ([-86_400 * 4000 + 86_400 * n for n in range(100)], "1d"),
        (list(range(1790, 1980, 10)), "10y"),
        (list(range(1871, 1971)), None),
        ([str(year) for year in range(1871, 1971)], None),
        (list(range(100)), None),
        (pd.date_range("2024-01-01", periods=50, freq="h").to_numpy(), "1h"),
        (list(pd.date_range("2024-01-01", periods=50, freq="W").date), "1w"),
    ],
    ids=lambda value: str(value[1]) if isinstance(value, list | np.ndarray) else str(value),
)
def test_the_period_is_inferred_and_every_row_is_the_next_step(times, period):
    clock = infer_clock(times)
    assert clock.period == period
    assert set(steps(clock, times)) == {1}
    assert infer_clock(times[::-1]) == clock
    assert infer_clock(times, period) == clock
    ticks = clock.ticks(times)[0]
    assert clock.ticks([clock.label(tick) for tick in ticks])[0].tolist() == ticks.tolist()


@pytest.mark.parametrize(("frequency", "period"), [("5min", "5min"), ("D", "1d"), ("W", "1w"), ("MS", "1mo")])
@pytest.mark.parametrize("share", [0.9, 0.4])
def test_rows_that_are_really_missing_stay_gaps(frequency, period, share):
    kept = np.flatnonzero(np.random.default_rng(2).random(300) < share)
    times = iso(pd.date_range("2000-01-01", periods=300, freq=frequency)[kept])
    clock = infer_clock(times)
    assert (clock.period, steps(clock, times)) == (period, np.diff(kept).tolist())


@pytest.mark.parametrize(
    ("times", "period"),
    [([1, 3, 7, 20, 22], None), ([0, 5, 10, 20], "5s"), ([0, 101, 199, 300, 400], "100s")],
)
def test_whole_numbers_with_gaps_are_steps_unless_they_keep_a_stride(times, period):
    assert infer_clock(times).period == period


def test_a_sensor_that_runs_slow_gets_its_own_period():
    times = 1_750_000_000 + np.cumsum(np.random.default_rng(3).normal(10.3, 0.01, 2000))
    assert set(steps(infer_clock(times), times)) == {1}


def test_the_series_of_a_fleet_are_spaced_each_on_its_own():
    times = [time for seed in range(20) for time in iso(jittered("2024-01-01", "min", 5, 30, seed))]
    assert infer_clock(times, series=np.repeat(np.arange(20), 30).tolist()).period == "1min"


def test_uneven_times_are_not_forced_on_a_grid():
    times = np.cumsum(np.random.default_rng(4).exponential(3, 200)).round(3).tolist()
    with pytest.raises(InputError, match="--period continuous"):
        infer_clock(times)
    clock = infer_clock(times, "continuous")
    np.testing.assert_allclose(clock.elapsed(np.diff(clock.ticks(times)[0])), np.diff(times), atol=1e-9)
    assert clock.label(clock.ticks(times)[0][5]) == times[5]


def test_the_inference_is_told_in_a_sentence():
    assert infer_clock(["1949-01", "1949-02", "1949-03"]).describe() == (
        'Times are 1 month apart, from 1949-01 (period = "1mo").'
    )
    assert (
        "milliseconds since 1970" in infer_clock([1_750_000_000_000 + 500 * n for n in range(9)]).describe()
    )


@pytest.mark.parametrize(
    ("unit", "time", "cure"),
    [
        ("s", 1_750_000_000_000, "ms"),
        ("ms", 1_750_000_000, "s"),
        ("ms", 1.75e15, "us"),
        ("s", 175 * 10**16, "ns"),
    ],
)
def test_an_epoch_number_in_the_wrong_unit_names_the_right_one(unit, time, cure):
    assert f'epoch_unit = "{cure}"' in Clock("1h", epoch_unit=unit).ticks([time])[1][0]
    with pytest.raises(InputError, match=f'epoch_unit = "{cure}"'):
        infer_clock([time, time + 1000], epoch_unit=unit)


def test_uptime_in_milliseconds_is_no_wrong_unit():
    assert steps(Clock("1s", epoch_unit="ms", origin=0), [1_750_000_000, 1_750_001_000]) == [1]


def test_every_spelling_of_an_instant_has_one_tick():
    moment = datetime(2026, 3, 1, 14, tzinfo=UTC)
    seconds = int(moment.timestamp())
    times = [moment, seconds, float(seconds), str(seconds), msgpack.Timestamp(seconds), "2026-03-01 14:00"]
    times += [" 2026-03-01t14:00:00z ", "2026-03-01T09:00:00.000000001-05:00", "2026-03-01 14:00:00 UTC"]
    clock = Clock("1s")
    assert clock.ticks([*times, np.datetime64("2026-03-01T14", "ns")])[0].tolist() == [seconds] * 10
    assert clock.ticks_of_timestamps([seconds * 1000]).tolist() == [seconds]
    assert steps(Clock("1h"), ["2026-03-01T23:00", "2026-03-01T24:00", "2026-03-02T01:00"]) == [1, 1]


def test_years_and_months_are_times():
    assert steps(Clock("1y"), [1871, "1872", "1873-06-30", date(1874, 12, 31), 1875.0]) == [1] * 4
    assert Clock("1y", origin=1871).label(Clock("1y").ticks([1970])[0][0]) == 1970
    month_ends = Clock("1mo", origin="2023-04-30")
    assert month_ends.label(month_ends.ticks(["2024-02"])[0][0]) == "2024-02-29"


def test_a_weekend_is_no_business_day():
    assert "weekend" in Clock("1b").ticks(["2026-03-06", "2026-03-07"])[1][1]


@pytest.mark.parametrize("period", PERIODS[2:])
def test_a_later_origin_on_the_same_grid_changes_no_tick(period):
    early = Clock(period, "America/New_York", origin="2020-01-06T09:30:00")
    late = Clock(period, "America/New_York", origin=early.label(early.ticks([early.origin])[0][0] + 37))
    assert late.identity == early.identity


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"period": "1m"}, "1min for minutes or 1mo"),
        ({"period": "0d"}, "positive"),
        ({"period": 7}, "cannot read period"),
        ({"timezone": "Europe/Berlinn"}, "unknown timezone"),
        ({"timezone": "Europe"}, "unknown timezone"),
        ({"epoch_unit": "sec"}, "epoch_unit"),
        ({"period": "1d", "origin": "soon"}, "origin"),
    ],
)
def test_a_wrong_setting_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Clock(**settings)


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%dT%H:%M:%S-05:00"]
)
def test_a_long_column_with_one_wrong_character_reads_as_its_rows_do(form):
    clock = Clock("continuous", "Europe/Berlin")
    column = list(pd.date_range("2000-02-10 10:50:50", periods=20, freq="D").strftime(form))
    for place in range(len(column[0])):
        for character in "046 x":
            times = [*column[:-1], column[-1][:place] + character + column[-1][place + 1 :]]
            ticks, errors = clock.ticks(times)
            alone, error = clock.ticks([times[0], times[-1]])
            assert (ticks[0], ticks[-1], errors.get(19)) == (*alone, error.get(1))


ANY_TIME = st.one_of(
    st.none(), st.booleans(), st.integers(), st.floats(), st.text(max_size=12), st.binary(max_size=3),
    st.integers(0, 2 * 10**9), st.lists(st.integers(), max_size=1), st.dates().map(str),
    st.datetimes(timezones=st.none() | st.timezones()).map(datetime.isoformat),
    st.integers(-(2**63), 2**63 - 1).map(msgpack.Timestamp),
)  # fmt: skip


@pytest.mark.filterwarnings("error")
@given(st.sampled_from(PERIODS), st.sampled_from(["UTC", "Europe/Berlin"]), st.lists(ANY_TIME, max_size=6))
def test_any_value_gives_the_same_tick_or_error_alone_and_in_a_batch(period, zone, times):
    clock = Clock(period, zone)
    ticks, errors = clock.ticks(times + times)
    for position, time in enumerate(times + times):
        alone, error = clock.ticks([time])
        assert (alone[0], error.get(0)) == (ticks[position], errors.get(position))
        assert clock.label(alone[0]) is not None
