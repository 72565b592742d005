"""Seasons across a change of the clocks, and dates twice a month. pandas says what the local time is."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import streamfilter as sf
from offline.data.messages import read_messages
from offline.refit.scoring import replay
from streamfilter.engine import Catalog, Engine, Options
from streamfilter.errors import InputError
from streamfilter.model.clock import Clock, infer_clock
from streamfilter.model.document import Document, read_documents
from tests.engine.streams import field, packed, restarted, results
from tests.offline.commands.running import call, write_csv, write_json
from tests.release.support import command

PROFILE = np.array([0, 0, 0, 0, 0, 1, 4, 9, 10, 7, 6, 6, 7, 6, 5, 5, 6, 9, 10, 8, 5, 3, 1, 0.0])
LOCAL = "%Y-%m-%d %H:%M"


def hourly(first, days, zone="Europe/Berlin"):
    times = pd.date_range(first, periods=24 * days, freq="h", tz=zone)
    signal = 50 + PROFILE[times.hour]
    y = signal + 0.1 * np.random.default_rng(0).normal(size=len(times))
    return pd.DataFrame({"t": times.strftime(LOCAL), "y": y}), signal


@pytest.mark.parametrize(
    ("first", "fitted", "model"),
    [("2026-03-20", 8, "structural"), ("2026-10-16", 8, "auto"), ("2026-10-20", 10, "structural")],
)
def test_the_commands_keep_a_daily_pattern_on_the_local_clock(tmp_path, monkeypatch, first, fitted, model):
    monkeypatch.chdir(tmp_path)
    table, signal = hourly(first, fitted + 4)
    count = 24 * fitted
    table[:count].to_csv("past.csv", index=False)
    table[count:].to_csv("live.csv", index=False)
    table.to_csv("all.csv", index=False)
    command("fit", "past.csv", "--model", model, "--timezone", "Europe/Berlin", "--out", "m.json")
    assert read_documents("m.json")[0].model.params["obs_var"] == pytest.approx(0.01, rel=0.4)
    for data in ([], ["past.csv"]):
        command("forecast", "m.json", *data, "--horizon", 96, "--output", "out.csv")
        assert_allclose(pd.read_csv("out.csv").forecast, signal[count:], atol=0.3)
    command("smooth", "m.json", "all.csv", "--output", "out.csv")
    smoothed = pd.read_csv("out.csv")
    assert_allclose(smoothed.estimate, signal, atol=0.3)
    assert_allclose(smoothed.season, signal - 50 - PROFILE.mean(), atol=0.3)
    command("run", "m.json", "live.csv", "--output", "out.jsonl")
    rows = pd.read_json("out.jsonl", lines=True)
    assert (rows.gap == 0).all()
    assert_allclose(np.ravel(rows.expected.tolist()), signal[count:], atol=0.3)
    assert_allclose(np.ravel(rows.forecast.tolist())[:-1], signal[count + 1 :], atol=0.3)


@pytest.mark.parametrize("lateness", [0, 2])
@pytest.mark.parametrize(
    ("zone", "first", "minutes"),
    [
        ("America/New_York", "2026-10-28", 60),
        ("Australia/Sydney", "2026-09-30", 15),
        ("Australia/Lord_Howe", "2026-04-01", 30),
        ("Europe/Dublin", "2026-03-25", 60),
    ],
)
def test_fixed_seasons_are_a_regression_on_the_local_time(zone, first, minutes, lateness):
    day = 24 * 60 // minutes
    times = pd.date_range(first, periods=8 * day, freq=f"{minutes}min", tz=zone)
    days = (times.day_of_week + times.hour / 24 + times.minute / 1440).to_numpy()
    angles = 2 * np.pi * np.outer(days, [1, 2, 1 / 7])
    regressors = np.c_[np.ones(len(times)), np.cos(angles), np.sin(angles)]
    y = regressors @ np.arange(7.0) + np.random.default_rng(0).normal(size=len(times))
    model = sf.structural([day, 7 * day], harmonics=[2, 1], trend="level").with_params([1.0, 0, 0, 0])
    document = Document(model, clock=Clock(f"{minutes}min", zone), lateness=lateness, local_seasons=True)
    messages = [{"t": time.isoformat(), "y": value} for time, value in zip(times, y.tolist(), strict=True)]
    engine, seen = Engine(Catalog([document]), Options(horizon=2 * day)), 3 * day
    early = results(engine, messages[:seen])[-1]
    fitted = regressors @ np.linalg.lstsq(regressors[:seen], y[:seen])[0]
    assert_allclose(np.ravel(early["forecast"]), fitted[seen : seen + 2 * day], atol=1e-4)
    rows = results(restarted(engine, {}, Options()), messages[seen:])
    assert rows[-1]["estimate"][0] == pytest.approx(
        regressors[-1] @ np.linalg.lstsq(regressors, y)[0], abs=1e-4
    )
    stored = read_messages("a", [(0, 0, value) for value in packed(messages)], None, 0, document)
    assert_allclose(
        replay(model, stored.series(document), document).loglik[seen:], field(rows, "loglik"), atol=1e-6
    )


def test_a_document_without_the_key_counts_periods_and_keeps_its_states_apart():
    table, _ = hourly("2026-03-26", 6)
    model = sf.structural(24, trend="level").with_params([0.01, 0.01, 0.01])
    document = Document(model, clock=Clock("1h", "Europe/Berlin"))
    engine = Engine(Catalog([document]))
    *_, last = results(engine, table[:-1].to_dict("records"))
    assert_allclose(last["state"], sf.filter(model, table.y.to_numpy()[:-1]).state.mean, atol=1e-9)
    engine.catalog.put(document.replace(local_seasons=True))
    assert results(engine, table[-1:].to_dict("records"))[0]["status"] == "warming"


@pytest.mark.parametrize(
    ("zone", "model"), [("Asia/Shanghai", "structural"), ("Europe/Berlin", "local_level")]
)
def test_fit_leaves_the_key_out_where_it_would_do_nothing(tmp_path, zone, model):
    hourly("2026-03-26", 4, zone)[0].to_csv(tmp_path / "in.csv", index=False)
    command("fit", tmp_path / "in.csv", "--model", model, "--timezone", zone, "--out", tmp_path / "m.json")
    assert "local_seasons" not in json.loads((tmp_path / "m.json").read_text())


def on_days(days, months=120):
    firsts = pd.date_range("2020-01-01", periods=months, freq="MS")
    return pd.DatetimeIndex(
        [first.replace(day=min(day, first.days_in_month)) for first in firsts for day in days]
    )


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y-%m-%dT18:00:00", "%Y%m%d"])
@pytest.mark.parametrize("days", [(1, 15), (1, 16), (15, 31), (15, 30), (5, 20), (14, 28), (1, 11, 21)])
def test_days_of_the_month_are_a_period_that_never_drifts(days, form):
    dates = [int(date) if date.isdigit() else date for date in on_days(days).strftime(form)]
    clock = infer_clock(dates[1:7] + dates[8:16])
    assert clock.period == "1mo@" + ",".join(map(str, days)).replace("31", "last")
    ticks, errors = clock.ticks(dates)
    assert (set(np.diff(ticks)), errors) == ({1}, {})
    assert [clock.label(tick) for tick in ticks] == dates


@pytest.mark.parametrize("days", [(1, 15), (15, 31)])
def test_paydays_moved_off_the_weekend_keep_their_period(days):
    dates = [pd.offsets.BDay().rollback(date).date() for date in on_days(days)]
    clock = infer_clock(dates[:48])
    assert clock.step.days == days
    assert set(np.diff(clock.ticks(dates)[0])) == {1}


@pytest.mark.parametrize(("freq", "period"), [("14D", "2w"), ("15D", "15d"), ("10D", "10d"), ("MS", "1mo")])
@pytest.mark.parametrize("count", [5, 8, 40])
def test_even_strides_are_not_taken_for_days_of_the_month(freq, period, count):
    dates = pd.date_range("2021-04-01", periods=count + 1, freq=freq).delete(count - 1)
    assert infer_clock(list(dates.date)).period == period


@pytest.mark.parametrize(
    "period", ["1mo@15", "1mo@1,3", "1mo@1,last", "2mo@1,15", "1mo@0,15", "1mo@1,x", "1mo@9,40"]
)
def test_days_that_make_no_grid_are_refused(period):
    with pytest.raises(InputError, match="days of the month"):
        Clock(period)


@pytest.mark.parametrize("places", [[0], [20], [20, 21, 22], [5, 38]])
@pytest.mark.parametrize("year", [2027, 2062])
def test_fit_leaves_out_stamps_from_the_future(tmp_path, places, year):
    dates = list(pd.date_range("2026-01-01", periods=40))
    y = np.random.default_rng(0).normal(size=40).cumsum()
    table = pd.DataFrame({"t": dates, "y": y})
    table.drop(places).to_csv(tmp_path / "clean.csv", index=False)
    table.loc[places, "t"] = [dates[place].replace(year=year) for place in places]
    table.to_csv(tmp_path / "dirty.csv", index=False)
    for name in ("clean", "dirty"):
        command("fit", tmp_path / f"{name}.csv", "--model", "local_level", "--out", tmp_path / f"{name}.json")
    assert read_documents(tmp_path / "dirty.json") == read_documents(tmp_path / "clean.json")


def test_offsets_without_a_zone_are_pointed_out(tmp_path):
    times = pd.date_range("2026-03-02", periods=72, freq="h", tz="Europe/Berlin")
    data = write_csv(tmp_path / "y.csv", t=[each.isoformat() for each in times], y=hourly("2026", 3)[0].y)
    fit = ("fit", data, "--model", "structural", "--out", tmp_path / "m.json")
    assert "--timezone" in call(*fit).stderr
    assert "--timezone" not in call(*fit, "--timezone", "Europe/Berlin").stderr


@pytest.mark.parametrize("key", [{}, {"local_seasons": True}, {"local_seasons": False}])
def test_run_warns_of_a_spec_that_does_not_say_whether_seasons_follow_the_clock(tmp_path, key):
    spec = sf.structural(24, trend="level").with_params([1.0, 1, 1]).to_spec()
    model = write_json(tmp_path / "m.json", **spec, period="1h", timezone="Europe/Berlin", **key)
    said = call("run", model, write_csv(tmp_path / "y.csv", t=["2026-03-02 10:00"], y=[1])).stderr
    assert ("local_seasons" in said) == (not key)


@pytest.mark.parametrize("stamp", ["1970-01-01 00:00", "2035-01-01 00:00"])
def test_one_wrong_stamp_does_not_hide_the_period(stamp):
    assert infer_clock([stamp, *hourly("2026-01-01", 2)[0].t]).period == "1h"
