import json
from pathlib import Path

import numpy as np
import pytest
from statsmodels.datasets import nile

import offline
import streamfilter as sf
from offline.data.tables import LoadedTable
from streamfilter.errors import InputError
from streamfilter.model.document import read_documents
from tests.offline.commands.running import call, days, walk, write_csv

LEVEL = ("--model", "local_level")


def fitted(data, *options):
    call("fit", data, "--out", "model.json", *options)
    (document,) = read_documents("model.json")
    return document


def results(*arguments):
    return [json.loads(line) for line in call("run", *arguments).stdout.splitlines()]


def test_the_nile_gives_the_published_estimates_with_no_column_named():
    data = nile.load().data
    result = call("fit", write_csv("nile.csv", year=data.year, flow=data.volume), *LEVEL, "--out", "m.json")
    (document,) = read_documents("m.json")
    assert document.model.params == pytest.approx({"obs_var": 15098.5, "level_var": 1469.2}, abs=0.05)
    assert (document.series, document.end.series, document.end.tick) == ("*", "model", 1970)
    assert "-633.4646" in result.stdout
    assert "time from 'year' and values from 'flow'" in result.stderr


def test_logged_airline_passengers_reach_the_known_maximum(reference):
    document = fitted(reference / "airline" / "data.csv", "--model", "structural", "--log")
    assert document.fit["loglik"] == pytest.approx(217.4204, abs=1e-4)
    assert (document.clock.period, document.transform) == ("1mo", "log")


def test_the_stream_goes_on_from_the_end_of_the_history():
    y, dates = walk(60), days(60)
    y[48:50] = np.nan  # rows without a value at the end are left for the stream to bring
    document = fitted(write_csv("past.csv", date=dates[:50], load=y[:50]), *LEVEL, "--name", "grid")
    streamed = results("model.json", write_csv("next.csv", date=dates[48:], load=y[48:]))
    assert [result["series"] for result in streamed] == ["grid"] * 12
    assert streamed[-1]["state"] == pytest.approx(sf.update(document.model, y).state.mean, rel=1e-12)


def test_skipped_unsorted_and_repeated_rows_give_the_fit_of_the_gridded_series():
    y, dates = walk(60), np.array(days(60))
    rows = np.random.default_rng(0).permutation([*range(20), *range(25, 60), 7])
    result = call("fit", write_csv("a.csv", date=dates[rows], y=y[rows]), *LEVEL, "--out", "-")
    y[20:25] = np.nan
    assert json.loads(result.stdout)["params"] == offline.fit(sf.local_level(), y).params
    assert 'period = "1d"' in result.stderr


def test_history_may_come_through_a_pipe():
    lines = "".join(json.dumps({"meter": {"kw": value}}) + "\n" for value in walk(30))
    document = json.loads(call("fit", "-", *LEVEL, "--out", "-", stdin=lines).stdout)
    assert (document["columns"]["values"], document["end"]["tick"]) == (["meter.kw"], 29)


def test_a_spec_fixes_what_it_gives_and_options_override_it():
    Path("spec.toml").write_text(
        'name = "demand"\nkind = "local_level"\nlateness = 1\n'
        '[columns]\ntime = "day"\nvalues = ["kw"]\nexog = ["temp"]\n[params]\nobs_var = 4.0\n'
    )
    temp = walk(50, 1)
    y = walk(50) + 3 * temp
    data = write_csv("a.csv", day=days(50), other=temp, temp=temp, kw=y)
    settings = ("--lateness", 3, "--timezone", "Europe/Berlin", "--outlier-threshold", 0.001, "--max-gap", 9)
    document = fitted(data, "--spec", "spec.toml", *settings)
    expected = offline.fit(sf.local_level(exog=1).with_params({"obs_var": 4.0}), y, temp)
    assert document.model == expected.model
    assert (document.name, document.lateness, document.clock.timezone) == ("demand", 3, "Europe/Berlin")
    assert (document.outlier_threshold, document.max_gap) == (0.001, 9)


def test_several_columns_a_list_and_stacked_rows_give_the_same_multivariate_fit():
    a, b = walk(40), walk(40, 1)
    both = ("--value", "a", "--value", "b")
    columns = fitted(write_csv("a.csv", t=range(40), a=a, b=b), *LEVEL, *both)
    listed = fitted(write_csv("b.csv", t=range(40), y=np.c_[a, b].tolist()), *LEVEL)
    long = write_csv("c.csv", t=[*range(40)] * 2, name=["a"] * 40 + ["b"] * 40, value=[*a, *b])
    assert columns.model.obs_dim == 2
    assert columns.model == listed.model == fitted(long, *LEVEL, *both).model


def test_seasons_add_up_in_any_order():
    y = walk(80) + 5 * np.sin(2 * np.pi * np.arange(80) / 10.5)
    options = ("--season", 10.5, "--harmonics", 1, "--season", 3, "--harmonics", 0)
    model = fitted(write_csv("a.csv", y=y), *LEVEL, *options).model
    assert model.without_params() == sf.structural([3, 10.5], harmonics=[0, 1], trend="level")


def test_uneven_readings_with_their_own_noise_fit_in_continuous_time():
    rng = np.random.default_rng(0)
    times, noise, y = rng.uniform(0.5, 9, 50).cumsum().round(3), rng.uniform(1, 9, 50), walk(50)
    data = write_csv("a.csv", t=times, y=y, obs_var=noise)
    document = fitted(data, *LEVEL, "--period", "continuous")
    expected = offline.fit(sf.local_level(continuous=True), y, times=times, obs_var=noise)
    assert document.fit["loglik"] == pytest.approx(expected.loglik, abs=1e-6)
    assert results("model.json", write_csv("b.csv", t=[times[-1] + 1], y=[""]))[0]["state"] == pytest.approx(
        expected.state.mean
    )


def test_the_repeated_hour_gives_no_duplicate():
    hours = [f"2026-10-25 {hour:02}:00" for hour in (0, 1, 2, *range(2, 24))]
    data = write_csv("a.csv", time=hours, y=walk(25))
    assert fitted(data, *LEVEL, "--timezone", "Europe/Berlin").fit["nobs"] == 25


def fleet():
    series = {"north": walk(40), "=south": walk(40, 1), "new": walk(1)}
    names = [name for name, y in series.items() for _ in y]
    steps = [step for y in series.values() for step in range(len(y))]
    return series, write_csv("fleet.csv", shop=names, t=steps, y=np.concatenate(list(series.values())))


def test_a_fleet_gets_a_model_for_each_series_and_failures_are_named():
    series, data = fleet()
    with Path(data).open("a") as file:
        file.write("typo,0,1\ntypo,1,l2\n")
    result = call("fit", data, *LEVEL, "--by", "shop", "--workers", 1, "--out", "m.jsonl")
    documents = read_documents("m.jsonl")
    assert [(document.series, document.end.series) for document in documents] == [
        ("north",) * 2,
        ("=south",) * 2,
    ]
    assert documents[1].model == offline.fit(sf.local_level(), series["=south"]).model
    assert "series 'new' failed" in result.stderr
    assert "series 'typo' failed: fleet.csv, line 84" in result.stderr


def test_a_wide_table_fits_and_runs_like_the_long_one():
    series, long = fleet()
    wide = write_csv("wide.csv", t=range(40), **{name: series[name] for name in ("north", "=south")})
    call("fit", long, *LEVEL, "--by", "shop", "--workers", 1, "--out", "long.jsonl")
    call("fit", wide, *LEVEL, "--by", "shop", "--workers", 1, "--wide", "--out", "wide.jsonl")
    assert read_documents("wide.jsonl") == read_documents("long.jsonl")
    streamed = results("wide.jsonl", write_csv("next.csv", t=[40], north=[100]))
    assert [(result["series"], result["status"]) for result in streamed] == [("north", "ok")]


def test_a_pooled_model_serves_a_series_never_seen():
    series, data = fleet()
    document = fitted(data, *LEVEL, "--by", "shop", "--pooled")
    assert document.model == offline.fit_pooled(sf.local_level(), series).model
    assert results("model.json", write_csv("b.csv", shop=["other"], t=[0], y=[1]))[0]["series"] == "other"


def test_auto_finds_the_week_in_daily_data():
    y = walk(70) + np.resize([0, 0, 0, 0, 0, 30, 40], 70)
    document = fitted(write_csv("a.csv", date=days(70), y=y), "--model", "auto")
    assert document.model.to_spec()["season"] == 7


@pytest.mark.parametrize("options", [("--log",), ("--period", "continuous"), ("--pooled",)])
def test_the_report_shows_each_series_as_text_under_its_dates(options):
    data = write_csv("a.csv", series=["<b>"] * 30 + ["south"] * 30, date=days(30) * 2, y=walk(60))
    call("fit", data, *LEVEL, *options, "--workers", 1, "--out", "m.jsonl", "--report", "r.html")
    page = Path("r.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("&lt;b&gt;", "south", "2026-01-30"))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,y\n1,1\n2,x\n", LEVEL, "line 3: 'x' in column 'y'.*--skip-bad-rows"),
        ("t,y\n1,1\n2,2\n2,3\n", LEVEL, "line 3 and line 4 give different values for 2.*--by"),
        ("t,y\n1,1\n2,0\n", (*LEVEL, "--log"), "line 3: 0 has no logarithm"),
        ("t,y\n1,1\n2,2\n3,1\n90000000,2\n", LEVEL, r"jumps from 3 \(line 4\).*max_gap"),
        ("t,a,b\n1,1,2\n", LEVEL, "'a', 'b'; choose with --value"),
        ("t,load\n1,1\n", (*LEVEL, "--value", "laod"), "did you mean 'load'"),
        ("t,shop,load\n1,a,1\n", (*LEVEL, "--value", "laod"), "no column 'laod'"),
        ("t,y\n", LEVEL, "no rows"),
        ("t,y\n1,\n2,\n", LEVEL, "every value is missing"),
        ("t,y\n1,1\n", ("--model", "structural"), "needs --season"),
        ("t,y\n1,1\n", (), "either --model"),
        ("t,y\n1,1\n", (*LEVEL, "--pooled"), "--by"),
        ("y\n1\n", (*LEVEL, "--period", "1d"), "needs times"),
        ("t,y\n1,1\n", (*LEVEL, "--report", "a.csv"), "already one of this command's files"),
    ],
)
def test_a_fit_that_cannot_be_done_names_cause_and_cure_and_writes_nothing(text, options, message):
    Path("a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        fitted("a.csv", *options)
    assert [path.name for path in Path().iterdir()] == ["a.csv"]


def test_bad_rows_can_be_left_out_as_gaps():
    y = walk(30)
    data = write_csv("a.csv", t=range(30), y=[*y[:9], "oops", *y[10:]])
    y[9] = np.nan
    assert fitted(data, *LEVEL, "--skip-bad-rows").model == offline.fit(sf.local_level(), y).model


def test_the_column_of_times_is_not_copied_for_each_row(monkeypatch):
    copies, times = [], LoadedTable.times.fget
    monkeypatch.setattr(LoadedTable, "times", property(lambda table: copies.append(1) or times(table)))
    fitted(write_csv("a.csv", t=range(200), y=walk(200)), *LEVEL)
    assert 0 < len(copies) < 20
