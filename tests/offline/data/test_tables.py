"""What is special to a file, whose rows are all at hand."""

import json

import numpy as np
import pytest

import streamfilter as sf
from offline.data.tables import load_table, split_by_series
from streamfilter.engine import decode_history
from streamfilter.errors import InputError
from streamfilter.model.clock import Clock
from streamfilter.model.document import Columns, Document
from streamfilter.tables import ReadOptions, Wanted

NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def fleet_of(rows, document, skip_bad=False):
        path = tmp_path / "rows.jsonl"
        path.write_text("".join(json.dumps(row) + "\n" for row in rows))
        table = load_table(path, path.name, ReadOptions(), Wanted.of([document]), document.columns, print)
        return split_by_series(table, lambda series: document, "a", skip_bad, print)

    return fleet_of


def timed(*pairs):
    return [{"t": t, "y": y} for t, y in pairs]


@pytest.mark.parametrize(("lateness", "skip_bad", "kept"), [(1, False, 9), (0, True, 5)])
def test_of_rows_that_disagree_a_correction_wins_or_the_first_stands(read, lateness, skip_bad, kept):
    rows = timed((1, None), (1, 5), (4, 2), (1, 9), (0, 3))
    history = read(rows, Document(sf.local_level(), lateness=lateness), skip_bad).histories["a"]
    np.testing.assert_array_equal(history.y[:, 0], [3, kept, NAN, NAN, 2])


def test_rows_that_disagree_are_named_and_those_that_agree_are_merged(read):
    rows = timed((1, 5), (2, 2), (1, 5), (1, None), (1, 9))
    assert read(rows[:4], Document(sf.local_level())).histories["a"].y.tolist() == [[5], [2]]
    assert "line 1 and line 5 give different values" in read(rows, Document(sf.local_level())).failures["a"]


def test_two_sensors_of_one_period_each_keep_their_own_noise(read):
    rows = [{"t": 0, "y": [1, None], "obs_var": 2}, {"t": 0, "y": [None, 4], "obs_var": 3}]
    history = read(rows, Document(sf.local_level(dim=2), lateness=1)).histories["a"]
    assert (history.y.tolist(), history.obs_cov.tolist()) == ([[1, 4]], [[[2, 0], [0, 3]]])


def test_a_row_without_a_time_follows_the_newest_and_not_a_correction(read):
    rows = [*timed((0, 1), (1, 2), (2, 3), (0, 7)), {"y": 4}]
    history = read(rows, Document(sf.local_level(), lateness=5)).histories["a"]
    assert history.y[:, 0].tolist() == [7, 2, 3, 4]


@pytest.mark.parametrize("lateness", [0, 2])
def test_a_row_without_a_time_follows_the_row_before_in_a_file_of_any_order(read, lateness):
    rows = [{"t": 3, "y": 4}, {"y": 5}, {"t": 0, "y": 1}, {"y": 2}, {"y": 3}]
    history = read(rows, Document(sf.local_level(), lateness=lateness)).histories["a"]
    assert history.y[:, 0].tolist() == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("order", [1, -1])
def test_a_value_and_its_noise_may_stand_on_two_rows(read, order):
    rows = [{"t": 0, "y": 5}, {"t": 0, "y": None, "obs_var": 4}][::order]
    history = read(rows, Document(sf.local_level())).histories["a"]
    assert (history.y.tolist(), history.obs_cov.tolist()) == ([[5]], [[[4]]])


def test_corrections_of_periods_far_apart_all_count(read):
    rows = [*timed((0, 1), (2, 2), (4, 3), (6, 4), (0, 5), (6, 7), (6, 8)), {"t": 2, "y": None, "obs_var": 2}]
    history = read(rows, Document(sf.local_level(), lateness=1, max_gap=1)).histories["a"]
    np.testing.assert_array_equal(history.y[::2, 0], [5, 2, 3, 8])
    np.testing.assert_array_equal(history.obs_cov[::2, 0, 0], [NAN, 2, NAN, NAN])


def test_a_value_without_a_logarithm_keeps_its_step(read):
    rows, document = [{"y": 1}, {"y": 0}, {"y": 1}], Document(sf.local_level(), transform="log")
    np.testing.assert_array_equal(read(rows, document, True).histories["a"].y[:, 0], [0, NAN, 0])
    with pytest.raises(InputError, match="line 2: 0 has no logarithm"):
        read(rows, document)


def test_a_value_without_its_regressor_counts_as_missing(read, capsys):
    rows = [{"y": 1, "x": 2}, {"y": 3}, {"x": 5}]
    history = read(rows, Document(sf.local_level(exog=1), columns=Columns(exog=("x",)))).histories["a"]
    np.testing.assert_array_equal(np.hstack([history.y, history.exog]), [[1, 2], [NAN, NAN], [NAN, 5]])
    assert "missing on 1 row(s), first on line 2" in capsys.readouterr().out


def test_a_stored_reading_absurdly_long_before_the_first_is_left_out_as_on_a_worker():
    clock = Clock("continuous", origin=0)
    document = Document(sf.local_level(continuous=True), clock=clock, lateness=3, max_gap=100)
    history = decode_history(document, timed((5000, 1), (3, 2), (4990, 3))).in_order()
    assert history.y[:, 0].tolist() == [3, 1]


def test_skipping_bad_rows_does_not_hide_a_second_series(read):
    rows = timed(*((t, t + 100 * sensor) for sensor in range(2) for t in range(6)))
    assert "--by" in read(rows, Document(sf.local_level()), skip_bad=True).failures["a"]
