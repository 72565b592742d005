"""The smoother's and the cold start's benchmarks run, and agree with their peers. Nothing here is timed."""

import pytest

from benchmarks import cold, library
from benchmarks.measuring import Plan


def test_the_smoother_is_measured_on_statsmodels_numbers():
    _, *rows = library.smooth(Plan(runs=1, size=0.03))
    cases = [(name, missing) for name in ("trend", "season 12") for missing in ("", ", 5% missing")]
    assert [row[0] for row in rows] == [f"`offline.smooth`, {name}, 300 points{rest}" for name, rest in cases]


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_the_cold_start_runs_the_commands_of_the_readme():
    readme = (cold.ROOT / "README.md").read_text()
    assert all(f"streamfilter {' '.join(line)}" in readme for line in cold.COMMANDS.values())
    table, *rows = cold.cold(Plan())
    assert [row[0] for row in rows] == ["the first `fit`", "the first `run`"]
    assert {len(row) for row in rows} == {len(table.header)}
