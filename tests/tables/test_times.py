"""Times that are split, packed or otherwise disguised give the fit and the results of their plain twin."""

import itertools
import json
from datetime import date, datetime, timedelta

import msgspec
import pytest

from streamfilter.errors import InputError
from streamfilter.kafka.tools.feed import messages_of
from streamfilter.model.document import Document, read_documents
from streamfilter.tables import ReadOptions, Wanted, open_table
from tests.offline.commands.running import call, walk

COUNT = 40
Y = walk(COUNT).round(2).tolist()
HOURS = [datetime(2025, 3, 13, 10) + timedelta(hours=n) for n in range(COUNT)]
QUARTER_HOURS = [datetime(2025, 3, 31, 20) + timedelta(minutes=15 * n) for n in range(COUNT)]
TEN_MINUTES = [datetime(2025, 3, 31, 20) + timedelta(minutes=10 * n) for n in range(COUNT)]
DAYS = [date(2024, 12, 17) + timedelta(n) for n in range(COUNT)]
WEEKS = [date(2020, 9, 7) + timedelta(7 * n) for n in range(COUNT)]
MONTHS = [date(2021 + n // 12, n % 12 + 1, 1) for n in range(6, COUNT + 6)]
QUARTERS = [date(2011 + n // 4, n % 4 * 3 + 1, 1) for n in range(COUNT)]
HOUR = timedelta(hours=1)


def hour_ending(time):
    return (time - HOUR).date(), (time - HOUR).hour + 1


FORMS = [
    ("year,month", MONTHS, "{:%Y,%-m}".format),
    ("Month,Year", MONTHS, "{:%b,%Y}".format),
    ("year,period", MONTHS, "{:%Y,M%m}".format),
    ("order_year,order_month,order_day", DAYS, "{:%Y,%-m,%-d}".format),
    ("YEAR,DOY", DAYS, "{:%Y,%-j}".format),
    ("Jahr,KW", WEEKS, "{:%G,%-V}".format),
    ("year,quarter", QUARTERS, lambda t: f"{t.year},Q{t.month // 3 + 1}"),
    ("YY,MM,DD,hh,mm", QUARTER_HOURS, "{:%y,%m,%d,%H,%M}".format),
    ("year,day,hhmm", QUARTER_HOURS, lambda t: f"{t:%Y,%j},{100 * t.hour + t.minute}"),
    ("date,hour", HOURS, "{:%d/%m/%Y,%-H}".format),
    ("YYYYMMDD,HH", HOURS, lambda t: "{:%Y%m%d},{}".format(*hour_ending(t))),
    ("Date,Time", HOURS, "{:%Y-%m-%d,%H:%M}".format),
    ("Date,Time", HOURS, "{:%Y%m%d,%H%M}".format),
    ("Date,Hour Ending", HOURS, lambda t: "{},{:02}:00".format(*hour_ending(t))),
    ("date,slot", HOURS, lambda t: f"{t:%Y-%m-%d,%H:%M} - {t + HOUR:%H:%M}"),
    ("timestamp", HOURS, "{:%Y%m%d%H}".format),
    ("MESS_DATUM", QUARTER_HOURS, "{:%Y%m%d%H%M}".format),
    ("date", DAYS, "{:%y%m%d}".format),
    ("date", DAYS, "{:%m%d%y}".format),
    ("t", DAYS, "{:%d%m%Y}".format),
    ("t", DAYS, "{:%Y%j}".format),
    ("code", WEEKS, "{:%G%V}".format),
    ("period", QUARTERS, lambda t: f"{t.year}{t.month // 3 + 1}"),
    ("date", DAYS, "{:%y/%m/%d}".format),
    ("date", DAYS, "{:%m/%d/%Y}".format),
    ("ts_utc", HOURS, lambda t: str(int((t - datetime(1970, 1, 1)).total_seconds()))),
    ("month,day", DAYS, "{:%Y-%m,%d}".format),
    ("yyyymm,day", DAYS, "{:%Y%m,%-d}".format),
    ("month,day,hour", HOURS, "{:%b %Y,%d,%H}".format),
    ("Year,DOY,Hour", QUARTER_HOURS, lambda t: f"{t:%Y,%j},{t.hour + t.minute / 60}"),
    ("date,hour", TEN_MINUTES, lambda t: f"{t:%Y-%m-%d},{t.hour + t.minute / 60:.2f}"),
    ("when", HOURS, "{:%Y-%m-%d %H:%M:%S} +0000 UTC".format),
    ("when", HOURS, lambda t: "{:%d.%m.%Y} {:02}:00".format(*hour_ending(t))),
    ("MTU", HOURS, lambda t: f"{t:%d.%m.%Y %H:%M} - {t + HOUR:%d.%m.%Y %H:%M}"),
    ("interval", HOURS, lambda t: f"{t:%Y-%m-%d %H:%M}-{t + HOUR:%H:%M}"),
    ("interval", HOURS, lambda t: f"{t.isoformat()}/{(t + HOUR).isoformat()}"),
    ("a,b", MONTHS, "{:%Y,%B}".format),
    ("vuosi,kk", MONTHS, "{:%Y,%m}".format),
    ("a,b", QUARTERS, lambda t: f"{t.year},{t.month // 3 + 1}"),
    ("a,b,c,d", HOURS, "{:%Y,%m,%d,%H}".format),
    ("year,month", MONTHS, lambda t: f"{t.year:.18e},{t.month:.18e}"),
    ("Date,Time", HOURS, "{:%Y-%m-%d,%H.%M.%S}".format),
    ("Date,Time", HOURS, "{:%Y%m%d,%H%M%S}".format),
    ("Date,Hour", HOURS, "{:%Y-%m-%d,%-I %p}".format),
    ("Date,Hours", HOURS, lambda t: f"{t:%Y-%m-%d,%H} - {t + HOUR:%H}"),
    ("Datum,Anfang,Ende", HOURS, lambda t: f"{t:%d.%m.%Y,%H:%M},{t + HOUR:%H:%M}"),
    ("updated,year,month", MONTHS, "2026-01-05,{:%Y,%m}".format),
    ("exported,observed", DAYS, "2026-01-05,{}".format),
    ("date,T", DAYS, lambda t: f"{t},{t.day * 7 % 11}"),
]


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(name, header, rows):
    with open(name, "w", encoding="utf-8") as file:  # noqa: PTH123
        file.write(text := "\n".join([header, *rows]) + "\n")
    return text


def fitted(header, rows, *options):
    saved("history.csv", header, rows)
    call("fit", "history.csv", "--model", "local_level", "--workers", 1, "--out", "model.json", *options)
    return read_documents("model.json")[0]


def with_values(times, values=Y):
    return [f"{time},{value}" for time, value in zip(times, values, strict=False)]


def results(*arguments, stdin=None):
    found = map(json.loads, call("run", "model.json", *arguments, stdin=stdin).stdout.splitlines())
    return [
        (each["status"], each["gap"], each["value"] if "value" in each else each["estimate"])
        for each in found
    ]


def ticks(document, times):
    return document.clock.ticks(list(times))[0].tolist()


@pytest.mark.parametrize(("header", "times", "spell"), FORMS)
def test_a_disguised_time_is_read_as_its_twin_by_fit_run_and_send(header, times, spell):
    plain = with_values(time.isoformat() for time in times)
    twin = fitted("date,sales", plain[:-2])
    saved("live.csv", "date,sales", plain[-2:])
    expected = results("live.csv")
    assert [each[:2] for each in expected] == [("ok", 0)] * 2

    rows = with_values(map(spell, times))
    document = fitted(f"{header},sales", rows[:-2], "--value", "sales")
    assert (document.model.params, document.clock.period) == (twin.model.params, twin.clock.period)
    assert ticks(document, [times[-3].isoformat()]) == [document.end.tick]
    text = saved("live.csv", f"{header},sales", rows[-2:])
    assert results("live.csv") == results(stdin=text) == expected
    with open_table("live.csv", wanted=Wanted.of([document])) as table:
        sent = [
            msgspec.msgpack.decode(value) for _, value in itertools.chain(*messages_of(table, "", "a", 999))
        ]
    assert ticks(document, (each[document.columns.time] for each in sent)) == [
        document.end.tick + 1,
        document.end.tick + 2,
    ]


@pytest.mark.parametrize(
    ("header", "cells", "words"),
    [
        ("time", [f"{time:%H%M}" for time in QUARTER_HOURS[:15]], "--date-format"),
        ("date", [f"25/01/{day}" for day in range(13, 28)], "--date-format ymd"),
        ("date", [f"25{month:02}01" for month in range(1, 13)], "--date-format"),
        ("date,hour", [f"{time:%Y-%m-%d,%H.%M}" for time in QUARTER_HOURS], "minutes or parts of an hour"),
        ("JD", range(2460040, 2460000, -1), "newest first; .* --time"),
        ("count", range(40, 0, -1), "newest first; .* --time"),
        ("meter", [1_700_000_000 + 60 * n * n for n in range(COUNT)], "unevenly spaced; .* --time"),
        ("month", [f"{month:%Y.%m}" for month in MONTHS], r"--date-format %Y\.%m"),
        ("t", [f"{day.year}.{day.month // 3 + 1}" for day in QUARTERS], r"--date-format %Y\.%q"),
        ("season", [f"{year}/{year % 100 + 1}" for year in range(2024, 2012, -1)], "--date-format"),
        ("month", [7, 8, 9, 10, 11, 12, 1, 2, 3, 4], "from 12 back to 1"),
        ("year,month", [f"2024,{(month + 6) % 12 + 1}" for month in range(12)], "fiscal"),
        ("year,week", [f"{2021 + n // 53},{n % 53 + 1}" for n in range(45, 60)], "no ISO week"),
    ],
)
def test_a_time_that_the_file_does_not_settle_is_refused(header, cells, words):
    with pytest.raises(InputError, match=words):
        fitted(f"{header},y", with_values(cells))


@pytest.mark.parametrize(
    ("header", "cells", "period"),
    [
        ("t", [*range(1, 21), *range(100, 120)], None),
        ("time", range(1001, 1041), None),
        ("year", range(1985, 2025), None),
        ("t", [2000 + n / 4 for n in range(COUNT)], "1q"),
        ("T", range(COUNT, 0, -1), None),
        ("t,date", [f"{n},{day}" for n, day in enumerate(DAYS)], None),
        ("date,hour", [f"{day},{day.day * 5 % 24}" for day in DAYS], "1d"),
        ("timestamp", range(2025031300, 2025031340), "1s"),
        ("date", [f"31/12/{year:02}" for year in range(1, 25)], "1y"),
    ],
)
def test_what_only_resembles_a_calendar_is_left_alone(header, cells, period):
    document = fitted(f"{header},y", with_values(cells))
    assert document.clock.period == Document.from_dict({"kind": "local_level", "period": period}).clock.period
    assert document.columns.time == header.split(",")[0].lower()
    assert "time_columns" not in document.read_as


@pytest.mark.parametrize("name", ["Jahr", "TIME_PERIOD"])
def test_years_under_another_name_are_put_in_order(name):
    rows = with_values(range(1985, 2025))
    document = fitted(f"{name},y", reversed(rows))
    assert (document.model.params, document.end.tick) == (fitted("t,y", rows).model.params, 2024)


def test_a_count_with_a_unit_is_the_time_where_it_skips():
    rows = with_values([*range(20), *range(26, 46)])
    assert fitted("Time (s),y", rows).model.params == fitted("t,y", rows).model.params


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("note", [f"batch {n} at 10:{n:02}" for n in range(COUNT)]),
        ("id,grade", [f"{1980 + n},{n * 5 % 12 + 1}" for n in range(COUNT)]),
        ("Time (s)", range(100, 100 + COUNT)),
        ("meter", range(1_700_000_000, 1_700_000_000 + 600 * COUNT, 600)),
        ("battery", [round(4.2 * 0.99**n, 4) for n in range(COUNT)]),
    ],
)
def test_other_columns_leave_rows_as_steps(header, cells):
    document = fitted(f"{header},y", with_values(cells))
    assert (document.clock.period, document.end.tick) == (None, COUNT - 1)


@pytest.mark.parametrize(
    ("header", "cells", "words"),
    [
        ("Time", [f"{time:%H:%M:%S}" for time in QUARTER_HOURS], "--date-format"),
        ("Time", [f"10:{n:02}:0{n % 3}" for n in range(COUNT)], "--date-format"),
        ("Perioden", [f"{month:%YMM%m}" for month in MONTHS], "--date-format"),
        ("kvartal", [f"{day.year}K{day.month // 3 + 1}" for day in QUARTERS], "--date-format"),
        ("uke", [f"{week:%GU%V}" for week in WEEKS], "--date-format"),
        ("time", [f"{time:%a %b %d %H:%M:%S %Y}" for time in HOURS], "--date-format"),
        ("ts", [f"{time:%d/%b/%Y:%H:%M:%S} +0000" for time in HOURS], "--date-format"),
        ("stamp", [f"{time:%Y%m%d %H%M}" for time in HOURS], "--date-format"),
        ("year_week", [f"{week:%G-%V}" for week in WEEKS], "--date-format"),
        ("Date", [f"~{day}~" for day in DAYS], "--date-format"),
        ("Month,Day", [f"{day:%-m,%-d}" for day in DAYS], "have no year"),
        ("JD", [2460000.5 + n for n in range(COUNT)], "--time"),
    ],
)
def test_times_that_no_clock_takes_are_steps_only_if_in_order_and_without_a_gap(header, cells, words):
    steps = fitted("y", map(str, Y)).model.params
    rows = with_values(cells)
    document = fitted(f"{header},y", rows)
    assert (document.model.params, document.clock.period, document.end.tick) == (steps, None, COUNT - 1)
    for spoilt in rows[::-1], rows[:20] + rows[21:]:
        with pytest.raises(InputError, match=words):
            fitted(f"{header},y", spoilt)
    assert fitted(f"{header},y", rows[::-1], "--date-format", "number").end.tick == COUNT - 1


def test_a_gap_far_down_the_file_counts():
    rows = [f"{n // 3600 % 24:02}:{n // 60 % 60:02}:{n % 60:02},1" for n in range(100_000) if n != 99_990]
    with pytest.raises(InputError, match="--date-format"):
        fitted("Time,y", rows)


def test_epoch_times_under_any_name_count_where_they_skip_or_run_backwards():
    rows = with_values(range(1_700_000_000, 1_700_000_000 + 600 * COUNT, 600))
    for spoilt in rows[::-1], rows[:20] + rows[25:]:
        document, twin = fitted("x,y", spoilt), fitted("t,y", spoilt)
        assert (document.model.params, document.clock) == (twin.model.params, twin.clock)


@pytest.mark.parametrize("row", ["{y}", "{n:.18e} {y:.18e}", "{n},{y}", "{time:%Y-%m-%d %H:%M:%S} {y}"])
def test_rows_with_no_header_are_read_as_their_history_was(row):
    fitted("t,y", with_values(range(COUNT - 2)))
    expected = results(stdin=f"t,y\n{COUNT - 2},{Y[-2]}\n{COUNT - 1},{Y[-1]}\n")
    rows = [row.format(n=n, y=y, time=HOURS[n]) for n, y in enumerate(Y)]
    document = fitted(rows[0], rows[1:-2])
    text = saved("live.txt", rows[-2], rows[-1:])
    assert results("live.txt") == results(stdin=text) == expected
    assert results(stdin=rows[-2] + "\n") == expected[:1]
    assert (
        results(stdin=json.dumps({"t": document.clock.label(document.end.tick + 1), "y": Y[-2]}))
        == expected[:1]
    )


def test_a_header_overrides_the_order_of_a_history_that_had_none():
    fitted(f"0 {Y[0]}", [f"{n} {Y[n]}" for n in range(1, COUNT)])
    expected = results(stdin="41 7\n42 8\n43 9\n")
    assert [each[:2] for each in expected] == [("ok", 1), ("ok", 0), ("ok", 0)]
    for header in "y t", "# y t":
        assert results(stdin=f"{header}\n7 41\n8 42\n9 43\n") == expected


def test_a_named_part_stands_for_the_whole_time():
    document = fitted("year,month,y", with_values(f"{day:%Y,%m}" for day in MONTHS), "--time", "year")
    assert (document.columns.time, document.clock.label(document.end.tick)) == ("t", f"{MONTHS[-1]:%Y-%m}")


def test_a_temperature_is_no_time_in_the_history_or_in_a_short_file():
    steps = fitted("y", map(str, Y))
    document = fitted("T,y", with_values(n * 7 % 11 for n in range(COUNT)))
    assert (document.model.params, document.end.tick) == (steps.model.params, COUNT - 1)
    assert [each[:2] for each in results(stdin="T,y\n3,100\n90,101\n")] == [("ok", 0)] * 2
    assert fitted("T", map(str, Y), "--value", "T").model.params == steps.model.params


@pytest.mark.parametrize("pattern", ["%G-%V", "%Y week %V", "%V/%G", "%g%V"])
def test_a_pattern_takes_iso_weeks(pattern):
    document = fitted(
        "when,y",
        with_values(f"{week:{pattern.replace('%Y', '%G')}}" for week in WEEKS),
        "--date-format",
        pattern,
    )
    assert document.clock.label(document.end.tick) == str(WEEKS[-1])


@pytest.mark.parametrize("label", ["{0} [YR{0}]", "X{0}", "sales_{0}", "{0} (p)"])
def test_years_across_the_top_may_stand_among_other_text(label):
    row = ["a,x," + ",".join(map(str, Y[:10]))]
    twin = fitted("land,code," + ",".join(map(str, range(2010, 2020))), row, "--wide", "--by", "land")
    assert (
        fitted("land,code," + ",".join(map(label.format, range(2010, 2020))), row, "--wide", "--by", "land")
        == twin
    )


def test_a_row_for_each_year_with_the_months_across_is_one_series():
    twin = fitted("t,y", with_values(f"{2021 + n // 12}-{n % 12 + 1:02}" for n in range(36)))
    header = ",".join(["Year", *(f"{date(2000, month, 1):%b}" for month in range(1, 13)), "Annual"])
    rows = [",".join(map(str, [2021 + n, *Y[12 * n : 12 * n + 12], 0])) for n in range(3)]
    document = fitted(header, rows)
    assert (document.model.params, document.end.tick) == (twin.model.params, twin.end.tick)


def live_values(document, text, **options):
    saved("live.txt", text, [])
    with open_table("live.txt", ReadOptions(**options), Wanted.of([document])) as table:
        return [(row["date"], row["y"]) for batch in table.batches() for row in batch.rows]


def test_the_history_decides_only_where_the_file_and_the_options_do_not():
    rows = [f"{day:%m/%d/%Y}\t1.{200 + n * 7 % 11}" for n, day in enumerate(DAYS)]
    document = fitted("date\ty", rows, "--decimal", "comma", "--missing", "-1")
    doubtful = "date\ty\n03/01/2025\t1.215\n03/02/2025\t-1"
    assert live_values(document, doubtful) == [("2025-03-01", 1215), ("2025-03-02", None)]
    given = {"decimal": ".", "date_format": "dmy", "missing": ("x",)}
    assert live_values(document, doubtful, **given) == [("2025-01-03", 1.215), ("2025-02-03", -1)]
    plain = "date\ty\n03/01/2025\t1.215\n13/01/2025\t1.5"
    assert live_values(document, plain) == [("2025-01-03", 1.215), ("2025-01-13", 1.5)]
    assert live_values(document, "date,y\n2025-03-01,1.215") == [("2025-03-01", 1.215)]


def test_what_is_remembered_leaves_the_format_and_the_version_alone():
    assert "read_as" not in fitted("date,y", with_values(DAYS)).to_dict()["fit"]
    document = fitted("date,y", with_values(f"{day:%y%m%d}" for day in DAYS))
    keys = document.to_dict()
    assert (keys["format"], keys["fit"]["read_as"]) == (1, {"date_format": "%y%m%d"})
    assert document.version == document.replace(read_as={}).version
    assert Document.from_json(document.replace(fit=None).to_json()).read_as == document.read_as
    assert live_values(document, "date,y\n2025-03-01,1") == [("2025-03-01", 1)]
    with pytest.raises(InputError, match=r"read_as\.decimal"):
        document.replace(read_as={"decimal": 3})
