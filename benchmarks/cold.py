"""The README's first `fit` and `run`, from an empty cache of compiled kernels."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.measuring import Plan, require_same
from benchmarks.processes import ROOT
from benchmarks.report import Rows, Table, duration, times

FIT = ("fit", "demand.csv", "--value", "demand", "--model", "structural", "--name", "demand")
COMMANDS = {"fit": (*FIT, "--out", "demand.json"), "run": ("run", "demand.json")}
READING = '{"date": "2026-01-01", "demand": 250.9}\n'
#: The two releases' searches stop at slightly different places on one peak.
SAME_MODEL = 1e-3


def _call(checkout: Path, folder: Path, *arguments: str) -> tuple[str, tuple[float, float]]:
    """What the command printed, and its wall and CPU seconds."""
    settings = {"PYTHONPATH": str(checkout), "NUMBA_CACHE_DIR": str(folder / "cache")}
    command = [sys.executable, "-P", "-m", "streamfilter", *arguments]
    began, spent = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = subprocess.run(
        command, cwd=folder, env=os.environ | settings, input=READING, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{done.stderr[-3000:]}")
    cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - spent
    return done.stdout, (time.perf_counter() - began, cpu)


def _first_use(checkout: Path) -> tuple[list[float], list[tuple[float, float]]]:
    """The estimate, and each command's seconds. `run` finds in the cache what `fit` has left there."""
    with tempfile.TemporaryDirectory() as folder:
        _call(ROOT, Path(folder), "samples")
        printed, seconds = zip(
            *(_call(checkout, Path(folder), *line) for line in COMMANDS.values()), strict=True
        )
    return json.loads(printed[-1])["estimate"], list(seconds)


def cold(plan: Plan) -> Rows:
    """One run only, as each takes most of a minute."""
    yield Table(
        "A cold start", ("Command", "Time", "CPU time", "The release's", "Its CPU time", "Share of its time")
    )
    estimate, ours = _first_use(ROOT)
    beside = [("", "", "")] * len(ours)
    if plan.release:
        their_estimate, theirs = _first_use(plan.release)
        require_same("the release's estimate", estimate, their_estimate, SAME_MODEL)
        shares = np.divide(ours, theirs)[:, 0]
        beside = [
            (duration(wall), duration(cpu), times(share))
            for (wall, cpu), share in zip(theirs, shares, strict=True)
        ]
    for name, (wall, cpu), rest in zip(COMMANDS, ours, beside, strict=True):
        yield (f"the first `{name}`", duration(wall), duration(cpu), *rest)
