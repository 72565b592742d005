from pathlib import Path

import numpy as np
import pytest

from streamfilter.errors import InputError
from streamfilter.model.document import read_documents
from tests.engine.streams import TREND, codes, engine_for, field, readings, results, send
from tests.offline.commands.running import call, numbers, table, write_csv

COUNTS = np.random.default_rng(0).poisson(np.linspace(6, 0.05, 120))


def test_a_stream_filters_log1p_and_reports_nothing_below_zero():
    rows = results(engine_for(TREND, transform="log1p"), readings(COUNTS))[2:]
    plain = results(engine_for(TREND), readings(np.log1p(COUNTS)))[2:]
    assert field(plain, "forecast_lower").min() < 0
    for name in ("expected", "estimate", "forecast", "forecast_lower", "forecast_upper"):
        assert field(rows, name) == pytest.approx(np.maximum(np.expm1(field(plain, name)), 0))
    assert codes(send(engine_for(transform="log1p"), readings([0, -0.5]))) == ["invalid_value"]


def test_every_command_takes_counts_with_zeros():
    data = write_csv("a.csv", t=range(120), y=COUNTS)
    call("fit", data, "--model", "linear_trend", "--log1p", "--out", "m.json", "--report", "r.html")
    call("fit", write_csv("b.csv", y=np.log1p(COUNTS)), "--model", "linear_trend", "--out", "plain.json")
    assert read_documents("m.json")[0].to_dict()["format"] == 2
    assert "Fitted to the logarithms" in Path("r.html").read_text()
    ahead, plain = (table("forecast", model, "--horizon", 30) for model in ("m.json", "plain.json"))
    assert numbers(ahead, "forecast_upper") == pytest.approx(np.expm1(numbers(plain, "forecast_upper")))
    assert numbers(ahead, "forecast_lower").max() == numbers(ahead, "forecast").min() == 0
    assert numbers(table("simulate", "m.json", "--horizon", 30), "q5").min() == 0
    smoothed = table("smooth", "m.json", data)
    assert numbers(smoothed, "y").tolist() == COUNTS.tolist()
    assert numbers(table("smooth", "m.json", data, "--level", 0.9999), "estimate_lower").min() == 0
    assert numbers(smoothed, "slope") == pytest.approx(1, abs=0.1)


def test_fit_takes_one_transform():
    with pytest.raises(InputError, match="not both"):
        call(
            "fit", write_csv("a.csv", y=COUNTS + 1), "--model", "auto", "--log", "--log1p", "--out", "m.json"
        )


@pytest.mark.parametrize(
    ("flags", "adaptive"),
    [(["auto"], True), (["auto", "--no-adaptive"], False), (["local_level", "--adaptive"], True)],
)
def test_auto_turns_adaptive_on_unless_told_not_to(flags, adaptive):
    call("fit", write_csv("a.csv", y=COUNTS), "--out", "m.json", "--model", *flags)
    assert read_documents("m.json")[0].adaptive is adaptive
