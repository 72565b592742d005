"""`rarity` and the intervals on the Numenta Anomaly Benchmark (Lavin and Ahmad 2015), through the commands.

    python -m benchmarks.anomalies FOLDER [OPTION OF FIT]...

FOLDER is a copy of NAB, or holds its data's folders and `windows.json`.
"""

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
from click.testing import CliRunner

from benchmarks.report import Rows, Table, line
from streamfilter.cli.main import program
from streamfilter.kernels.layout import Array

FALSE_ALARM_COST = 0.11
RARE = 0.001


class Labelled(NamedTuple):
    """One file. Its `first` rows are history, and each window is a range of rows."""

    name: str
    times: Array
    values: Array
    first: int
    windows: list[tuple[int, int]]

    @property
    def ordinary(self) -> Array:
        """A mask of the scored rows outside the windows."""
        mask = np.arange(len(self.values)) >= self.first
        for start, stop in self.windows:
            mask[start:stop] = False
        return mask


class Detected(NamedTuple):
    """By row. `held` is whether the last result's 95% interval held the value; NaN where it had none."""

    rarity: Array
    held: Array


def read_nab(folder: Path) -> list[Labelled]:
    labels, data = folder / "windows.json", folder
    if not labels.exists():
        labels, data = folder / "labels/combined_windows.json", folder / "data"
    files = []
    for name, windows in json.loads(labels.read_text()).items():
        cells = np.loadtxt(data / name, str, delimiter=",", skiprows=1)
        times = cells[:, 0].astype("datetime64[s]")
        spans = [
            (int((times < np.datetime64(start)).sum()), int((times <= np.datetime64(end)).sum()))
            for start, end in windows
        ]
        files.append(
            Labelled(name, times, cells[:, 1].astype(float), min(int(0.15 * len(times)), 750), spans)
        )
    return files


def _call(*arguments: object) -> None:
    result = CliRunner().invoke(program, list(map(str, arguments)), catch_exceptions=False)
    if result.exit_code:
        raise RuntimeError(result.output)


def results_of(file: Labelled, options: Sequence[str]) -> tuple[Array, list[dict[str, Array]]]:
    """Fit the history and run the rest. Returns the rows that were run, and their results.

    Some files jitter or repeat a time, so times go to the usual spacing, and a period's first row counts.
    """
    spacing = np.median(np.diff(file.times))
    ticks = np.maximum.accumulate(np.rint((file.times - file.times[0]) / spacing).astype(int))
    times, rows = file.times[0] + ticks * spacing, np.unique(ticks, return_index=True)[1]
    with TemporaryDirectory() as scratch:
        history, rest, model, out = (Path(scratch, name) for name in ("a.csv", "b.csv", "m.json", "o.jsonl"))
        for path, part in ((history, rows[rows < file.first]), (rest, rows[rows >= file.first])):
            path.write_text("t,y\n" + "".join(f"{times[row]},{file.values[row]}\n" for row in part))
        _call("fit", history, "--out", model, *options)
        _call("run", model, rest, "--output", out, "--horizon", 1, "--dead-letters", Path(scratch, "d.jsonl"))
        results = [json.loads(text) for text in out.read_text().splitlines()]
    return rows[np.searchsorted(times[rows], np.array([each["t"] for each in results], times.dtype))], results


def detect(file: Labelled, options: Sequence[str]) -> Detected:
    """A model that is not adaptive is judged by its `p_value`."""
    rows, results = results_of(file, options)
    rarity, held = np.ones(len(file.values)), np.full(len(file.values), np.nan)
    found = np.array([each.get("rarity", each["p_value"]) for each in results], float)
    rarity[rows] = np.nan_to_num(found, nan=1.0)
    lower, upper = (
        np.array([each[name] for each in results[:-1]], float).ravel()
        for name in ("forecast_lower", "forecast_upper")
    )
    values, follows = file.values[rows[1:]], np.array([each["gap"] == 0 for each in results[1:]])
    held[rows[1:]] = np.where(follows, (lower <= values) & (values <= upper), np.nan)
    return Detected(rarity, held)


def _gains(file: Labelled, rarity: Array) -> tuple[Array, Array]:
    """Each scored row's rarity, and what the total gains when the threshold reaches it."""
    rows = np.arange(len(rarity))
    gains = np.full(len(rows), -FALSE_ALARM_COST)
    for start, stop in file.windows:
        distance = (rows[stop:] - stop + 1) / (stop - start)
        gains[stop:] = -FALSE_ALARM_COST * np.where(distance <= 3, np.tanh(2.5 * distance), 1.0)
    for start, stop in file.windows:
        inside = rows[max(start, file.first) : stop]
        order = inside[np.argsort(rarity[inside], kind="stable")]
        earned = np.tanh(2.5 * (stop - np.minimum.accumulate(order)) / (stop - start)) / np.tanh(2.5)
        gains[order] = np.diff(earned, prepend=-1.0)
    return rarity[file.first :], gains[file.first :]


def nab_score(files: Sequence[Labelled], rarities: Sequence[Array]) -> tuple[float, float]:
    """The standard profile's score at the best single threshold for all files, and that threshold."""
    rarity, gains = map(np.concatenate, zip(*map(_gains, files, rarities), strict=True))
    order = np.argsort(rarity, kind="stable")
    last_of_tie = np.append(np.diff(rarity[order]) > 0, True)
    totals = np.cumsum(gains[order])[last_of_tie]
    windows = sum(stop > file.first for file in files for _, stop in file.windows)
    return 100 * max(totals.max(), 0.0) / (2 * windows), float(rarity[order][last_of_tie][totals.argmax()])


def anomalies(folder: Path, options: Sequence[str] = ("--model", "auto")) -> Rows:
    """The table for the files in `folder`, each fitted with these `options`."""
    files = read_nab(folder)
    found = [detect(file, options) for file in files]
    real = [(file, each) for file, each in zip(files, found, strict=True) if file.name.startswith("real")]
    rare = [each.rarity[file.ordinary] < RARE for file, each in real]
    sound = sum(0.92 <= np.nanmean(each.held[file.ordinary]) <= 0.98 for file, each in real)
    yield Table(f"Anomalies: {len(files)} files of NAB", ["Measure", f"`fit {' '.join(options)}`"])
    yield ["Standard score", f"{nab_score(files, [each.rarity for each in found])[0]:.1f}"]
    yield [f"Ordinary readings under {RARE}", f"{np.concatenate(rare).mean():.2%}"]
    yield ["The same in the worst file", f"{max(each.mean() for each in rare):.2%}"]
    yield ["Real files whose 95% intervals hold 92 to 98%", f"{sound} of {len(real)}"]


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    for item in anomalies(Path(sys.argv[1]), sys.argv[2:] or ("--model", "auto")):
        sys.stdout.write((item.opening() if isinstance(item, Table) else line(item)) + "\n")
