"""A run whose rows are rejected for one cause names that cause."""

import json

import pytest

from streamfilter.errors import InputError
from streamfilter.model.document import Document


def model(series="*", **keys):
    columns = {"time": "date", "values": ["kwh"], "series": "meter"}
    params = {"obs_var": 1.0, "level_var": 0.1}
    keys = {"kind": "local_level", "params": params, "period": "1d", "columns": columns, **keys}
    return Document.from_dict({"series": series, **keys})


FLEET, POOLED = [model("a"), model("b")], [model()]
ROWS = [
    {"meter": name, "date": f"2026-01-0{day}", "kwh": day + ord(name)} for day in range(1, 7) for name in "ab"
]


def changed(rows=ROWS, **changes):
    """A column is dropped by None, and renamed by a set of one name."""
    result = []
    for row in map(dict, rows):
        for name, change in changes.items():
            old = row.pop(name)
            if isinstance(change, set):
                row[min(change)] = old
            elif change is not None:
                row[name] = change(old)
        result.append(row)
    return result


def run(folder, rows, documents, data="in.csv", **rest):
    lines = [",".join(map(str, cells)) for cells in (rows[0], *(row.values() for row in rows))]
    content = "\n".join(lines if data == "in.csv" else map(json.dumps, rows)) + "\n"
    return folder.run(content, data, documents=documents, **rest)


@pytest.mark.parametrize(
    ("rows", "data", "cause"),
    [
        (changed(meter=None), "in.csv", "has no column 'meter', only 'date', 'kwh'"),
        (changed(meter=None), "in.jsonl", "has no column 'meter', only 'date', 'kwh'"),
        (changed(meter=str.upper), "in.csv", "series such as 'A', but the models are for 'a', 'b'"),
        (changed(kwh={"energy"}), "in.jsonl", "has no column 'kwh', only 'meter', 'date', 'energy'"),
        (changed(date={"day"}), "in.jsonl", "has no column 'date', only 'meter', 'kwh', 'day'"),
        (
            changed(date=lambda old: "week " + old[-1]),
            "in.csv",
            "line 2: 'week 1' in column 'date' is not a date",
        ),
    ],
)
def test_a_run_that_uses_no_row_ends_with_the_cause(folder, rows, data, cause):
    assert run(folder, rows, FLEET, data).rejections.total() == len(rows)
    assert folder.notes[-1].startswith("every row was rejected: ")
    assert cause in folder.notes[-1]


def test_duplicates_are_put_down_to_the_missing_series_column(folder):
    assert run(folder, changed(meter=None), POOLED).rejections == {"duplicate": 6}
    [said] = folder.notes
    assert "has no column 'meter'" in said
    assert "all its rows count as one" in said


def test_a_series_column_under_another_name_is_to_be_renamed(folder):
    with pytest.raises(InputError, match=r"in column 'device'.* wants them in a column 'meter'"):
        run(folder, changed(meter={"device"}), POOLED)


def test_step_numbers_are_no_dates(folder):
    assert run(folder, changed(date=lambda old: int(old[-1])), POOLED).rejections == {"duplicate": 10}
    assert "small numbers in column 'date'" in folder.notes[-1]


def test_rows_that_are_all_late_are_put_down_to_the_state_file(folder):
    run(folder, ROWS, FLEET)
    assert run(folder, ROWS[2:], FLEET, "again.jsonl").results == 0
    assert "state.db have reached these times already" in folder.notes[-1]


def test_a_few_bad_rows_get_no_such_verdict(folder):
    summary = run(folder, [*ROWS, ROWS[-1], ROWS[-1] | {"meter": "c"}], FLEET)
    assert (summary.rejections, folder.notes) == ({"duplicate": 1, "no_model": 1}, [])
