from hypothesis import given, settings
from hypothesis import strategies as st

from streamfilter.tables.formats.runs import first_of_runs


@settings(deadline=None)
@given(
    st.lists(st.lists(st.sampled_from([b"", b"1", b"2", b"12"]), min_size=1, max_size=3)), st.integers(0, 3)
)
def test_only_a_line_with_the_width_and_the_cell_of_the_one_before_is_left_out(rows, place):
    kept = [
        row
        for before, row in zip([[], *rows], rows, strict=False)
        if not (len(before) == len(row) > place and before[place] == row[place])
    ]
    whole, expected = (b"".join(b";".join(row) + b"\n" for row in part) for part in (rows, kept))
    assert first_of_runs(whole, ";", place) == (expected, len(rows))
