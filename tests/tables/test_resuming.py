import os
import random
import tracemalloc

import pyarrow
import pyarrow.parquet
import pytest

from streamfilter.errors import FormatTooNewError
from streamfilter.tables import TableChangedError, Wanted, open_table
from streamfilter.tables.formats import lines
from tests.tables.reading import column, faults, read, saved

STEPS = Wanted()
FILES = {
    "csv": 'series;t;y\r\nä;1;1,5\r\n"b\r\nc";1;12,25\r\n\r\nä;2;oops\r\nä;13;3\r\n',
    "jsonl": '{"t": 1, "y": 1.5}\n\n{"t": 2, "y": 12.25, "series": "ä"}\nbad\n{"t": 13, "y": 3}\n',
}


def committed(path, resume):
    """The rows that a host would keep, and its position."""
    kept = []
    with open_table(path, None, STEPS, resume) as table:
        for batch in table.batches():
            if batch.position is not None:
                kept += zip(batch.lines, batch.rows, strict=True)
                resume = batch.position
    return kept, resume


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("kind", FILES)
def test_a_file_read_while_cut_at_any_byte_gives_each_row_once_and_whole(tmp_path, kind, encoding):
    content = FILES[kind].encode(encoding)
    path = saved(tmp_path, content, f"a.{kind}")
    expected = committed(path, None)[0]
    assert len(expected) == 4
    for cut in range(len(FILES[kind][:10].encode(encoding)), len(content)):
        path.write_bytes(content[:cut])
        first, position = committed(path, None)
        path.write_bytes(content)
        assert first + committed(path, position)[0] == expected, content[:cut]


@pytest.mark.parametrize("kind", FILES)
def test_the_size_of_the_reads_changes_nothing(tmp_path, monkeypatch, kind):
    header, body = FILES[kind].split("\n", 1)
    path = saved(tmp_path, f"{header}\n{body * 40}".encode("utf-16"), f"a.{kind}")
    expected = read(path, STEPS)
    for size in (1, 7, 33):
        monkeypatch.setattr(lines, "CHUNK_BYTES", size)
        found = read(path, STEPS)
        assert (found.rows, found.lines, found.problems) == (expected.rows, expected.lines, expected.problems)


def shuffled(folder, kind, times):
    rows = [{"t": t, "y": t / 2} for t in times]
    if kind == "parquet":
        pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), folder / "a")
        return folder / "a"
    if kind == "csv":
        return saved(folder, "t,y\n" + "".join("{t},{y}\n".format(**row) for row in rows))
    return saved(folder, "".join('{{"t": {t}, "y": {y}}}\n'.format(**row) for row in rows))


@pytest.mark.parametrize("kind", ["csv", "jsonl", "parquet"])
@pytest.mark.parametrize("unsorted", [False, True])
def test_reading_goes_on_in_time_order_from_any_batch_after_the_file_has_grown(tmp_path, kind, unsorted):
    times = random.Random(1).sample(range(30), 30) if unsorted else list(range(30))
    with open_table(shuffled(tmp_path, kind, times), None, STEPS) as table:
        batches = list(table.batches(size=7))
    path = shuffled(tmp_path, kind, [*times, 30, 31])
    done = []
    for batch in batches:
        done += column(batch, "t")
        assert done + column(read(path, STEPS, batch.position), "t") == list(range(32))


def test_a_half_written_line_after_unsorted_rows_is_read_again_or_its_growth_is_noticed(tmp_path):
    first, position = committed(saved(tmp_path, "t,y\n3,1\n1,1\n4,9"), None)
    rest = committed(saved(tmp_path, "t,y\n3,1\n1,1\n4,96\n"), position)[0]
    assert [row["y"] for _, row in first + rest] == [1, 1, 96]
    position = committed(saved(tmp_path, "t,y\n3,1\n1,1\n2,9"), None)[1]
    assert committed(saved(tmp_path, "t,y\n3,1\n1,1\n2,9\n"), position)[0] == []
    with pytest.raises(TableChangedError):
        committed(saved(tmp_path, "t,y\n3,1\n1,1\n2,96\n"), position)


def test_guesses_hold_for_rows_that_are_added_later(tmp_path):
    text = "t;y\n13/01/2026;1,5\n"
    position = read(saved(tmp_path, text), STEPS).position
    table = read(saved(tmp_path, text + "01/02/2026;1.234\n"), STEPS, position)
    assert table.rows == [{"t": "2026-02-01", "y": 1234}]


@pytest.mark.parametrize("kind", ["csv", "parquet"])
@pytest.mark.parametrize("now", [[1, 2], [1, 4, 5, 6]])
def test_a_change_to_what_was_read_is_noticed(tmp_path, kind, now):
    position = read(shuffled(tmp_path, kind, [1, 3, 5]), STEPS).position
    with pytest.raises(TableChangedError):
        read(shuffled(tmp_path, kind, now), STEPS, position)


def test_a_position_from_a_later_release_is_refused(tmp_path):
    with pytest.raises(FormatTooNewError):
        read(saved(tmp_path, "t,y\n"), STEPS, {"format": 2})


def test_arrival_order_stands_where_it_has_a_meaning(tmp_path):
    times = [1, 2, 4, 3, 5]
    log = read(shuffled(tmp_path, "jsonl", times), STEPS)
    assert column(log, "t") == times
    assert "--order time" in log.notes[0]
    assert column(read(shuffled(tmp_path, "jsonl", times), STEPS, order="time"), "t") == sorted(times)
    assert column(read(shuffled(tmp_path, "csv", times), Wanted(arrival_order=True)), "t") == times


def test_series_one_after_another_and_a_repeated_hour_are_in_order(tmp_path):
    hours = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    text = "series,t,y\n" + "".join(f"{name},2026-10-25 {hour},1\n" for name in "ab" for hour in hours)
    assert read(saved(tmp_path, text), Wanted(timezone="Europe/Berlin")).lines == list(range(2, 14))


def test_sorting_goes_by_the_instant_and_keeps_bad_rows(tmp_path):
    text = "t,y\n2026-03-01T09:00Z,2\n2026-03-01T10:00+02:00,1\nnever,0\n"
    table = read(saved(tmp_path, text), STEPS)
    assert (column(table, "y"), faults(table)) == ([1, 2], {4: "invalid_value"})


@pytest.mark.parametrize("step", [1, -1], ids=["sorted", "reversed"])
def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch, step):
    monkeypatch.setattr(lines, "CHUNK_BYTES", 2048)

    def peak(count):
        with open_table(shuffled(tmp_path, "csv", range(count)[::step]), None, STEPS) as table:
            tracemalloc.start()
            try:
                assert sum(map(len, table.batches(100))) == count
                return tracemalloc.get_traced_memory()[1]
            finally:
                tracemalloc.stop()

    assert peak(10_000) < 1.5 * peak(1000)


@pytest.mark.parametrize(
    "parts", [("Title\nt;y\n1;1,5\n2;", "2,5\n"), ('{"t": 1, "y": 1.5}\n{"t": 2, ', '"y": 2.5}\n')]
)
def test_a_pipe_gives_each_row_as_soon_as_it_is_whole(parts):
    reading_end, writing_end = os.pipe()
    with os.fdopen(reading_end), os.fdopen(writing_end, "wb", buffering=0) as pipe:
        pipe.write(parts[0].encode())
        with open_table(f"/dev/fd/{reading_end}", None, STEPS) as table:
            batches = table.batches()
            assert next(batches).rows == [{"t": 1, "y": 1.5}]
            pipe.write(parts[1].encode())
            assert next(batches).rows == [{"t": 2, "y": 2.5}]
            pipe.close()
            assert list(batches) == []
