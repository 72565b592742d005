"""A file that has to be sorted gives what the file in order gives."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from streamfilter.model.clock.clock import Clock
from streamfilter.model.document import Columns, Document
from streamfilter.model.families.structural import local_level
from tests.local.support import TREND, as_csv, parsed


def around_clock_change(minutes):
    """Rows whose local times, written without an offset, pass twice through 02:00 to 03:00."""
    start = datetime(2026, 10, 24, 22, tzinfo=UTC)
    times = [start + timedelta(minutes=n) for n in range(0, 360, minutes)]
    local = [time.astimezone(ZoneInfo("Europe/Berlin")).strftime("%Y-%m-%d %H:%M") for time in times]
    return [("a", time, n * n) for n, time in enumerate(local)]


@pytest.mark.parametrize("minutes", [15, 30, 60])
def test_a_file_with_the_newest_row_first_passes_through_the_repeated_hour(folder, minutes):
    rows = around_clock_change(minutes)
    documents = [TREND.replace(clock=Clock(f"{minutes}min", "Europe/Berlin"))]
    results, letters = folder.unbroken(as_csv(rows[::-1]), documents=documents)
    assert (results, letters) == folder.unbroken(as_csv(rows), documents=documents)
    assert [result["gap"] for result in parsed(results)] == [0] * len(rows)


def test_a_table_of_one_variable_a_row_passes_through_the_repeated_hour(folder):
    rows = around_clock_change(15)
    model = local_level(exog=1).with_params({"obs_var": 1.0, "level_var": 0.1})
    documents = [Document(model, columns=Columns(exog=["x"]), clock=Clock("15min", "Europe/Berlin"))]
    plain = "t,y,x\n" + "".join(f"{t},{y},{y % 7}\n" for _, t, y in rows)
    stacked = "t,variable,value\n" + "".join(f"{t},y,{y}\n{t},x,{y % 7}\n" for _, t, y in rows)
    assert folder.unbroken(stacked, documents=documents) == folder.unbroken(plain, documents=documents)


@pytest.mark.parametrize(
    ("clock", "times", "typo"),
    [
        (Clock("1d"), [f"2026-01-0{day}" for day in range(1, 7)], "2006-01-04"),
        (Clock("1h", epoch_unit="ms"), [1772323200000 + 3600000 * n for n in range(6)], 1472323200000),
        (Clock(), list(range(6)), -5_000_000),
    ],
)
def test_a_time_far_in_the_past_is_rejected_alone(folder, clock, times, typo):
    documents = [TREND.replace(clock=clock)]
    rows = [("old", typo, 1), *(("a", time, n) for n, time in enumerate(times))]
    results, letters = folder.unbroken(as_csv([*rows[:4], ("a", typo, 9), *rows[4:]]), documents=documents)
    assert results == folder.unbroken(as_csv(rows), documents=documents)[0]
    assert [(letter["exception"], letter["line"]) for letter in parsed(letters)] == [("late", 6)]


def test_rows_within_max_gap_are_sorted_to_the_front_however_few(folder):
    rows = [("a", t, 1) for t in (-11, 0, 1, 2, 3)] + [("b", 500, 1)]
    documents = [TREND.replace(max_gap=10)]
    results, letters = folder.unbroken(as_csv(rows[::-1]), documents=documents)
    assert (results, letters) == (folder.unbroken(as_csv(rows), documents=documents)[0], b"")
