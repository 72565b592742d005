"""Headers that are absent or hidden, rows that are short or commented out, and series that share a file."""

import json

import pytest

from streamfilter.errors import InputError
from streamfilter.tables import Wanted, header
from streamfilter.tables.formats import lines
from tests.tables.reading import column, faults, piped, read, saved

FLOW = Wanted(time="date", values=("flow",))
ROWS = [{"date": f"2026-03-{day}", "flow": day + 0.5} for day in range(13, 21)]


def body(pattern="{date},{flow}"):
    return "".join(pattern.format(n=n, **row) + "\n" for n, row in enumerate(ROWS))


EXPORTS = {
    "no header": body(),
    "no header, decimal commas": body("{date};{flow}").replace(".", ","),
    "no header, a label first": body("weir,{date},{flow}"),
    "no header under a title": "Weir\n" + body(),
    "header in a comment": "# from the weir\n# date flow\n" + body("{date} {flow}"),
    "comment parted otherwise": "# date flow\n" + body(),
    "comment with a cell of its own": "#\tdate\tflow\n" + body("{date}\t{flow}"),
    "short rows": "date,flow,from,to\n" + body(),
    "some short rows": "date,flow,remark\n" + body().replace("14.5", "14.5,iced"),
    "commented row": "n,date,flow\n" + body("{n},{date},{flow}") + "#8,2026-03-21,77\n",
    "commented date": "date,flow\n#2026-03-12,77\n" + body(),
    "commented name": "at,date,flow\n" + body("weir,{date},{flow}") + "#weir,2026-03-21,77\n",
    "rows of units": "LOG,weir,v2,fast,x\ndate,flow\nTS,m3/s\n,Avg\n" + body(),
    "row of formats": "# note\ndate\tflow\n10d\t14n\n" + body("{date}\t{flow}"),
    "a number among the units": "date,flow\nyyyy-mm-dd,1\n" + body(),
    "metadata under the header": "date,flow\nGauge,0017\nRiver,Lea\n" + body(),
    "levels of names": "Kind,flow\nGauge,weir\ndate,\n" + body(),
    "long comments": "# a remark, or two\n" * 140 + "date,flow\n" + body(),
    "a rule": "date | flow\n-----+-----\n" + body("{date} | {flow}"),
    "row numbers with no name": '"date" "flow"\n' + body('"{n}" {date} {flow}'),
    "metadata": "lat,lon,height,zone\n1.5,2.5,30,GMT\n\ndate,flow\n" + body(),
    "metadata as wide": "year,height\n2026,30\ndate,flow\n" + body(),
}


@pytest.mark.parametrize("how", EXPORTS)
def test_an_export_gives_all_its_rows_and_no_others(tmp_path, how):
    path = saved(tmp_path, EXPORTS[how])
    assert read(path, FLOW).rows == ROWS
    unnamed = read(path, Wanted.everything()).rows
    assert [
        [v for v in row.values() if v in want.values()] for row, want in zip(unnamed, ROWS, strict=True)
    ] == [list(row.values()) for row in ROWS]
    if how != "no header under a title":
        assert piped(EXPORTS[how], FLOW).rows == ROWS


@pytest.mark.parametrize("how", EXPORTS)
def test_reading_goes_on_in_an_export_that_has_grown(tmp_path, how):
    first = read(saved(tmp_path, "".join(EXPORTS[how].splitlines(True)[:-3])), FLOW)
    assert first.rows + read(saved(tmp_path, EXPORTS[how]), FLOW, first.position).rows == ROWS


@pytest.mark.parametrize("notes", ["\nflow: in m3/s\nMade up", "_____\n© The weir\n", "Source: a gauge\n"])
def test_notes_below_the_table_are_left_out_but_a_cut_row_is_not(tmp_path, notes):
    assert read(saved(tmp_path, "date,flow\n" + body() + notes), FLOW).rows == ROWS
    cut = read(saved(tmp_path, "date,flow\n" + body() + "\n21 March 2026\n" + notes), FLOW)
    assert faults(cut) == {11: "malformed"}


def test_two_rows_of_epoch_times_need_no_header_under_a_model(tmp_path):
    wanted = Wanted(periods=("1h",), series_ids=frozenset("a"))
    assert column(read(saved(tmp_path, "1774000800,2.5\n1774004400,3.5\n"), wanted), "y") == [2.5, 3.5]


@pytest.mark.parametrize(
    "document",
    [
        {"data": {"result": [{"values": [list(row.values()) for row in ROWS]}]}},
        {"daily": {row["date"]: {"flow": row["flow"]} for row in ROWS}},
        {"data": [*ROWS[:-2], ROWS[-1], ROWS[-2]]},
        {"series": [{"columns": ["date", "flow"], "values": [list(row.values()) for row in ROWS]}]},
        [ROWS],
    ],
)
def test_rows_inside_json_come_whole_and_in_order(tmp_path, document):
    assert read(saved(tmp_path, json.dumps(document), "data.json"), FLOW).rows == ROWS


@pytest.mark.parametrize("first", [0, 1])
def test_a_space_between_a_step_and_its_value_is_no_thousands_mark(tmp_path, first):
    path = saved(tmp_path, "# t y\n" + "".join(f"{t} {100 + t}.5\n" for t in range(first, 9)))
    assert read(path, Wanted.everything()).rows == [{"t": t, "y": 100.5 + t} for t in range(first, 9)]


def test_unnamed_columns_that_leave_a_doubt_are_named_by_their_place(tmp_path):
    path = saved(tmp_path, "5.5,1.5\n3.5,2.5\n4.5,3.5\n")
    with pytest.raises(InputError, match="--value 'column 2'"):
        read(path, Wanted())
    assert column(read(path, Wanted(values=("column 2",))), "column 2") == [1.5, 2.5, 3.5]


def test_one_short_row_among_whole_ones_may_have_been_cut(tmp_path):
    text = "date,flow,level\n" + body("{date},{flow},7").replace("15.5,7", "1")
    assert faults(read(saved(tmp_path, text), FLOW)) == {4: "malformed"}


def sensors(times, names="ab", apart=40, count=12):
    rows = [(name, times(n, k), n % 3 + apart * k) for k, name in enumerate(names) for n in range(count)]
    return [",".join(map(str, row)) + "\n" for row in rows]


def by_time(rows):
    return sorted(rows, key=lambda row: float(row.split(",")[1]))


MIXED = {
    "same times": ("where", sensors(lambda n, k: n, apart=1)),
    "one after the other": ("where", sensors(lambda n, k: n * n + k / 3, apart=0)),
    "taking turns": ("where", by_time(sensors(lambda n, k: n * n + k / 3))),
    "numbered": ("sensor", by_time(sensors(lambda n, k: n * n + k / 3, names="12", apart=0))),
    "the second far down": ("where", sensors(lambda n, k: n, count=400)),
}


@pytest.mark.parametrize("how", MIXED)
@pytest.mark.parametrize("wanted", [Wanted(), Wanted(periods=("continuous",), arrival_order=True)])
def test_two_sensors_are_not_read_as_one_series(tmp_path, monkeypatch, how, wanted):
    monkeypatch.setattr(lines, "CHUNK_BYTES", 1024)
    name, rows = MIXED[how]
    path = saved(tmp_path, f"{name},t,y\n" + "".join(rows))
    with pytest.raises(InputError, match=f"--by '{name}'"):
        read(path, wanted)
    assert len(read(path, wanted, one_series=True)) == len(read(path, Wanted(series=name))) == len(rows)


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("tariff", by_time(sensors(lambda n, k: 2 * n + k))),
        ("weather", by_time(sensors(lambda n, k: n * n + k / 3, apart=0))),
        ("sensor", sensors(lambda n, k: n + 12 * k)),
        ("status", sensors(lambda n, k: n, apart=1)),
    ],
)
def test_a_remark_a_replaced_sensor_or_a_correction_makes_no_second_series(tmp_path, name, rows):
    assert len(read(saved(tmp_path, f"{name},t,y\n" + "".join(rows)), Wanted())) == len(rows)


def test_a_very_wide_table_is_read_up_to_the_limit(tmp_path, monkeypatch):
    names = ",".join(f"c{n}" for n in range(600))
    rows = "".join(f"{t}," + ",".join(str(n + t) for n in range(600)) + "\n" for t in range(3))
    path = saved(tmp_path, f"Title\nt,{names}\n{rows}")
    assert column(read(path, Wanted(values=("c599",))), "c599") == [599, 600, 601]
    monkeypatch.setattr(header, "MAX_COLUMNS", 600)
    with pytest.raises(InputError, match="over 600 columns"):
        read(path, Wanted(values=("c599",)))


@pytest.mark.parametrize(
    ("above", "below", "line"), [("soon,1\n", "", 2), ("UTC,m3/s\nsoon,1\n", "", 3), ("", ",21.5\n", 10)]
)
def test_a_reading_with_a_bad_time_is_no_remark_and_no_total(tmp_path, above, below, line):
    batch = read(saved(tmp_path, "date,flow\n" + above + body() + below), FLOW)
    assert faults(batch) == {line: "invalid_value"}


@pytest.mark.parametrize("name", ["flow_mean", "mean"])
def test_levels_of_names_are_joined_where_the_top_one_repeats(tmp_path, name):
    path = saved(tmp_path, ",flow,flow\n,max,mean\ndate,,\n" + body("{date},99,{flow}"))
    assert column(read(path, Wanted(time="date", values=(name,))), name) == [row["flow"] for row in ROWS]
    assert list(read(path, Wanted.everything()).rows[0]) == ["date", "flow max", "flow mean"]


@pytest.mark.parametrize("rows", [body() + ",136\n", body() + ",136", ",136\n" + body()])
def test_a_total_with_no_label_is_known_by_its_sum(tmp_path, rows):
    assert read(saved(tmp_path, "date,flow\n" + rows), FLOW).rows == ROWS


def test_a_sentence_above_a_table_of_spaces_is_no_header(tmp_path):
    above = "Weir at 63 metres, north bank\nEstimates are marked with a star.\nday flow\n    m3/s\n"
    batch = read(saved(tmp_path, above + body("{date} {flow}")), Wanted(time=None, values=("flow",)))
    assert column(batch, "flow") == [row["flow"] for row in ROWS]
    assert not batch.problems


def test_a_table_on_a_pipe_may_begin_with_long_comments():
    assert piped("# a remark\n" * 140 + "date,flow\n" + body(), FLOW).rows == ROWS
