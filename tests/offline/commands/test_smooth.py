import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

from tests.offline.commands.running import days, numbers, table, walk, write_csv, write_json

PARAMS = {"obs_var": 4.0, "level_var": 1.0, "slope_var": 0.1, "season_var": 0.5}
LEVEL = {"kind": "local_level", "params": {"obs_var": 4.0, "level_var": 1.0}}


@pytest.mark.parametrize("smoother", ["koopman", "hamilton"])
def test_gaps_are_filled_and_components_named_as_statsmodels_has_them(smoother):
    y, dates = walk(40), np.array(days(40))
    y[[10, 20, 21]] = np.nan
    kept = [row for row in range(40) if row not in (20, 21)]
    model = write_json("m.json", kind="structural", season=4, period="1d", params=PARAMS)
    rows = table("smooth", model, write_csv("a.csv", t=dates[kept], y=y[kept]), "--smoother", smoother)
    judge = UnobservedComponents(y, "lltrend", seasonal=4, use_exact_diffuse=True).smooth(
        list(PARAMS.values())
    )
    signal, z = judge.level.smoothed + judge.seasonal.smoothed, stats.norm.ppf(0.975)
    assert [row["t"] for row in rows] == dates.tolist()
    assert numbers(rows, "filled").tolist() == np.isnan(y).tolist()
    assert numbers(rows, "y") == pytest.approx(np.where(np.isnan(y), signal, y))
    assert numbers(rows, "season") == pytest.approx(judge.seasonal.smoothed)
    assert numbers(rows, "level_upper") == pytest.approx(
        judge.level.smoothed + z * judge.level.smoothed_cov**0.5
    )
    design = judge.model["design"][0]
    spread = np.sqrt(design @ judge.smoothed_state_cov[:, :, 20] @ design + PARAMS["obs_var"])
    assert numbers(rows, "y_lower")[20] == pytest.approx(signal[20] - z * spread)


def test_under_logs_observed_values_come_back_as_written():
    model = write_json("m.json", **LEVEL, transform="log")
    rows = table("smooth", model, write_csv("a.csv", t=[1, 3], y=[112, 448]))
    assert numbers(rows, "y").tolist() == [112, pytest.approx(224), 448]


def test_a_column_named_like_a_component_keeps_its_name():
    model = write_json("m.json", **LEVEL, columns={"values": ["level"]})
    rows = table("smooth", model, write_csv("a.csv", level=[1, 3]))
    assert numbers(rows, "level").tolist() == [1, 3]
    assert numbers(rows, "level_").tolist() == numbers(rows, "estimate").tolist()


def test_a_fleet_of_different_structures_has_every_components_column():
    models = [LEVEL | {"series": "a"}, {"series": "b", "kind": "structural", "season": 2, "params": PARAMS}]
    Path("m.jsonl").write_text("".join(json.dumps(model) + "\n" for model in models))
    rows = table("smooth", "m.jsonl", write_csv("a.csv", series=["a"] * 6 + ["b"] * 6, y=walk(12)))
    assert [bool(row["season"]) for row in rows] == [False] * 6 + [True] * 6


def test_a_model_of_matrices_gives_its_states_and_takes_each_readings_noise():
    model = write_json("m.json", kind="custom", design=1, transition=1, state_cov=0, obs_cov=1)
    rows = table("smooth", model, write_csv("a.csv", y=[0, 4], obs_var=[3, ""]))
    assert numbers(rows, list(rows[0])[-3]) == pytest.approx([3, 3])
