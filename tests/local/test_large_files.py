"""Columns from the quick reader give the same files as rows do, and Arrow tables the same Parquet."""

import tempfile
from dataclasses import replace
from pathlib import Path
from unittest import mock

import pyarrow.parquet
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamfilter.engine import Options
from streamfilter.errors import InputError
from streamfilter.model.clock import Clock
from streamfilter.model.document import Columns
from streamfilter.model.families.structural import local_level
from tests.local.support import TREND, Folder
from tests.tables.large_files import UNSHRUNK, files, small_blocks

LEVEL = replace(TREND, model=local_level().with_params([1.0, 0.5]), series="a", name="level")
MODELS = [
    [TREND],
    [TREND],
    [TREND, LEVEL],
    [LEVEL],
    [replace(TREND, lateness=2)],
    [replace(TREND, counter=True)],
]
OPTIONS = [Options(), Options(horizon=2, fields=("forecast_t", "series", "gap", "rarity", "t", "forecast"))]


def outcome(root, quick, content, output, state, **rest):
    """With a state file, the input grows between two runs."""
    folder, told = Folder(Path(tempfile.mkdtemp(dir=root))), []
    with small_blocks(quick):
        for part in (content[: len(content) // 2], content) if state else (content,):
            (folder / "in.csv").write_bytes(part)
            try:
                told += [folder.run(output=output, state=state, **rest), *folder.notes]
            except InputError as error:
                return repr([*told, error]).replace(str(folder.path), "")
    results, letters = folder.written(output)
    if output.endswith(".parquet"):
        table = pyarrow.parquet.read_table(folder / output)
        results = table.schema, table.to_pylist()
    return repr((told, letters)).replace(str(folder.path), ""), results


@pytest.mark.parametrize("output", ["out.jsonl", "out.csv", "out.parquet"])
@settings(UNSHRUNK, max_examples=8)
@given(files(), st.sampled_from(MODELS), st.sampled_from(OPTIONS), st.sampled_from([None, "state.db"]))
def test_outputs_notes_and_dead_letters_are_the_same(tmp_path, output, file, models, options, state):
    documents = [
        replace(document, clock=Clock(file[1], "Europe/Berlin" if file[1] else "UTC"))
        for document in models
        if file[1] != "continuous"
    ]
    case = (file[0], output, state)
    rest = {"documents": documents or [replace(LEVEL, series="*", clock=Clock("1s"))], "options": options}
    with mock.patch("streamfilter.local.outputs.arrow_table", return_value=None):
        by_rows = outcome(tmp_path, False, *case, **rest)
    assert outcome(tmp_path, True, *case, **rest) == by_rows


def test_a_joined_id_that_lacks_a_part_is_refused_in_a_large_file_too(tmp_path):
    names = ("north/tea", "north", "a%b/tea")
    text = "store/item,t,y\n" + "".join(f"{name},{step},1.5\n" for step in range(50) for name in names)
    documents = [replace(TREND, columns=Columns(series=("store", "item")))]
    general, quick = (
        outcome(tmp_path, quick, text.encode(), "out.csv", None, documents=documents)
        for quick in (False, True)
    )
    assert "results=100, rejections=Counter({'invalid_value': 50})" in quick[0]
    assert quick == general


def test_whole_times_become_floats_beside_forecast_times_that_are_not_whole(tmp_path):
    folder, options = Folder(tmp_path), Options(fields=("t", "forecast_t"))
    documents = [replace(TREND, clock=Clock("500ms"))]
    content = "t,y\n1700000000,1\n1700000001,2\n"
    folder.run(content, output="out.parquet", documents=documents, options=options)
    table = pyarrow.parquet.read_table(folder / "out.parquet")
    assert table.schema.types == [pyarrow.float64()] * 2
    assert table["forecast_t_1"].to_pylist() == [1700000000.5, 1700000001.5]
