"""The quick reader of large files gives what the general one gives."""

import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamfilter.errors import InputError
from streamfilter.tables import ReadOptions, Wanted, open_table
from streamfilter.tables.plain import ColumnBatch
from tests.tables.large_files import ODD_CELLS, UNSHRUNK, files, small_blocks
from tests.tables.reading import saved

OPTIONS = [{}, {}, {}, {"missing": ("-9999", "oops", "1,234")}, {"decimal": ","}, {"date_format": "dmy"}]


def transcript(path, quick, wanted, options=None, resume=None):
    """All that a reader gives, in order; the positions; and how many rows came as columns."""
    events, positions, as_columns = [], [], 0
    try:
        with small_blocks(quick), open_table(path, options, wanted, resume, events.append) as table:
            for batch in table.batches(7):
                columns = [batch.column(name) for name in ("series", "t", "y", "absent")]
                events.append(repr((batch.rows, batch.messages, batch.lines, batch.problems, columns)))
                positions.append(batch.position)
                as_columns += len(batch) * isinstance(batch, ColumnBatch)
            events.append(table.read_as())
    except InputError as error:
        events.append(str(error))
    return events, positions, as_columns


@settings(UNSHRUNK, max_examples=30)
@given(files(), st.sampled_from(OPTIONS), st.booleans(), st.sampled_from(["UTC", "Europe/Berlin"]))
def test_rows_notes_refusals_and_positions_are_the_same(tmp_path, file, options, totals, zone):
    path, options = saved(tmp_path, file[0]), ReadOptions(**options)
    wanted = Wanted(periods=(file[1],), timezone=zone, totals=totals)
    events, positions, _ = transcript(path, False, wanted, options)
    assert transcript(path, True, wanted, options)[:2] == (events, positions)
    for position in positions[len(positions) // 2 :][:1]:
        resumed = [transcript(path, quick, wanted, options, position)[:2] for quick in (False, True)]
        assert resumed[0] == resumed[1]


@pytest.mark.parametrize("place", range(3))
def test_an_odd_cell_sends_only_its_own_block_to_the_general_reader(tmp_path, place):
    rows = [[f"s{step}", str(step), f"{100 + step}.25"] for step in range(60 * len(ODD_CELLS))]
    for row, cell in zip(rows[59::60], ODD_CELLS, strict=True):
        row[place] = cell if cell != '"' else "x"  # which would join all rows up to the next quote
    text = "series,t,y\n" + "".join(",".join(row) + "\n" for row in rows)
    path, options = saved(tmp_path, text.encode(errors="surrogateescape")), ReadOptions(charset="utf-8")
    general, quick = (transcript(path, quick, Wanted(), options) for quick in (False, True))
    assert quick[:2] == general[:2]
    assert general[2] == 0 and quick[2] > len(rows) / 2


def test_a_small_file_is_read_without_pyarrow(tmp_path):
    path = saved(tmp_path, "t,y\n" + "".join(f"{step},1.5\n" for step in range(30_000)))
    program = (
        "import sys; from streamfilter.tables import open_table\n"
        "print(sum(map(len, open_table(sys.argv[1]).batches())), 'pyarrow' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program, path], text=True) == "30000 False\n"
