"""Fill values and units in a column of numbers."""

import pyarrow
import pyarrow.parquet
import pytest

from streamfilter.tables import Wanted, open_table
from tests.tables.reading import column, faults, read, saved


def values(folder, *cells, resume=None, **options):
    text = "t;y\n" + "".join(f"{step};{cell}\n" for step, cell in enumerate(cells))
    return read(saved(folder, text), Wanted(), resume, **options)


@pytest.mark.parametrize("word", ["unavailable", "Unknown", "no data", "undefined"])
def test_words_for_an_absent_reading_are_missing(tmp_path, word):
    assert column(values(tmp_path, 1.5, word, 2), "y") == [1.5, None, 2]


@pytest.mark.parametrize(
    ("cells", "missing"),
    [
        (("1.5", "-9999.00", "2"), "-9999"),
        (("1,5", "-999,9", "2"), "-999.9"),
        (("1.5", " m ", "2"), "M"),
        (("1.5 V", "-9999 V", "2 V"), "-9999"),
        (("1.5 V", "-9999", "2 V"), "-9999"),
    ],
)
def test_a_named_fill_value_is_missing_however_it_is_spelled(tmp_path, cells, missing):
    table = values(tmp_path, *cells, missing=("other", missing))
    assert column(table, "y") == [1.5, None, 2]
    assert not any("--missing" in note for note in table.notes)


def test_a_fill_value_is_found_in_messages_lists_and_single_precision(tmp_path):
    path = saved(tmp_path, '{"y": -999.9}\n{"y": [1, -999.9]}\n', "a.jsonl")
    assert read(path, Wanted(), missing=("-999.9",)).messages == [{"y": None}, {"y": [1, None]}]
    pyarrow.parquet.write_table(pyarrow.table({"y": pyarrow.array([1, -999.9], "float32")}), path)
    assert column(read(path, Wanted(), missing=("-999.9",)), "y") == [1, None]


@pytest.mark.parametrize(
    ("cells", "named"),
    [
        ((10, 12, -9999, 11, -9999), ["-9999"]),
        ((0, 500, -99, 20), ["-99"]),
        ((10.5, 12, 999.9, 11), ["999.9"]),
        ((-9999,), ["-9999"]),
        ((990, 999, 1010, 1003), []),
        ((96, 97, 99, 96), []),
    ],
)
def test_a_fill_value_that_stands_out_gets_a_warning(tmp_path, cells, named):
    table = values(tmp_path, *cells)
    assert column(table, "y") == list(cells)
    assert [note.split("--missing ")[1] for note in table.notes] == named


@pytest.mark.parametrize("unit", [" kW", "kWh", "%", " °C", " m3/s", " µg/m³", " EUR", " m s-1", " €/MWh"])
def test_the_same_unit_after_every_number_is_dropped(tmp_path, unit):
    table = values(tmp_path, f"1.234,5{unit}", "NA", f"-2{unit}", f"1e3{unit}")
    assert column(table, "y") == [1234.5, None, -2, 1000]
    assert any(note.endswith(f"are in {unit.strip()}") for note in table.notes)
    with open_table(tmp_path / "data.csv") as opened:
        assert opened.kinds()["y"] == "number"


@pytest.mark.parametrize(
    ("cells", "bad"),
    [(("900 kW", "1 MW"), [2, 3]), (("1 mW", "1 MW"), [2, 3]), (("1", "2 kW"), [3]), (("1e", "2e"), [2, 3])],
)
def test_mixed_units_are_refused(tmp_path, cells, bad):
    assert list(faults(values(tmp_path, *cells))) == bad


@pytest.mark.parametrize(("first", "later"), [("1 kW", "2 MW"), ("1 kW", "2"), ("1", "2 MW")])
def test_rows_added_later_must_keep_the_unit(tmp_path, first, later):
    table = values(tmp_path, first, later, first, resume=values(tmp_path, first).position)
    assert (list(faults(table)), column(table, "y")) == ([3], [1])
    table = values(tmp_path, first, later, resume=values(tmp_path, first).position)
    assert list(faults(table)) == [3]
