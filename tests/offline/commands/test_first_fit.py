"""The first `streamfilter fit`, as a program of its own and with nothing in the cache."""

import os
import subprocess
import sys

import pytest

from streamfilter.cli.status import COMPILING
from streamfilter.compile import TUNED
from tests.compile.workload import gappy_walk
from tests.offline.commands.running import call, write_csv


@pytest.mark.slow
@pytest.mark.skipif(not TUNED, reason="the plain fallback has no drafts")
def test_a_small_fit_compiles_drafts_once_and_writes_the_usual_model(tmp_path):
    data = write_csv(tmp_path / "data.csv", t=range(90), y=gappy_walk(0, 90))
    fit = ("fit", data, "--model", "structural", "--season", "7", "--out")
    usual = call(*fit, tmp_path / "usual.json").stdout
    for notices in (1, 0):
        done = subprocess.run(
            [sys.executable, "-m", "streamfilter", *fit, tmp_path / "first.json"],
            env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")},
            capture_output=True,
            text=True,
        )
        assert (done.returncode, done.stdout, done.stderr.count(COMPILING)) == (0, usual, notices)
        assert (tmp_path / "first.json").read_bytes() == (tmp_path / "usual.json").read_bytes()
    assert list(tmp_path.rglob("draft-series.run_likelihood*"))
