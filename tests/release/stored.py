"""Runs that the release began, to be continued from the files it left in samples/."""

import gzip
import json
import shutil
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple

from tests.release.support import SAMPLES, command, csv_text, read_rows, series

TREND = {"kind": "linear_trend", "params": {"obs_var": 1.0, "level_var": 0.5, "slope_var": 0.01}}
SEASONAL = {"kind": "structural", "season": 4, "params": TREND["params"] | {"season_var": 0.05}}


class Run(NamedTuple):
    """The release read `first`, and `rest` is appended. Without a `spec`, it fitted a fleet."""

    spec: dict | None
    first: str
    rest: str
    options: tuple = ()
    output: str = "out.jsonl"
    killed: bool = False

    def start(self, *more):
        """In the current folder."""
        command("run", "model.jsonl", "in.csv", "--output", self.output, *self.options, *more)

    def go_on(self, *more):
        with Path("in.csv").open("ab") as file:
            file.write(self.rest.encode())
        self.start(*more)
        return read_rows(self.output)


def _cut(header, rows, count, more_characters=0):
    text, length = csv_text(header, rows), len(csv_text(header, rows[:count])) + more_characters
    return text[:length], text[length:]


def _shops(days):
    sales = {shop: series(50, seed) for seed, shop in enumerate(["north", "south", "west"])}
    return [(shop, date(2024, 1, 1) + timedelta(day), sales[shop][day]) for day in days for shop in sales]


FLEET_HISTORY = csv_text("shop,date,sales", _shops(range(40)))
# The west shop's first new row comes after the cut, so it starts from its document's end state.
_FLEET = [row for row in _shops(range(40, 46)) if row[0] != "west" or row[1] > date(2024, 2, 12)]
_Y = series(16, 3, season=(3, -1, 0, -2))
_STEPS = list(enumerate(_Y))
_LATE = [*(_STEPS[t] for t in (0, 1, 2, 3, 4, 6, 8, 7, 9)), (8, 51.5), _STEPS[10]]
_SECONDS = [0, 1.4, 2.0, 7.9, 8.25, 13.0, 21.5, 22.0, 30.75]
_FIXES = [(f"2024-03-01T08:00:{s:05.2f}Z", _Y[i], 1 + i % 3) for i, s in enumerate(_SECONDS)]

RUNS = {
    "fleet": Run(None, *_cut("shop,date,sales", _FLEET, 6)),
    "late-window": Run(TREND | {"lateness": 4}, *_cut("t,y", _LATE, 7)),
    "continuous": Run(TREND | {"period": "continuous"}, *_cut("t,y,obs_var", _FIXES, 5)),
    "square-root": Run(SEASONAL, *_cut("t,y", _STEPS[:12], 8), ("--method", "square_root", "--state-cov")),
    "still-diffuse": Run(SEASONAL, *_cut("t,y", _STEPS[:9], 3)),
    "half-written-input": Run(TREND, *_cut("t,y", _STEPS[:8], 5, 3), output="out.csv"),
    "half-written-csv": Run(TREND, *_cut("t,y", _STEPS[:12], 8), ("--horizon", 2), "out.csv", killed=True),
}


def write_inputs(run):
    """In the current folder."""
    Path("in.csv").write_bytes(run.first.encode())
    if run.spec is not None:
        Path("model.jsonl").write_text(json.dumps(run.spec) + "\n")
        return
    Path("history.csv").write_text(FLEET_HISTORY)
    command("fit", "history.csv", "--by", "shop", "--model", "local_level", "--out", "model.jsonl")
    Path("history.csv").unlink()


def unpack(name, folder):
    """SQLite's files are mostly empty pages, so they are stored compressed."""
    for path in (SAMPLES / name).iterdir():
        if path.suffix == ".gz":
            (folder / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
        else:
            shutil.copyfile(path, folder / path.name)
