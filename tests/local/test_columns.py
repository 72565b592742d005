"""Which columns a table has, and that it keeps them."""

from unittest import mock

import pandas as pd
import pytest

import streamfilter as sf
from streamfilter.engine import Options
from streamfilter.errors import InputError
from streamfilter.local.layouts import ResultLayout
from streamfilter.model.clock.clock import Clock
from streamfilter.model.document import Document
from tests.engine.streams import LEVEL
from tests.local.support import TREND, as_csv, readings
from tests.local.test_tables import READERS
from tests.release.stored import RUNS, unpack
from tests.release.support import expected

QUARTERLY = sf.structural(4, trend="level").with_params([1.0, 0.1, 0.01])
FLEET = [Document(QUARTERLY, series="a", adaptive=True), TREND]


def test_new_fields_follow_every_released_column_of_a_mixed_fleet(folder):
    folder.run(as_csv(readings(8)), output="out.csv", documents=FLEET)
    table = pd.read_csv(folder / "out.csv")
    assert list(table)[-5:] == ["forecast_upper_1", "state_slope", "state_var_slope", "value", "rarity"]
    assert table["value"].tolist() == [y for *_, y in readings(8)]
    assert table["state_slope"].isna().tolist() == [True, False] * 4


@pytest.mark.parametrize("output", READERS)
def test_a_table_without_the_new_fields_goes_on_without_them(folder, output):
    older = ResultLayout(FLEET, Options()).of_first_release()
    with mock.patch("streamfilter.local.runner.ResultLayout", return_value=older):
        folder.run(as_csv(readings(4)), output=output, documents=FLEET)
    folder.run(as_csv(readings(8)), output=output, documents=FLEET)
    folder.run(output="whole" + output, documents=FLEET, state=None)
    whole = READERS[output](folder / ("whole" + output)).drop(columns=["value", "rarity"])
    pd.testing.assert_frame_equal(READERS[output](folder / output), whole)


def test_lines_that_the_release_still_owed_get_its_header(tmp_path, monkeypatch):
    unpack("half-written-csv", tmp_path)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "out.csv").unlink()
    rows, released = (
        RUNS["half-written-csv"].go_on("--state", "state.db"),
        expected("stored")["half-written-csv"],
    )
    assert [(row["t"], list(row)) for row in rows] == [(row["t"], list(row)) for row in released]


@pytest.mark.parametrize("output", ["out.csv", "out.parquet"])
def test_other_fields_are_refused_for_a_table_that_is_continued(folder, output):
    folder.run(as_csv(readings(4)), output=output, options=Options(fields="t,estimate"))
    with pytest.raises(InputError, match="other columns"):
        folder.run(as_csv(readings(8)), output=output, options=Options(fields="t,estimate,value"))


@pytest.mark.parametrize("output", READERS)
def test_times_of_several_kinds_share_a_column(folder, output):
    documents = [Document(LEVEL, series="a", clock=Clock("1d")), Document(LEVEL, series="b")]
    lines = '{"series": "a", "t": "2024-02-28", "y": 1}\n{"series": "b", "t": 7, "y": 2}\n'
    folder.run(lines, "in.jsonl", output, documents, options=Options(2, fields="forecast_t,value"))
    table = READERS[output](folder / output)
    assert table["forecast_t_2"].tolist() == ["2024-03-01", "9"]
    assert list(table) == ["forecast_t_1", "forecast_t_2", "value"]
