import csv
import io

import openpyxl
import pytest

from streamfilter.errors import InputError
from streamfilter.tables import TableWriter, Wanted, encode_rows, flatten
from tests.tables.reading import read

FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1", " =1", "a;=1", "a\r=1"]


@pytest.mark.parametrize("suffix", ["csv", "tsv", "jsonl", "parquet", "xlsx"])
def test_what_is_written_reads_back_the_same(tmp_path, suffix):
    rows = [{"series": 'Köln, "Süd"', "t": t, "y": y} for t, y in enumerate([-0.1, None, 1e-20])]
    with TableWriter(tmp_path / f"out.{suffix}") as writer:
        writer.write(rows[:1])
        writer.write([{**rows[1], "y": float("nan")}, rows[2]])
    assert read(tmp_path / f"out.{suffix}", Wanted()).rows == rows


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_no_csv_cell_is_a_formula_whichever_delimiter_opens_it(delimiter):
    text = encode_rows([[1, formula] for formula in FORMULAS]).decode()
    cells = [cell for row in csv.reader(io.StringIO(text, newline=""), delimiter=delimiter) for cell in row]
    assert len(cells) >= len(FORMULAS)
    assert not [cell for cell in cells if cell.lstrip().startswith(("=", "+", "-", "@"))]


def test_negative_numbers_stay_numbers():
    assert encode_rows([[-1.5, "-3", None], ["a", 1, 2]]) == b"-1.5,-3,\na,1,2\n"


def test_text_in_a_workbook_stays_text(tmp_path):
    with TableWriter(tmp_path / "out.xlsx") as writer:
        writer.write([{"=name": text} for text in [*FORMULAS, "#N/A", "a\x00"]])
    cells = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A"]
    assert {cell.data_type for cell in cells} == {"s"}
    assert cells[1].value == "=1+1"


def test_a_failure_leaves_the_earlier_file_as_it_was(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("earlier")
    with pytest.raises(RuntimeError), TableWriter(path) as writer:
        writer.write([{"t": 1}])
        raise RuntimeError
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_an_unknown_extension_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"\.csv"):
        TableWriter(tmp_path / "out.xls")


def test_lists_flatten_to_numbered_columns():
    assert flatten({"t": 1, "forecast": [[1.0], [2.0]]}) == {"t": 1, "forecast_1_1": 1.0, "forecast_2_1": 2.0}
