"""However a run is cut up, the files end as one unbroken run leaves them."""

import contextlib
import itertools
import random
import shutil
import sqlite3
from pathlib import Path

import pandas as pd
import pytest

from streamfilter.errors import FormatTooNewError, InputError
from streamfilter.local import Files
from streamfilter.model.clock.clock import Clock
from streamfilter.tables import ReadOptions
from tests.local.support import TREND, as_csv, as_jsonl, parsed, readings

SAMPLES = Path(__file__).parent / "samples"
ROWS = readings(40, bad_every=11)


@pytest.mark.parametrize(
    ("data", "spell", "output"), [("in.csv", as_csv, "out.csv"), ("in.jsonl", as_jsonl, "out.jsonl")]
)
@pytest.mark.parametrize("step", [pytest.param(1, marks=pytest.mark.slow), 5])
def test_a_file_that_grows_byte_by_byte_gives_each_result_once(folder, data, spell, output, step):
    content = spell(ROWS[:8])
    for size in range(content.index("\n") + 1, len(content), step):
        folder.run(content[:size], data, output)
    folder.run(content, data, output)
    assert folder.written(output) == folder.unbroken(content, data, output)
    assert len(parsed(folder.written(output)[1])) == 1


def test_an_unsorted_file_gives_the_results_of_the_sorted_one(folder):
    rows = readings(60, series=("a",))
    folder.run(as_csv(random.Random(1).sample(rows[:40], 40)))
    with (folder / "in.csv").open("a") as file:
        file.write(as_csv(rows[:39:-1]).partition("\n")[2])
    folder.run()
    assert folder.written() == folder.unbroken(as_csv(rows))


def test_an_unsorted_file_with_a_half_written_last_line_is_continued(folder):
    rows = readings(12, series=("a",))
    content = as_csv(rows[8::-1] + rows[9:])
    folder.run(content[: content.index("a,9,") + 6])
    folder.run(content)
    assert folder.written() == folder.unbroken(as_csv(rows))


@pytest.mark.parametrize("data", ["in.xlsx", "in.parquet"])
def test_a_workbook_saved_again_with_more_rows_is_continued(folder, data):
    for count in (10, 10, 25):
        table = pd.DataFrame(readings(count), columns=["series", "t", "y"])
        (table.to_excel if data == "in.xlsx" else table.to_parquet)(folder / data, index=False)
        folder.run(data=data)
    assert folder.written() == folder.unbroken(as_csv(readings(25)))


def test_a_wide_table_that_grows_gives_each_result_once(folder):
    content = "t,a,b,c\n" + "".join(f"{t},1.{t},2.{t},3.{t}5\n" for t in range(4))
    for size in [*range(len("t,a,b,c\n0,1.0,2.0,3.05\n"), len(content), 2), len(content)]:
        folder.run(content[:size], reading=ReadOptions(wide=True))
    assert folder.written() == folder.unbroken(content, reading=ReadOptions(wide=True))


def test_a_local_file_through_the_repeated_hour_has_no_duplicate(folder):
    times = pd.date_range("2025-10-26", periods=12, freq="30min", tz="Europe/Berlin").strftime("%F %H:%M")
    for count in range(1, 13):
        content = as_csv([("a", time, 1.0) for time in times[:count]])
        folder.run(content, documents=[TREND.replace(clock=Clock("30min", "Europe/Berlin"))])
    assert [result["gap"] for result in parsed(folder.written()[0])] == [0] * 12


@pytest.mark.parametrize("ending", ["\n", ""])
def test_a_second_run_on_the_same_file_does_nothing(folder, ending):
    content = as_csv(ROWS).rstrip() + ending
    assert folder.run(content).results == 36
    summary = folder.run()
    assert (summary.results, summary.rejections, folder.notes) == (0, {}, [])
    assert folder.written() == folder.unbroken(content)


@pytest.mark.parametrize("names", [["in.jsonl"], ["a.jsonl", "b.jsonl"]])
@pytest.mark.parametrize("size", [1, 3])
def test_files_without_a_last_line_break_follow_one_another(folder, names, size):
    rows = readings(6)
    for name, first in zip(itertools.cycle(names), range(0, 6, size)):
        folder.run(as_jsonl(rows[first : first + size]).rstrip(), name)
    assert folder.written() == folder.unbroken(as_jsonl(rows), "all.jsonl")


def test_a_grown_copy_under_another_name_is_continued(folder):
    folder.run(as_csv(readings(10)))
    assert folder.run(as_csv(readings(30)), "full.csv").results == 20
    assert "only the rest" in folder.notes[0]
    assert folder.written() == folder.unbroken(as_csv(readings(30)))


def test_a_replaced_input_is_read_from_its_start_and_says_so(folder):
    rows = readings(30)
    folder.run(as_csv(rows[:10]))
    summary = folder.run(as_csv(rows[8:]))
    assert (summary.results, summary.rejections) == (20, {"duplicate": 2})
    assert "read from its start" in folder.notes[0]
    assert folder.written()[0] == folder.unbroken(as_csv(rows))[0]


def test_an_edited_file_without_times_is_not_filtered_twice(folder):
    folder.run("y\n1\n2\n3\n")
    with pytest.raises(InputError, match="no time column"):
        folder.run("y\n1\n5\n3\n4\n")
    assert len(parsed(folder.written()[0])) == 3


@pytest.mark.parametrize("output", ["out.jsonl", "out.parquet"])
@pytest.mark.parametrize(
    "change", [lambda old: old + b"mine\n", lambda old: old[:-9], lambda old: old.upper()]
)
def test_an_output_that_someone_changed_is_left_alone(folder, output, change):
    folder.run(as_csv(ROWS[:10]), output=output)
    changed = change((folder / output).read_bytes())
    (folder / output).write_bytes(changed)
    with pytest.raises(InputError, match="has changed"):
        folder.run(as_csv(ROWS), output=output)
    assert (folder / output).read_bytes() == changed


def test_a_new_state_file_does_not_overwrite_old_results(folder):
    folder.run(as_csv(ROWS))
    with pytest.raises(InputError, match="was not written with"):
        folder.run(state="other.db")
    assert folder.written() == folder.unbroken(as_csv(ROWS))


def test_an_output_that_was_moved_away_starts_anew_and_says_so(folder):
    folder.run(as_csv(ROWS[:10]))
    earlier = (folder / "out.jsonl").rename(folder / "old.jsonl").read_bytes()
    folder.run(as_csv(ROWS))
    assert "starts anew" in folder.notes[0]
    assert earlier + folder.written()[0] == folder.unbroken(as_csv(ROWS))[0]


def test_an_output_may_be_renamed(folder):
    folder.run(as_csv(ROWS[:10]))
    (folder / "out.jsonl").rename(folder / "new.jsonl")
    folder.run(as_csv(ROWS), output="new.jsonl")
    assert folder.written("new.jsonl") == folder.unbroken(as_csv(ROWS))


def test_one_file_cannot_have_two_roles(folder):
    with pytest.raises(InputError, match="both data and output"):
        Files(data=folder / "a.csv", output=folder / "." / "a.csv")


@pytest.mark.parametrize(
    "settings", [{"lateness": 4}, {"outlier_threshold": 0.01}, {"clock": Clock("continuous")}], ids=str
)
def test_stream_settings_survive_a_restart_after_every_row(folder, settings):
    rows = [("a", t, 500.0 if t == 9 else 100 + t / 2) for t in (0, 1, 2, 4, 3, 5, 6, 7, 8, 9, 10, 12)]
    documents = [TREND.replace(**settings)]
    for count in range(1, len(rows) + 1):
        folder.run(as_jsonl(rows[:count]), "in.jsonl", documents=documents)
    assert folder.written() == folder.unbroken(as_jsonl(rows), "in.jsonl", documents=documents)
    assert folder.written()[0] != folder.unbroken(as_jsonl(rows), "in.jsonl")[0]


def test_a_state_file_of_the_first_format_is_continued(folder):
    """The sample is a run on the first 90 bytes, which end in the middle of a number."""
    shutil.copytree(SAMPLES / "format-1", folder.path, dirs_exist_ok=True)
    content = as_csv(readings(20))
    assert content.startswith((folder / "in.csv").read_text())
    folder.run(content)
    results, expected = parsed(folder.written()[0]), parsed(folder.unbroken(content)[0])
    assert [(row["series"], row["t"]) for row in results] == [row[:2] for row in readings(20)]
    assert [row["state"] for row in results[-2:]] == [
        pytest.approx(row["state"], 1e-12) for row in expected[-2:]
    ]


def test_a_newer_state_file_is_refused(folder):
    folder.run(as_csv(ROWS))
    with contextlib.closing(sqlite3.connect(folder / "state.db")) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(FormatTooNewError, match="upgrade"):
        folder.run()


def test_a_file_that_is_no_state_file_is_left_alone(folder):
    (folder / "notes.db").write_text("my notes " * 100)
    with contextlib.closing(sqlite3.connect(folder / "shop.db")) as database:
        database.execute("CREATE TABLE orders (id)")
    for name in ("notes.db", "shop.db"):
        before = (folder / name).read_bytes()
        with pytest.raises(InputError, match="not a streamfilter state file"):
            folder.run(as_csv(ROWS), state=name)
        assert (folder / name).read_bytes() == before
