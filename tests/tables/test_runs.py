from itertools import groupby

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamfilter.tables.formats.runs import first_of_runs

ROWS = st.lists(st.lists(st.sampled_from(["", "1", "2", "12", "é"]), min_size=3, max_size=3))


@settings(deadline=None)
@given(ROWS, st.integers(0, 2), st.sampled_from(["\n", "\r\n"]))
def test_only_a_cell_that_repeats_the_one_above_is_left_out(rows, place, end):
    lines = "".join(";".join(row) + end for row in rows).encode()
    changes = [cell for cell, _ in groupby(row[place] for row in rows)]
    assert first_of_runs(lines, ";", place, 3) == (changes, len(rows))


@pytest.mark.parametrize("lines", [b"a;1\n\n", b"a;1\n\n\n", b"a\nb;1;2\n", b"a;1;b;1\n", b"a;\xe9\n"])
def test_a_line_of_another_width_or_encoding_is_unusual(lines):
    assert first_of_runs(lines, ";", 1, 2) is None
