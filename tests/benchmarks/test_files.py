"""The large-file benchmark runs, and checks what it times. Nothing here is timed."""

import sys

import pytest

from benchmarks import files
from benchmarks.measuring import Plan
from benchmarks.processes import ROOT

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks read /proc")


@pytest.mark.slow
def test_every_case_is_measured_beside_another_checkout():
    table, *rows = files.file(Plan(runs=1, size=0.001, release=ROOT))  # raises unless the results are right
    cases = [[output, state] for output in (".jsonl", ".csv", ".parquet") for state in ("no", "yes")]
    assert [row[2:4] for row in rows] == [*cases, cases[0]]
    assert {len(row) for row in rows} == {len(table.header)}
