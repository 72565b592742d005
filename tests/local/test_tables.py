"""Results and dead letters as files, read back by other libraries."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents

from streamfilter import local
from streamfilter.engine import Options
from streamfilter.errors import InputError
from streamfilter.model.clock.clock import Clock
from streamfilter.model.document import Columns, Document
from streamfilter.model.families.structural import local_level
from tests.engine.streams import end_of
from tests.local.support import TREND, as_csv, as_jsonl, parsed, readings

READERS = {
    "out.csv": pd.read_csv,
    "out.tsv": lambda path: pd.read_csv(path, sep="\t"),
    "out.xlsx": pd.read_excel,
    "out.parquet": pd.read_parquet,
}


@pytest.mark.parametrize("output", READERS)
def test_a_table_that_was_continued_holds_the_numbers_of_statsmodels(folder, output):
    rows = readings(30, series=("a",))
    for content in (as_csv(rows[:9])[:-3], as_csv(rows)):
        folder.run(content, output=output, options=Options(horizon=2))
    table = READERS[output](folder / output)
    judge = UnobservedComponents([row[2] for row in rows], "lltrend", use_exact_diffuse=True).filter(
        [2, 0.5, 0.01]
    )
    assert table["t"].tolist() == list(range(30))
    np.testing.assert_allclose(table[["state_level", "state_slope"]][2:], judge.filtered_state.T[2:], 1e-9)
    np.testing.assert_allclose(table[["forecast_1", "forecast_2"]].iloc[-1], judge.forecast(2), 1e-9)
    assert table["expected_var"].isna().tolist() == [True, True] + [False] * 28


@pytest.mark.parametrize("horizon", [0, 2])
def test_models_of_different_shapes_share_one_table(folder, horizon):
    pair = local_level(2).with_params({"obs_var": np.eye(2), "level_var": np.eye(2)})
    documents = [TREND, Document(pair, series="gps", columns=Columns(values=["lat", "lon"]))]
    content = as_jsonl(readings(6)) + '{"series": "gps", "t": 0, "lat": 52.5, "lon": 13.4}\n'
    folder.run(content, "in.jsonl", "out.csv", documents, options=Options(horizon=horizon, state_cov=True))
    table = pd.read_csv(folder / "out.csv").set_index("series")
    assert table.loc["gps", ["estimate_lat", "estimate_lon"]].tolist() == pytest.approx([52.5, 13.4])
    assert table.loc["a", "state_cov_level_level"].iloc[-1] == table.loc["a", "state_var_level"].iloc[-1] > 0
    assert np.isnan(table.loc["gps", "state_slope"])
    assert ("forecast_upper_2_lon" in table) == bool(horizon)


def test_other_columns_are_not_appended_to_a_table(folder):
    folder.run(as_csv(readings(4)), output="out.csv")
    with pytest.raises(InputError, match="other columns"):
        folder.run(as_csv(readings(8)), output="out.csv", options=Options(horizon=3))


def test_rows_that_overflow_a_sheet_are_not_lost(folder, monkeypatch):
    monkeypatch.setattr("streamfilter.local.outputs.SHEET_ROWS", 5)
    with pytest.raises(InputError, match=r"out\.xlsx\.parquet instead"):
        folder.run(as_csv(readings(5)), output="out.xlsx")
    assert len(pd.read_parquet(folder / "out.xlsx.parquet")) == 5


def test_times_of_several_types_share_a_parquet_column(folder):
    rows, documents = (
        [("a", 60, 1.0), ("a", "1970-01-01T00:02:00", 2.0)],
        [TREND.replace(clock=Clock("1min"))],
    )
    for count in (1, 2):
        folder.run(as_jsonl(rows[:count]), "in.jsonl", "out.parquet", documents)
    assert pd.read_parquet(folder / "out.parquet")["t"].tolist() == ["60", "1970-01-01T00:02:00"]


def test_a_series_name_stays_text(folder):
    names = ["=1+1", "@SUM(A1)", 'a,"state":[1]\nb']
    content = as_jsonl(readings(3, names))
    folder.run(content, "in.jsonl", "out.csv", state=None)
    assert pd.read_csv(folder / "out.csv")["series"].tolist() == ["'=1+1", "'@SUM(A1)", names[2]]
    folder.run(content, "in.jsonl", "out.xlsx", state=None)
    cells = openpyxl.load_workbook(folder / "out.xlsx").active["A"][1:]
    assert [(cell.value, cell.data_type) for cell in cells] == [(name, "s") for name in names]


def test_a_dead_letter_has_its_code_its_line_and_what_was_written(folder):
    lines = ['{"t": 1, "y": 1}', '{"t": 2, "y"', '{"t": 1, "y": 2}', '{"t": 1e9, "y": 2}', '{"t": 2, "y": 2}']
    assert folder.run("\n".join(lines) + "\n", "in.jsonl").results == 2
    assert [
        (letter["exception"], letter["line"], letter["value"]) for letter in parsed(folder.written()[1])
    ] == [
        ("malformed", 2, lines[1]),
        ("duplicate", 3, lines[2]),
        ("gap_too_large", 4, lines[3]),
    ]


@pytest.mark.parametrize(("pattern", "series"), [("*", "demand"), ("north", "north")])
def test_rows_that_name_no_series_belong_to_the_model(folder, pattern, series):
    folder.run("y\n1\n", documents=[TREND.replace(name="demand", series=pattern)])
    assert parsed(folder.written()[0])[0]["series"] == series


def test_a_wrong_path_for_dead_letters_leaves_the_earlier_results_alone(folder):
    folder.run(as_csv(readings(4)), state=None)
    before = folder.written()
    files = local.Files(folder / "in.csv", None, folder / "out.jsonl", folder / "nowhere" / "dead.jsonl")
    with pytest.raises(InputError, match="does not exist"):
        local.run([TREND], files)
    assert folder.written() == before


def test_rows_without_times_follow_the_fitted_history_with_a_note(folder):
    fitted = TREND.replace(end=end_of(TREND.model, [1.0, 2.0, 3.0], "model"))
    folder.run("y\n4\n", documents=[fitted])
    assert parsed(folder.written()[0])[0]["t"] == 3
    assert ["after the fitted history" in note for note in folder.notes] == [True]
