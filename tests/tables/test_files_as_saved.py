import datetime as dt
import json
import unicodedata

import openpyxl
import pyarrow
import pyarrow.parquet
import pytest

from streamfilter.errors import InputError
from streamfilter.tables import Wanted
from tests.tables.reading import column, faults, read, saved

CLEAN = """series,date,demand,temp
Zürich,2026-03-01,1212.4,18.5
Zürich,2026-03-02,1213.25,-3.5
Köln,2026-03-13,,0.125
Köln,2026-03-14,12,7
"""
ROWS = [
    {"series": "Zürich", "date": "2026-03-01", "demand": 1212.4, "temp": 18.5},
    {"series": "Zürich", "date": "2026-03-02", "demand": 1213.25, "temp": -3.5},
    {"series": "Köln", "date": "2026-03-13", "demand": None, "temp": 0.125},
    {"series": "Köln", "date": "2026-03-14", "demand": 12.0, "temp": 7.0},
]
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def dated(pattern):
    text = CLEAN
    for row in ROWS:
        text = text.replace(row["date"], dt.date.fromisoformat(row["date"]).strftime(pattern))
    return text


SAVED = {
    "clean": CLEAN,
    "utf-8 with a mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.rstrip(),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("121", "1.21"),
    "thousands spaces": GERMAN.replace("121", "1\xa021"),
    "thousands commas": CLEAN.replace("1212.4", '"1,212.4"'),
    "swiss thousands": CLEAN.replace("121", "1'21"),
    "currency": CLEAN.replace("1212.4", "$1212.40"),
    "brackets": CLEAN.replace("-3.5", "(3.5)"),
    "typographic minus": CLEAN.replace("-3.5", "−3.5"),
    "trailing minus": CLEAN.replace("-3.5", "3.5-"),
    "bars": CLEAN.replace(",", "|"),
    "aligned with spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "spaces around cells": CLEAN.replace(",", " , "),
    "spaces around quotes": CLEAN.replace("Köln,", ' "Köln" ,'),
    "declared separator": "sep=;\n" + GERMAN,
    "title": "Demand\n\n" + CLEAN,
    "export details": "Date,2026-04-01\nRows,4\n,,,\n" + CLEAN,
    "group names": "where,when,measured,measured\n" + CLEAN,
    "units": f"{HEADER}\n,,MWh,°C\n{BODY}",
    "dashes for units": f"{HEADER}\n,,-,-\n{BODY}",
    "total": CLEAN + "Total,,2437.65,22.125\n",
    "empty rows": CLEAN.replace("7\n", "7\n,,,\n\n").replace("18.5\n", "18.5\n  \n,\n"),
    "comments and fences": f"```csv\n{HEADER}\n# checked\n{BODY}```\n",
    "two files joined": CLEAN.replace("Köln,2026-03-13", f"{HEADER}\nKöln,2026-03-13"),
    "header case and spaces": "Series , DATE,Demand,temp \n" + BODY,
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "a note with line breaks": CLEAN.replace("\n", ',"a\n""b"", c"\n'),
    **{f"missing as {word}": CLEAN.replace(",,", f",{word},") for word in ("NA", "#N/A", "null", "NaN", "-")},
    **{
        f"dates as {pattern}": dated(pattern)
        for pattern in ("%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y/%m/%d", "%d-%b-%y", '"%a, %B %d, %Y"')
    },
    "serial dates": CLEAN.replace("2026-03-01", "46082")
    .replace("2026-03-02", "46083")
    .replace("2026-03-13", "46094")
    .replace("2026-03-14", "46095"),
    "json lines": "".join(json.dumps(row) + "\n" for row in ROWS),
    "json array": json.dumps(ROWS, indent=1),
    "json in utf-16": "\r\n".join(json.dumps(row, ensure_ascii=False) for row in ROWS).encode("utf-16"),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_file_gives_the_clean_rows_however_it_was_saved(tmp_path, how):
    table = read(saved(tmp_path, SAVED[how]))
    assert table.problems == {}
    assert table.rows == ROWS


def test_the_models_own_names_tell_code_pages_apart(tmp_path):
    path = saved(tmp_path, "t;Цена\n1;2,5\n".encode("cp1251"))
    table = read(path, Wanted(values=("Цена",)))
    assert table.rows == [{"t": 1, "Цена": 2.5}]
    assert "cp1251" in table.notes[0]


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "data.xlsx")
    return folder / "data.xlsx"


TYPED = [{**row, "date": dt.date.fromisoformat(row["date"])} for row in ROWS]
SHEET = [["Report"], [], [None, *ROWS[0]], *([None, *row.values()] for row in TYPED)]


def test_a_workbooks_table_is_found_on_its_sheet_under_a_title(tmp_path):
    table = read(workbook(tmp_path, notes=[["Read me"]], data=SHEET))
    assert (table.rows, table.lines) == (ROWS, [4, 5, 6, 7])


def test_two_sheets_of_data_need_a_choice(tmp_path):
    path = workbook(tmp_path, north=SHEET, south=SHEET)
    with pytest.raises(InputError, match=r"'north', 'south'.*--sheet"):
        read(path)
    assert read(path, sheet="South").rows == ROWS


def test_a_formula_that_was_never_computed_is_not_taken_as_missing(tmp_path):
    table = read(workbook(tmp_path, data=[["t", "y"], [1, 2.0], [2, "=B2*2"]]), Wanted())
    assert "formula" in table.problems[1].message


def test_parquet_gives_the_clean_rows(tmp_path):
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(TYPED), tmp_path / "data")
    assert read(tmp_path / "data").rows == ROWS


def test_lists_and_nested_fields_read_alike_in_every_format(tmp_path):
    nested = [{"t": 1, "fix": {"xy": [1.5, None]}, "obs_var": 4.0}]
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(nested), tmp_path / "a.parquet")
    paths = [
        tmp_path / "a.parquet",
        saved(tmp_path, json.dumps(nested[0]), "a.jsonl"),
        saved(tmp_path, 't,fix.xy,obs_var\n1,"[1.5, nan]",4\n'),
    ]
    for path in paths:
        (row,) = read(path, Wanted(values=("fix.xy",))).rows
        assert (row["t"], row["fix.xy"], row["obs_var"]) == (1, [1.5, None], 4.0)


def test_a_clean_json_line_is_passed_on_as_it_is_and_another_is_mended(tmp_path):
    path = saved(tmp_path, '{"t": 1,  "y": 2, "x": []}\n{"t": 2, "y": "n/a"}\n', "a.jsonl")
    assert read(path, Wanted()).messages == [b'{"t": 1,  "y": 2, "x": []}', {"t": 2, "y": None}]


@pytest.mark.parametrize(
    "text", ["t,a,b,remark\n1,1.5,3,x\n2,2.5,,y\n", "shop,2,1\na,2.5,1.5\nb,,3\n"], ids=["columns", "rows"]
)
def test_a_wide_table_gives_the_rows_of_a_long_one(tmp_path, text):
    rows = read(saved(tmp_path, text), Wanted(), wide=True).rows
    found = [(row["series"], row["t"], row["y"]) for row in sorted(rows, key=lambda row: row["series"])]
    assert found == [("a", 1, 1.5), ("a", 2, 2.5), ("b", 1, 3.0), ("b", 2, None)]


def test_columns_named_like_the_models_series_make_a_table_wide(tmp_path):
    table = read(saved(tmp_path, "t,a,b\n1,1.5,oops\n"), Wanted(series_ids=frozenset("ab")))
    assert table.rows[0] == {"series": "a", "t": 1, "y": 1.5}
    assert "column 'b'" in table.problems[1].message


@pytest.mark.parametrize("text", ["Sales\n\ny\n", "# from: here\ny\n[kg]\n", "sep=,\ny\n", "```\ny,\n"])
def test_a_single_column_is_found_under_other_lines(tmp_path, text):
    assert column(read(saved(tmp_path, text + "1.5\n2\n"), Wanted()), "y") == [1.5, 2]


def test_rows_of_one_variable_each_are_joined_by_period(tmp_path):
    text = "series,date,variable,value\n" + "".join(
        f"{row['series']},{row['date']},{name},{row.get(name.lower()) or ''}\n"
        for name in ("Temp", "wind", "demand")
        for row in ROWS
    )
    assert read(saved(tmp_path, text), size=1).rows == ROWS


def test_a_column_of_hours_completes_dates_that_repeat(tmp_path):
    path = saved(tmp_path, "t;Hour;y\n31.03.2026;9:00;1\n31.03.2026;10:00;2\n")
    assert column(read(path, Wanted()), "t") == ["2026-03-31T09:00:00", "2026-03-31T10:00:00"]


def test_serial_dates_show_themselves_by_their_hours_but_seconds_stay_numbers(tmp_path):
    serial = read(saved(tmp_path, "t,y\n46093.4166666667,1\n46093.5,2\n"), Wanted())
    assert column(serial, "t") == ["2026-03-12T10:00:00", "2026-03-12T12:00:00"]
    assert column(read(saved(tmp_path, "t,y\n46093.25,1\n46093.5,2\n"), Wanted()), "t") == [46093.25, 46093.5]


def test_flags_are_regressors_of_zero_and_one(tmp_path):
    table = read(saved(tmp_path, "y,holiday\n1,TRUE\n2,no\n"), Wanted(exog=("holiday",)))
    assert column(table, "holiday") == [1, 0]


def test_series_names_that_look_like_other_things_stay_as_written(tmp_path):
    table = read(saved(tmp_path, "series,t,y\nNA,1,1\n007,1,1\nTotal,1,1\n#1,1,1\n"), Wanted())
    assert column(table, "series") == ["NA", "007", "Total", "#1"]


def test_a_table_of_one_column_counts_an_empty_cell_as_a_step(tmp_path):
    assert column(read(saved(tmp_path, 'y\n1,5\n""\n#N/A\n2\n'), Wanted()), "y") == [1.5, None, None, 2]


@pytest.mark.parametrize(
    ("text", "cure", "options", "expected"),
    [
        ("t,y\n03/04/2026,1\n04/04/2026,1\n", "--date-format dmy", {"date_format": "mdy"}, ("2026-03-04", 1)),
        ("t;y\n1;1.234\n2;5.678\n", "--decimal", {"decimal": ","}, (1, 1234)),
        ("t\ty\n1\t1,234\n2\t567\n", "--decimal", {"decimal": ","}, (1, 1.234)),
    ],
)
def test_a_file_that_reads_two_ways_names_the_option_that_settles_it(tmp_path, text, cure, options, expected):
    path = saved(tmp_path, text)
    with pytest.raises(InputError, match=f"line 2.*{cure}"):
        read(path, Wanted())
    assert tuple(read(path, Wanted(), **options).rows[0].values()) == expected


def test_evidence_at_the_far_end_of_a_file_settles_its_first_rows(tmp_path):
    path = saved(tmp_path, "t;y\n" + "03/04/2026;1.234\n" * 20_000 + "04/13/2026;1,5\n")
    assert read(path, Wanted()).rows[0] == {"t": "2026-03-04", "y": 1234}


def test_each_unreadable_row_is_reported_with_its_line_and_costs_no_other_row(tmp_path):
    bad = ["2,abc", "3,inf", "4,1_0", "5,1,5", "6", '7,"8', ",1", '9,"1,5"', "soon,1", "10,#DIV/0!", "11,12%"]
    text = "t,y\n" + "".join(f"{line}\n1,0.5\n" for line in bad)
    table = read(saved(tmp_path, text), Wanted(), order="file")
    assert sorted(faults(table)) == list(range(2, 2 + 2 * len(bad), 2))
    assert column(table, "y") == [0.5] * len(bad)
    assert [table.messages[index].decode() for index in table.problems] == bad


def test_bad_json_lines_get_the_codes_of_bad_messages(tmp_path):
    lines = ['{"y": 1}', "{oops", "[1]", '{"y": true}', '{"y": Infinity}', "x" * 5_000_000, '{"y": NaN}']
    table = read(saved(tmp_path, "\n".join(lines) + "\n", "a.jsonl"), Wanted())
    assert faults(table) == {
        2: "malformed",
        3: "malformed",
        4: "invalid_value",
        5: "invalid_value",
        6: "too_large",
    }
    assert (column(table, "y"), table.lines[-1]) == ([1, None], 7)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,value\n1,2\n", "no column 'y', only 't', 'value'"),
        ("t,y,y\n1,2,3\n", "2 columns called 'y'"),
        ("1,2\n3,4\n", "no row of column names"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
        (b"PAR1 cut short", "not a readable Parquet"),
        (b"\xd0\xcf\x11\xe0", "old or password-protected Excel"),
    ],
)
def test_a_file_that_cannot_be_used_says_why(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(saved(tmp_path, content), Wanted())


def test_with_no_model_each_column_is_read_as_what_it_holds(tmp_path):
    assert read(saved(tmp_path, GERMAN), Wanted.everything()).rows == ROWS


def test_a_dash_is_missing_with_a_note_because_it_may_mean_zero(tmp_path):
    batch = read(saved(tmp_path, "y\n1\n-\n-3\n - \n"), Wanted())
    assert column(batch, "y") == [1, None, -3, None]
    assert ["dash" in note for note in batch.notes] == [True]


@pytest.mark.parametrize(("content", "notes"), [("y\n1\n\n3\n", 1), ("y\n1\n3\n\n", 0)])
def test_a_blank_line_inside_a_single_column_is_skipped_with_a_note(tmp_path, content, notes):
    batch = read(saved(tmp_path, content), Wanted())
    assert column(batch, "y") == [1, 3]
    assert sum("blank lines" in note for note in batch.notes) == notes
