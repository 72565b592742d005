"""What the release stored is continued to the result of its own unbroken run."""

import pytest

from tests.release.stored import RUNS, unpack
from tests.release.support import assert_holds, expected


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_goes_on(name, tmp_path, monkeypatch):
    run = RUNS[name]
    unpack(name, tmp_path)
    monkeypatch.chdir(tmp_path)
    before = (tmp_path / run.output).read_bytes()
    assert before.endswith(b"\n") != run.killed

    rows, released = run.go_on("--state", "state.db"), expected("stored")[name]

    assert_holds(rows, released)
    if name != "half-written-input":  # whose last result is taken back
        assert (tmp_path / run.output).read_bytes().startswith(before)
    if run.output.endswith(".csv"):
        assert list(rows[0]) == list(released[0])
