"""`streamfilter run` on a large CSV file, start-up included."""

import csv
import sys
import tempfile
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow.parquet

from benchmarks.contenders import STREAMFILTER
from benchmarks.measuring import DisagreementError, Plan, require_same
from benchmarks.processes import Process
from benchmarks.report import Rows, Table, figure, megabytes, times
from benchmarks.workload import Workload
from streamfilter.model.clock import Clock
from streamfilter.model.document import write_documents

_EPOCH = 1_767_225_600
_TIMES = {
    "step numbers": str,
    "epoch seconds": lambda step: str(_EPOCH + 60 * step),
    "ISO 8601": lambda step: f"{datetime.fromtimestamp(_EPOCH + 60 * step, UTC):%Y-%m-%dT%H:%M:%SZ}",
}


class Case(NamedTuple):
    times: str
    output: str
    periods: int = 200


CASES = (
    Case("step numbers", ".jsonl"),
    Case("epoch seconds", ".csv"),
    Case("ISO 8601", ".parquet"),
    Case("step numbers", ".jsonl", periods=20),
)


def _write_input(folder: Path, workload: Workload, written: str) -> None:
    documents = workload.documents
    if written != "step numbers":
        documents = [replace(document, clock=Clock("1min")) for document in documents]
    write_documents(folder / "model.json", documents)
    names = [key.decode() for key in workload.keys]
    with (folder / "in.csv").open("w") as file:
        file.write("series,t,y\n")
        for step, row in enumerate(workload.y.tolist()):
            t = _TIMES[written](step)
            file.writelines(f"{name},{t},{y!r}\n" for name, y in zip(names, row, strict=True))


def _count_and_last(path: Path) -> tuple[int, dict[str, Any]]:
    if path.suffix == ".parquet":
        table = pyarrow.parquet.read_table(path, columns=["series", "estimate"])
        return len(table), table.slice(len(table) - 1).to_pylist()[0]
    with path.open("rb") as lines:
        first = lines.readline()
        [(count, last)] = deque(enumerate(lines, 1), maxlen=1)
    if path.suffix == ".csv":
        return count, next(csv.DictReader([first.decode(), last.decode()]))
    return count + 1, Workload(0, 0, encoding="json").decode(last)


def _cost(
    program: Sequence[str], folder: Path, case: Case, workload: Workload, with_state: bool
) -> tuple[float, int]:
    """CPU seconds, and bytes at the peak."""
    state, output = folder / "state.db", folder / f"out{case.output}"
    arguments = (folder / "model.json", folder / "in.csv", "--output", output)
    with Process((*program, "run", *arguments, *(("--state", state) if with_state else ()))) as run:
        cost = run.finish()
    count, last = _count_and_last(output)
    if count != workload.y.size:
        raise DisagreementError(f"`run` gave {count} results for {workload.y.size} rows")
    expected = workload.result(last["series"], workload.periods - 1)["estimate"]
    require_same("the last estimate from `run`", np.ravel(last["estimate"]).astype(float), expected, 1e-8)
    output.unlink()
    state.unlink(missing_ok=True)
    return cost


def _programs(folder: Path, release: Path | None) -> list[Sequence[str]]:
    """This checkout, and any release. Both keep their bytecode, as an installed package does."""
    keeping = ("env", "-u", "PYTHONDONTWRITEBYTECODE", f"PYTHONPYCACHEPREFIX={folder / 'bytecode'}")
    earlier = (*keeping, f"PYTHONPATH={release}", sys.executable, "-P", "-m", "streamfilter")
    return [(*keeping, *STREAMFILTER), *([earlier] if release else [])]


def _warm(programs: list[Sequence[str]], folder: Path, case: Case, series: int) -> None:
    """So that nothing is compiled in a timed run."""
    workload = Workload(series, 6)
    _write_input(folder, workload, case.times)
    for program in programs:
        _cost(program, folder, case, workload, with_state=True)


def file(plan: Plan) -> Rows:
    """Each case runs once, since the earlier release alone takes minutes."""
    series = plan.scaled(10_000, 10)
    header = ("Rows", "Times", "Output", "State file", "Rows per CPU-second", "Peak memory")
    beside = ("The earlier release", "Its memory", "Ratio") if plan.release else ()
    yield Table(f"`streamfilter run` on a CSV file of {series:,} trend series", (*header, *beside))
    with tempfile.TemporaryDirectory(prefix="streamfilter-bench-") as name:
        folder = Path(name)
        programs = ours, *earlier = _programs(folder, plan.release)
        for case in CASES:
            workload, rows = Workload(series, case.periods), series * case.periods
            _warm(programs, folder, case, series)
            _write_input(folder, workload, case.times)
            for state in (False, True) if case.periods == CASES[0].periods else (False,):
                seconds, peak = _cost(ours, folder, case, workload, state)
                row = [f"{rows:,}", case.times, case.output, "yes" if state else "no"]
                row += [figure(rows / seconds), megabytes(peak)]
                for program in earlier:
                    theirs, their_peak = _cost(program, folder, case, workload, state)
                    row += [figure(rows / theirs), megabytes(their_peak), times(theirs / seconds)]
                yield row
