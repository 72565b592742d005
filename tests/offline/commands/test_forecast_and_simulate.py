import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

from streamfilter.errors import InputError
from tests.offline.commands.running import call, days, numbers, table, walk, write_csv, write_json

LEVEL = {"kind": "local_level", "params": {"obs_var": 4.0, "level_var": 1.0}}


def judge(y, steps, exog=None):
    model = UnobservedComponents(
        y,
        "llevel",
        exog=None if exog is None else exog[: len(y)],
        mle_regression=False,
        use_exact_diffuse=True,
    )
    return model.filter([4.0, 1.0]).get_forecast(steps, exog=None if exog is None else exog[len(y) :])


def test_forecasts_are_dated_and_in_the_datas_units():
    y = np.exp(walk(3) / 10)
    model = write_json("m.json", **LEVEL, period="1mo", origin="2026-01-31", transform="log")
    data = write_csv("a.csv", t=["2025-10-31", "2025-11-30", "2025-12-31"], y=y)
    rows = table("forecast", model, data, "--horizon", 2, "--level", 0.8)
    expected = judge(np.log(y), 2)
    assert [row["t"] for row in rows] == ["2026-01-31", "2026-02-28"]
    assert numbers(rows, "forecast") == pytest.approx(np.exp(expected.predicted_mean))
    assert numbers(rows, "forecast_upper") == pytest.approx(np.exp(expected.conf_int(alpha=0.2)[:, 1]))


def test_a_horizon_past_the_calendars_end_is_refused():
    with pytest.raises(InputError, match="end of the calendar"):
        call(
            "forecast",
            write_json("m.json", **LEVEL, period="1y"),
            write_csv("a.csv", t=[2026], y=[1]),
            "--horizon",
            9000,
        )


def test_trailing_rows_give_the_regressors_future():
    y, x = walk(30), walk(33, 1)
    model = write_json("m.json", **LEVEL, columns={"exog": ["x"]})
    data = write_csv("a.csv", t=range(33), y=[*y, "", "", ""], x=x)
    assert numbers(table("forecast", model, data), "forecast") == pytest.approx(judge(y, 3, x).predicted_mean)
    with pytest.raises(InputError, match="regressor 'x' is not known for 33"):
        table("forecast", model, data, "--horizon", 4)


@pytest.mark.parametrize("period", ["1d", "continuous"])
def test_the_end_state_stands_in_for_the_history(period):
    y, dates = walk(50), days(50)
    options = ("--model", "local_level", "--period", period, "--out", "m.json")
    call("fit", write_csv("past.csv", date=dates[:40], y=y[:40]), *options)
    step = ("--every", 86400) if period == "continuous" else ()

    def forecasts(*data):
        rows = table("forecast", "m.json", *data, "--horizon", 2, *step)
        return [rows[0]["date"][:10], *numbers(rows, "forecast"), *numbers(rows, "forecast_var")]

    assert forecasts() == pytest.approx(forecasts("past.csv"))
    y[40:43] = np.nan
    recent, whole = write_csv("b.csv", date=dates[43:], y=y[43:]), write_csv("c.csv", date=dates, y=y)
    assert forecasts(recent) == pytest.approx(forecasts(whole))
    assert forecasts(recent)[0] == "2026-02-20"


def test_continuous_time_forecasts_at_the_times_of_trailing_rows():
    model = write_json("m.json", **LEVEL, period="continuous", origin=0)
    rows = table("forecast", model, write_csv("a.csv", t=[1, 3.5, 11], y=[7, "", ""]))
    assert numbers(rows, "t").tolist() == [3.5, 11]
    assert numbers(rows, "forecast_var") == pytest.approx([4 + 2.5 + 4, 4 + 10 + 4])


def test_each_series_takes_its_own_model_and_one_without_is_reported():
    models = [LEVEL | {"series": "a*"}, LEVEL | {"series": "ab", "transform": "log"}]
    Path("m.jsonl").write_text("".join(json.dumps(model) + "\n" for model in models))
    data = write_csv("a.csv", series=["aa", "ab", "c"], t=[1, 5, 1], y=[2, 3, 4])
    result = call("forecast", "m.jsonl", data, "--output-format", "jsonl")
    rows = [json.loads(line) for line in result.stdout.splitlines()]
    assert [(row["series"], row["t"]) for row in rows] == [("aa", 2), ("ab", 6)]
    width = 3 * stats.norm.ppf(0.975)
    assert [row["forecast_upper"] for row in rows] == pytest.approx([2 + width, 3 * np.exp(width)])
    assert "no model for 'c'" in result.stderr
    assert [row["series"] for row in table("forecast", "m.jsonl", data, "--series", "ab")] == ["ab"]


def test_scenario_quantiles_match_the_forecast_distribution():
    y, count = walk(30), 20_000
    arguments = (write_json("m.json", **LEVEL), write_csv("a.csv", y=y), "--horizon", 5)
    rows = table("simulate", *arguments, "--scenarios", count, "--quantile", 0.9)
    expected, z = judge(y, 5), stats.norm.ppf(0.9)
    error = expected.se_mean * np.sqrt(0.9 * 0.1 / count) / stats.norm.pdf(z)
    assert (abs(numbers(rows, "q90") - expected.predicted_mean - z * expected.se_mean) < 4 * error).all()


def test_paths_repeat_for_a_seed_and_differ_between_series():
    data = write_csv("a.csv", series=["a", "b"], y=[1, 1])
    arguments = ("simulate", write_json("m.json", **LEVEL), data, "--paths", "--scenarios", 3, "--horizon", 2)
    rows = table(*arguments)
    assert [(row["scenario"], row["step"]) for row in rows[:3]] == [("1", "1"), ("1", "2"), ("2", "1")]
    assert len({row["y"] for row in rows}) == 12
    assert rows[6:] == table(*arguments, "--series", "b") != table(*arguments, "--series", "b", "--seed", 1)


@pytest.mark.parametrize("command", ["forecast", "simulate"])
def test_a_future_that_is_not_determined_is_refused_and_no_file_is_left(command):
    trend = write_json("m.json", kind="linear_trend", params={"obs_var": 1, "level_var": 1, "slope_var": 1})
    with pytest.raises(InputError, match="longer history"):
        call(command, trend, write_csv("a.csv", y=[1]), "--output", "out.xlsx")
    with pytest.raises(InputError, match="no end state"):
        call(command, trend)
    with pytest.raises(InputError, match="unknown parameters: obs_var"):
        call(command, write_json("m.json", kind="local_level"), "a.csv")
    assert sorted(path.name for path in Path().iterdir()) == ["a.csv", "m.json"]


def test_a_model_fitted_to_an_id_that_reads_like_a_pattern_serves_no_other_series():
    write_csv("history.csv", series=["cpu[0]"] * 30, t=range(30), y=walk(30))
    call("fit", "history.csv", "--by", "series", "--model", "local_level", "--workers", 1, "--out", "m.jsonl")
    write_csv("new.csv", series=["cpu[0]", "cpu0"], t=[30, 30], y=[100, 100])
    assert [row["series"] for row in table("forecast", "m.jsonl", "new.csv")] == ["cpu[0]"]
    result = json.loads(call("run", "m.jsonl", write_csv("plain.csv", t=[30], y=[100])).stdout)
    assert (result["series"], result["status"]) == ("cpu[0]", "ok")


def test_a_path_through_a_list_of_maps_is_fitted_like_a_plain_column():
    y = walk(30).tolist()
    lines = [json.dumps({"t": t, "phases": [{"kw": value}]}) + "\n" for t, value in enumerate(y)]
    Path("nested.jsonl").write_text("".join(lines))
    call("fit", "nested.jsonl", "--value", "phases.0.kw", "--model", "local_level", "--out", "nested.json")
    call("fit", write_csv("plain.csv", t=range(30), y=y), "--model", "local_level", "--out", "plain.json")
    assert table("forecast", "nested.json", "nested.jsonl") == table("forecast", "plain.json", "plain.csv")


def test_hours_that_repeat_without_a_timezone_point_to_that_option():
    hours = [f"2026-10-25 {hour:02}:00" for hour in (0, 1, 2, 2, *range(3, 20))]
    with pytest.raises(InputError, match="--timezone"):
        call("fit", write_csv("h.csv", t=hours, y=walk(21)), "--model", "local_level", "--out", "m.json")
