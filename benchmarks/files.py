"""`streamfilter run` on a large CSV file, start-up included."""

import csv
import sys
import tempfile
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
    state: bool
    periods: int = 200


CASES = (
    Case("step numbers", ".jsonl", state=False),
    Case("step numbers", ".jsonl", state=True),
    Case("epoch seconds", ".csv", state=True),
    Case("ISO 8601", ".parquet", state=False),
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
    with path.open() as lines:
        first = lines.readline()
        count, last = max(enumerate(lines, 1))
    if path.suffix == ".csv":
        return count, next(csv.DictReader([first, last]))
    return count + 1, Workload(0, 0, encoding="json").decode(last.encode())


def _cost(program: Sequence[str], folder: Path, case: Case, workload: Workload) -> tuple[float, int]:
    """CPU seconds, and bytes at the peak."""
    state, output = folder / "state.db", folder / f"out{case.output}"
    arguments = (folder / "model.json", folder / "in.csv", "--output", output)
    with Process((*program, "run", *arguments, *(("--state", state) if case.state else ()))) as run:
        cost = run.finish()
    count, last = _count_and_last(output)
    if count != workload.y.size:
        raise DisagreementError(f"`run` gave {count} results for {workload.y.size} rows")
    expected = workload.result(last["series"], workload.periods - 1)["estimate"]
    require_same("the last estimate from `run`", np.ravel(last["estimate"]).astype(float), expected, 1e-8)
    output.unlink()
    state.unlink(missing_ok=True)
    return cost


def file(plan: Plan) -> Rows:
    """The earlier release takes most of the time, so it runs once for each case."""
    series = plan.scaled(10_000, 10)
    header = ("Rows", "Times", "Output", "State file", "Rows per CPU-second", "Peak memory")
    beside = ("The earlier release", "Its memory", "Ratio") if plan.release else ()
    yield Table(f"`streamfilter run` on a CSV file of {series:,} trend series", (*header, *beside))
    earlier = ("env", f"PYTHONPATH={plan.release}", sys.executable, "-P", "-m", "streamfilter")
    for case in (*CASES, CASES[0]._replace(periods=20)):
        workload = Workload(series, case.periods)
        rows = series * case.periods
        with tempfile.TemporaryDirectory(prefix="streamfilter-bench-") as name:
            _write_input(Path(name), workload, case.times)
            costs = [_cost(STREAMFILTER, Path(name), case, workload) for _ in range(plan.runs)]
            seconds, peak = np.median(costs, axis=0)
            row = [f"{rows:,}", case.times, case.output, "yes" if case.state else "no"]
            row += [figure(rows / seconds), megabytes(peak)]
            if plan.release:
                theirs, their_peak = _cost(earlier, Path(name), case, workload)
                row += [figure(rows / theirs), megabytes(their_peak), times(theirs / seconds)]
        yield row
