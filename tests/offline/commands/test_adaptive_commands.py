import numpy as np
import pytest

from streamfilter.engine import Catalog, Engine, Options
from streamfilter.model.document import read_documents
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
