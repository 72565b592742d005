"""`combine` and `counter` from a file to a model, and on to the stream. pandas is the judge."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from streamfilter.errors import InputError
from streamfilter.model.document import read_documents
from tests.offline.commands.running import call, numbers, table, walk, write_csv, write_json

TIMES = pd.date_range("2026-03-01 00:07", periods=360, freq="10min")
Y = pd.Series(walk(360).round(2), TIMES)
LEVEL = {"kind": "local_level", "params": {"obs_var": 1, "level_var": 0.1}}


def saved(name, series):
    return write_csv(name, t=[t.isoformat() for t in series.index], y=series.tolist())


def fit(series, *options):
    told = call("fit", saved("a.csv", series), "--model", "local_level", "--out", "m.json", *options)
    return read_documents("m.json")[0], told


def run(*arguments):
    return [json.loads(line) for line in call("run", *arguments).stdout.splitlines()]


def assert_alike(found, wanted):
    assert found.model.params == pytest.approx(wanted.model.params, rel=1e-4, abs=1e-8)
    assert found.end.state.mean == pytest.approx(wanted.end.state.mean, rel=1e-6)
    assert found.clock.label(found.end.tick) == wanted.clock.label(wanted.end.tick)


@pytest.mark.parametrize("how", ["mean", "sum", "min", "max", "last", "count"])
def test_a_fit_is_that_of_the_resampled_series(how):
    series = Y.drop(TIMES[[50, 61, *range(120, 138)]])
    wanted = fit(series.resample("1h").agg(how).dropna())[0]
    found = fit(series.sample(frac=1, random_state=0), "--period", "1h", "--combine", how)[0]
    assert_alike(found, wanted)
    assert (found.combine, found.to_dict()["format"], found.clock.origin) == (how, 2, "2026-03-01T00:00:00")


@pytest.mark.parametrize(
    ("times", "period", "origin"),
    [
        (1_772_323_620 + 600 * np.arange(99), "1h", 1_772_323_200),
        (1_772_323_620_000 + 40_000_000 * np.arange(99), "1d", 1_772_323_200_000),
        (7 + 10 * np.arange(99), "1min", 0),
        ([f"{t}Z" for t in TIMES.strftime("%Y-%m-%dT%H:%M")], "1h", "2026-03-01T00:00:00Z"),
        (pd.date_range("2026-03-04", periods=200).strftime("%Y-%m-%d"), "1w", "2026-03-02"),
        (pd.date_range("2026-03-04", periods=400).strftime("%Y-%m-%d"), "1mo", "2026-03-01"),
    ],
)
def test_periods_begin_at_round_times(times, period, origin):
    data = write_csv("a.csv", t=list(times), y=walk(len(times)))
    call("fit", data, "--model", "local_level", "--period", period, "--combine", "mean", "--out", "m.json")
    assert run("m.json", data)[0]["t"] == origin


def test_a_sum_that_the_file_cuts_short_is_left_out():
    wanted = fit(Y.resample("1h").sum().iloc[1:-1])[0]
    found, told = fit(Y.iloc[1:-1], "--period", "1h", "--combine", "sum", "--report", "r.html")
    assert_alike(found, wanted)
    assert "ends within a period" in told.stderr
    assert "sum per period" in told.stdout
    assert Path("r.html").stat().st_size
    assert table("forecast", "m.json", "a.csv")[0]["t"] == "2026-03-03T11:00:00"


def test_smooth_and_forecast_see_the_periods():
    model = write_json("m.json", **LEVEL, period="1h", combine="mean")
    plain = write_json("plain.json", **LEVEL, period="1h")
    data, hourly = saved("a.csv", Y), saved("b.csv", Y.resample("1h").mean())
    for command, name in (("smooth", "y"), ("smooth", "estimate"), ("forecast", "forecast")):
        wanted = numbers(table(command, plain, hourly), name)
        assert numbers(table(command, model, data), name) == pytest.approx(wanted)


@pytest.mark.parametrize("options", [(), ("--period", "1h", "--combine", "last")])
def test_a_stream_goes_on_from_the_total_that_fit_ended_with(options):
    totals = 2**60 + (100 * Y).round().astype(np.int64).cumsum()
    own = totals.resample("1h").last() if options else totals
    increases, cut = (own - 2**60).diff().dropna(), 50 if options else 300
    wanted = fit(increases.iloc[: cut - 1])[0]
    assert_alike(fit(totals.iloc[:300], "--counter", *options)[0], wanted)
    later = saved("b.csv", totals.iloc[300:])
    rows = run("m.json", later)
    assert [row["value"][0] for row in rows] == increases.iloc[cut - 1 :].tolist()
    assert {row["status"] for row in rows} == {"ok"}
    assert numbers(table("smooth", "m.json", later), "y").tolist() == increases.iloc[cut - 1 :].tolist()


def test_a_stream_that_begins_in_the_last_fitted_period_starts_warm():
    fit(Y.iloc[:303], "--period", "1h", "--combine", "mean")
    rows = run("m.json", saved("b.csv", Y.iloc[303:]))
    assert (rows[0]["t"], rows[0]["status"], len(rows)) == ("2026-03-03T03:00:00", "ok", 9)


def test_run_ends_the_last_period_unless_a_state_keeps_it_open():
    model = write_json("m.json", **LEVEL, period="1h", combine="sum")
    whole = run(model, saved("a.csv", Y))
    assert [row["value"][0] for row in whole] == pytest.approx(Y.resample("1h").sum().tolist())
    parts = [
        row for stop in (2, 100, 360) for row in run(model, saved("a.csv", Y.iloc[:stop]), "--state", "s.db")
    ]
    assert parts == whole[:-1]
    assert "still open" in call("run", model, "a.csv", "--state", "s.db").stderr


def test_a_file_in_local_time_passes_a_repeated_hour_twice():
    times = pd.date_range("2026-10-25", periods=36, freq="10min", tz="Europe/Berlin").tz_localize(None)
    model = write_json("m.json", **LEVEL, period="1h", timezone="Europe/Berlin", combine="count")
    data = saved("a.csv", pd.Series(1, times))
    assert numbers(table("smooth", model, data), "y").tolist() == [6] * 6
    assert [row["value"][0] for row in run(model, data)] == [6] * 6


@pytest.mark.parametrize("options", [(), ("--counter",)])
def test_several_readings_in_a_period_name_the_cure(options):
    with pytest.raises(InputError, match="--combine"):
        fit(Y, "--period", "1h", *options)


def test_the_automatic_model_of_a_counter_keeps_its_meaning():
    call("fit", saved("a.csv", (Y**4).iloc[:80].cumsum()), "--model", "auto", "--counter", "--out", "m.json")
    assert read_documents("m.json")[0].counter
    assert numbers(table("forecast", "m.json"), "forecast") == pytest.approx(Y.iloc[79] ** 4, rel=0.5)
