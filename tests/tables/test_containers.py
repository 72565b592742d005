"""Tables inside compressed files, archives and JSON documents."""

import bz2
import gzip
import io
import json
import lzma
import os
import zipfile
import zlib
from contextlib import ExitStack

import pyarrow
import pytest

import streamfilter as sf
from streamfilter import local
from streamfilter.errors import InputError
from streamfilter.model.document import Document
from streamfilter.tables import ReadOptions, Wanted, open_table
from streamfilter.tables.formats import lines, local_copy, packed
from tests.tables.reading import column, piped, read, saved
from tests.tables.test_files_as_saved import CLEAN, ROWS, SHEET, workbook


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "zstd": lambda data: pyarrow.compress(data, "zstd", asbytes=True),
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zip": lambda data: zipped({"README.txt": "Hello", "__MACOSX/._a.csv": "?", "export/a.csv": data}),
    "gzip in zip": lambda data: zipped({"a.csv.gz": gzip.compress(data)}),
}
COLUMNS = {name: [row[name] for row in ROWS] for name in ROWS[0]}
DOCUMENTS = {
    "under a key": {"status": "ok", "links": [{"rel": "next"}], "data": ROWS},
    "deep down": {"results": [{"id": 7, "body": {"rows": ROWS}}]},
    "after a page count": [{"page": 1}, ROWS],
    "columns under a key": {"height": 30, "units": {"demand": "MWh"}, "daily": COLUMNS},
    "columns": COLUMNS,
    "lists beside their names": {"columns": list(COLUMNS), "data": [list(row.values()) for row in ROWS]},
}


@pytest.mark.parametrize("packer", PACKERS)
def test_a_packed_file_or_pipe_gives_the_clean_rows(tmp_path, packer):
    content = PACKERS[packer](CLEAN.encode())
    assert read(saved(tmp_path, content, "data")).rows == ROWS
    assert piped(content).rows == ROWS


@pytest.mark.parametrize("packer", ["gzip", "zip"])
def test_a_packed_workbook_is_read(tmp_path, packer):
    assert read(saved(tmp_path, PACKERS[packer](workbook(tmp_path, a=SHEET).read_bytes()))).rows == ROWS


@pytest.mark.parametrize("packer", PACKERS)
def test_a_packed_file_that_is_cut_short_is_refused(tmp_path, packer):
    with pytest.raises(InputError, match=r"cannot be unpacked|not a readable"):
        read(saved(tmp_path, PACKERS[packer](CLEAN.encode())[:-12]))


def test_two_tables_in_an_archive_need_a_choice(tmp_path):
    path = saved(tmp_path, zipped({"north.csv": "t,y\n", "south.csv": CLEAN}))
    with pytest.raises(InputError, match=r"'north.csv', 'south.csv'.*--sheet"):
        read(path)
    assert read(path, sheet="south").rows == ROWS


def test_a_gzip_pipe_gives_each_row_as_soon_as_it_is_flushed():
    reading_end, writing_end = os.pipe()
    packer = zlib.compressobj(wbits=31)
    with os.fdopen(reading_end), os.fdopen(writing_end, "wb", buffering=0) as pipe:
        pipe.write(packer.compress(b"t,y\n1,1.5\n") + packer.flush(zlib.Z_SYNC_FLUSH))
        with open_table(f"/dev/fd/{reading_end}") as table:
            assert next(table.batches()).rows == [{"t": 1, "y": 1.5}]


@pytest.mark.parametrize("packer", ["gzip", "zstd", "zip"])
def test_run_goes_on_in_a_packed_file_that_has_grown(tmp_path, packer):
    model = Document(sf.local_level().with_params([1.0, 0.5]))

    def run(name, text, pack):
        files = [tmp_path / f"{name}.{suffix}" for suffix in ("in", "db", "jsonl")]
        files[0].write_bytes(pack(text.encode()))
        local.run([model], local.Files(*files))
        return files[2].read_text()

    whole = "t,y\n0,1.5\n1,17\n2,3\n"
    run("parts", whole[:13], PACKERS[packer])
    assert run("parts", whole, PACKERS[packer]) == run("whole", whole, bytes)


@pytest.mark.parametrize("packer", [*PACKERS, "xlsx"])
def test_a_file_that_inflates_too_far_is_refused(tmp_path, monkeypatch, packer):
    monkeypatch.setattr(packed, "ANY_INFLATION_BYTES", 100_000)
    pack = PACKERS.get(packer, lambda data: zipped({"xl/workbook.xml": "", "xl/sharedStrings.xml": data}))
    with pytest.raises(InputError, match="over 100 times its size"):
        read(saved(tmp_path, pack(b"t,y\n" + b"1,1\n" * 100_000)))


def test_what_is_held_in_memory_has_a_limit_of_its_own(tmp_path, monkeypatch):
    monkeypatch.setattr(packed, "MAX_HELD_BYTES", 100)
    monkeypatch.setattr(lines, "CHUNK_BYTES", 64)
    path = saved(tmp_path, gzip.compress(CLEAN.encode()))
    assert read(path).rows == ROWS
    with ExitStack() as stack, pytest.raises(InputError, match="held in memory"):
        local_copy(path, stack, ReadOptions())
    for path in saved(tmp_path, gzip.compress(json.dumps(ROWS).encode())), workbook(tmp_path, a=SHEET):
        with pytest.raises(InputError, match="held in memory"):
            read(path)


@pytest.mark.parametrize("indent", [None, 1])
@pytest.mark.parametrize("shape", DOCUMENTS)
def test_the_rows_of_a_json_document_are_found(tmp_path, shape, indent):
    text = json.dumps(DOCUMENTS[shape], indent=indent) + "\n"
    assert read(saved(tmp_path, text)).rows == ROWS
    assert read(saved(tmp_path, text), Wanted.everything()).rows == ROWS
    assert piped(text).rows == ROWS


def test_a_document_on_one_very_long_line_is_found(tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "CHUNK_BYTES", 64)
    monkeypatch.setattr(lines, "LONGEST_ROW_BYTES", 100)
    assert read(saved(tmp_path, json.dumps({"data": ROWS}))).rows == ROWS


def test_rows_under_two_keys_need_a_choice(tmp_path):
    path = saved(tmp_path, json.dumps({"north": ROWS[:1], "south": ROWS}))
    with pytest.raises(InputError, match=r"'north', 'south'.*--sheet"):
        read(path)
    assert read(path, sheet="south").rows == ROWS


@pytest.mark.parametrize(
    "text",
    [
        '{"y": [1, 2], "obs_var": [1, 1]}\n',
        '{"t": 1, "y": [1, 2], "parts": [{"y": 5}]}\n',
        '{"t": 1,\n{"t": 2, "y": [1, 2]}\n',
    ],
)
def test_a_message_is_not_taken_for_a_document(tmp_path, text):
    assert column(read(saved(tmp_path, text), Wanted()), "y") == [[1, 2]]
