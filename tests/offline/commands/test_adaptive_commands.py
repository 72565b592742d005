from pathlib import Path

import numpy as np
import pytest

import offline
import streamfilter as sf
from streamfilter.engine import Catalog, Engine, Options
from streamfilter.errors import InputError
from streamfilter.model.document import Document, read_documents
from tests.offline.commands.running import call, numbers, table, write_csv, write_json

Y = 1000 * np.random.default_rng(0).standard_t(3, 400)
RATIOS = {"kind": "local_level", "params": {"obs_var": 1, "level_var": 0.1}}


def streamed(path, y, first=0, **changes):
    document = read_documents(path)[0].replace(**changes)
    engine = Engine(Catalog([document]), Options(horizon=3))
    return engine.step([b"model"] * len(y), y, first + np.arange(len(y)))


def test_a_stream_goes_on_from_what_fit_learned():
    call(
        "fit",
        write_csv("a.csv", t=range(300), y=Y[:300]),
        "--model",
        "local_level",
        "--adaptive",
        "--out",
        "m.json",
    )
    warm, whole = streamed("m.json", Y[300:], 300), streamed("m.json", Y, end=None)
    for name in ("rarity", "expected_var", "forecast_upper"):
        assert warm[name] == pytest.approx(whole[name][300:])
    later = write_csv("b.csv", t=range(300, 400), y=Y[300:])
    for data, row in (([], 299), ([later], 399)):
        rows = table("forecast", "m.json", *data, "--horizon", 3)
        for name in ("forecast_lower", "forecast_var"):
            assert numbers(rows, name) == pytest.approx(whole[name][row, :, 0])


def test_a_model_of_ratios_takes_its_scale_from_the_data():
    model, data = write_json("m.json", **RATIOS, adaptive=True), write_csv("a.csv", t=range(400), y=Y)
    variance = streamed(model, Y)["forecast_var"][-1, 0, 0]
    assert variance == pytest.approx(Y.var(), rel=0.5)
    assert numbers(table("forecast", model, data), "forecast_var") == pytest.approx([variance])
    draws = numbers(table("simulate", model, data, "--paths", "--scenarios", 4000), "y")
    assert draws.var() == pytest.approx(variance, rel=0.1)
    plain = write_json("plain.json", **RATIOS)
    own, unit = (
        numbers(rows, "estimate_upper") - numbers(rows, "estimate")
        for rows in (table("smooth", path, data) for path in (model, plain))
    )
    assert (own / unit) ** 2 == pytest.approx(
        variance / numbers(table("forecast", plain, data), "forecast_var")[0]
    )


@pytest.mark.parametrize(
    "spec",
    [
        {"kind": "local_level"},
        {"kind": "linear_trend", "params": {"obs_var": 400}},
        {"kind": "structural", "season": [4, 90], "trend": "damped"},
    ],
)
def test_an_adaptive_spec_needs_no_variances(spec):
    model, data = write_json("m.json", **spec, adaptive=True), write_csv("a.csv", t=range(400), y=Y)
    found = streamed(model, Y)
    lower, upper = (found[name][199:-1, 0, 0] for name in ("forecast_lower", "forecast_upper"))
    assert np.mean((lower < Y[200:]) & (Y[200:] < upper)) == pytest.approx(0.95, abs=0.04)
    assert numbers(table("forecast", model, data), "forecast_upper") == pytest.approx(
        found["forecast_upper"][-1, 0]
    )


@pytest.mark.parametrize(
    "keys", [{"adaptive": False}, {"params": {"level_var": 5}}, {"dim": 2}, {"period": "continuous"}]
)
def test_no_ratio_is_guessed_without_a_common_unit(keys):
    with pytest.raises(InputError, match="unknown parameters"):
        Catalog([Document.from_dict({"kind": "local_level", "adaptive": True} | keys)])


def test_after_a_history_without_noise_the_stream_learns_it():
    data = write_csv("a.csv", t=range(200), y=[0.37] * 200)
    call("fit", data, "--model", "local_level", "--no-adaptive", "--out", "m.json")
    assert not read_documents("m.json")[0].adaptive
    assert "will learn its size" in call("fit", data, "--model", "local_level", "--out", "m.json").stderr
    assert numbers(table("forecast", "m.json"), "forecast_upper") > 0.371
    y = 0.37 + np.random.default_rng(0).normal(size=1000)
    found = streamed("m.json", y, 200)
    lower, upper = (found[name][:-1, 0, 0] for name in ("forecast_lower", "forecast_upper"))
    assert np.mean((lower < y[1:]) & (y[1:] < upper)) == pytest.approx(0.95, abs=0.03)


def test_a_backtest_has_the_intervals_of_the_stream():
    y = Y.copy()
    y[100:230], y[[50, 350]] = 7.0, np.nan
    path = write_json("m.json", kind="linear_trend", adaptive=True)
    model = Catalog(read_documents(path)).match("a").model
    test, found = offline.backtest(model, y, horizon=3, holdout=200, adaptive=True), streamed(path, y)
    assert test.upper[:-2] == pytest.approx(found["forecast_upper"][199:-3])


def test_a_report_judges_the_learned_intervals_also_with_regressors():
    x = np.random.default_rng(1).normal(size=400)
    model = sf.local_level(exog=1).with_params(RATIOS["params"])
    offline.write_report("r.html", [offline.Subject("a", model, Y + 5000 * x, x, adaptive=True)])
    assert "Intervals hold" in Path("r.html").read_text()
