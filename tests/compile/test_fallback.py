"""When the plain fallback is taken, and that it changes no result."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from streamfilter.compile import TESTED_NUMBA, TUNED

ROOT = Path(__file__).parents[2]


def python(*words, plain):
    environment = os.environ | {"STREAMFILTER_PLAIN_NUMBA": plain}
    done = subprocess.run([sys.executable, *words], cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.skipif(not TUNED, reason="this run is on the plain fallback")
@pytest.mark.parametrize(
    ("version", "plain", "tuned"),
    [(f"{TESTED_NUMBA}9", "", True), (f"{TESTED_NUMBA}9", "1", False), ("0.680.0", "", False)],
)
def test_only_the_tested_numba_loads_what_leans_on_its_internals(version, plain, tuned):
    script = f"""
import json, sys, numba
numba.__version__ = "{version}"
import streamfilter.kernels.series
print(json.dumps("streamfilter.compile.tuned" in sys.modules))
"""
    assert python("-c", script, plain=plain) == tuned


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.skipif(not TUNED, reason="this run is on the plain fallback")
def test_drafts_give_the_same_bits(tmp_path):
    script = f"""
import json, os
os.environ["NUMBA_CACHE_DIR"] = {str(tmp_path)!r}
from streamfilter.compile.sparing import sparing_optimiser
from tests.compile.workload import digests
with sparing_optimiser():
    print(json.dumps(digests()))
"""
    assert python("-c", script, plain="0") == python("-m", "tests.compile.workload", plain="0")
    assert list(tmp_path.rglob("draft-series.run_likelihood*"))


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.skipif(not TUNED, reason="this run is on the plain fallback")
def test_the_fallback_gives_the_same_bits():
    workload = ("-m", "tests.compile.workload")
    assert python(*workload, plain="1") == python(*workload, plain="0")
