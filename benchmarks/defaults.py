"""How often the model that `init` writes raises a false alert, and how often a true one."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.anomalies import Labelled, read_nab
from streamfilter.engine import Catalog, Engine, Options
from streamfilter.kernels.layout import Array
from streamfilter.model.document import read_documents
from streamfilter.sources.guess.files import model_text
from streamfilter.sources.guess.guess import guess_source
from streamfilter.sources.guess.plan import plan_models
from streamfilter.sources.guess.rows import Sampled

THRESHOLDS = (1e-4, 1e-5, 1e-6)
_START, _PERIOD, _DAYS, _SERIES = 1_772_375_400, 10, 2, 6
_SAMPLED = 200


def anomalies(times: Sequence[int], values: Array) -> list[list[int]]:
    """For each threshold, the times at which an anomaly fires in (series, times) values."""
    keys = [b"%d" % number for _ in times for number in range(len(values))]
    messages = [{"t": t, "y": y} for t, row in zip(times, values.T.tolist(), strict=True) for y in row]
    first = zip(keys[: _SAMPLED * len(values)], messages, strict=False)
    guess = guess_source(
        ["a"], [Sampled("a", key, json.dumps(message).encode(), 0) for key, message in first]
    )
    with TemporaryDirectory() as scratch:
        (path := Path(scratch, "model.toml")).write_text(model_text(guess, plan_models(guess)))
        documents = read_documents(path)
    found = []
    for threshold in THRESHOLDS:
        engine = Engine(Catalog(each.replace(alert_threshold=threshold) for each in documents), Options())
        engine.process(keys, messages)
        alerts = [json.loads(alert.to_json()) for alert in engine.alerts()]
        found.append([each["t"] for each in alerts if (each["kind"], each["state"]) == ("anomaly", "firing")])
    return found


def made_up() -> dict[str, list[str]]:
    rng, steps = np.random.default_rng(0), np.arange(_DAYS * 86_400 // _PERIOD)
    shape, times = (_SERIES, len(steps)), (_START + _PERIOD * steps).tolist()
    feeds = {
        "normal noise": rng.normal(size=shape),
        "the same on a daily wave": 20 * np.sin(2 * np.pi * _DAYS * steps / len(steps))
        + rng.normal(size=shape),
        "a random walk": rng.normal(size=shape).cumsum(axis=1),
        "a disk that fills": 40 + rng.poisson(5, shape).cumsum(axis=1) / 2000,
        "sparse counts, Poisson(0.2)": rng.poisson(0.2, shape).astype(float),
        "heavy tails, Student's t(3)": rng.standard_t(3, shape),
    }
    rows = {
        f"False alerts a series and day: {name}": [
            f"{len(fired) / _SERIES / _DAYS:.1f}" for fired in anomalies(times, values)
        ]
        for name, values in feeds.items()
    }
    for size in (6, 10, 20):
        values = rng.normal(size=(40, 301)) + size * (steps[:301] == 300)
        rows[f"Spikes of {size} standard deviations found"] = [
            f"{fired.count(times[300]) / len(values):.0%}" for fired in anomalies(times[:301], values)
        ]
    return rows


def real(files: Sequence[Labelled]) -> dict[str, list[str]]:
    hits, false = np.zeros((2, len(THRESHOLDS)), int)
    for file in files:
        times = file.times.astype(np.int64)
        for place, fired in enumerate(anomalies(times.tolist(), file.values[None])):
            rows = np.searchsorted(times, fired)
            inside = [(start <= rows) & (rows < stop) for start, stop in file.windows]
            hits[place] += sum(each.any() for each in inside)
            false[place] += len(rows) - np.any(inside, axis=0).sum()
    windows, readings = sum(len(file.windows) for file in files), sum(len(file.values) for file in files)
    return {
        f"NAB: labelled windows found, of {windows}": list(map(str, hits)),
        f"NAB: false alerts in {readings:,} readings": list(map(str, false)),
    }


if __name__ == "__main__":
    table = {"`alert_threshold`": [f"{each:.0e}" for each in THRESHOLDS], "---": ["---"] * len(THRESHOLDS)}
    table |= made_up() | real([file for file in read_nab(Path(sys.argv[1])) if file.name.startswith("real")])
    for name, cells in table.items():
        print("|", " | ".join([name, *cells]), "|")
