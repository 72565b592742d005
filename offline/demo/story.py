"""The demo's steps, each reported as it ends."""

import csv
import json
import math
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

import offline
import streamfilter as sf
from offline.demo.picture import draw
from streamfilter.engine import Catalog, Engine, Options
from streamfilter.local.store import open_store
from streamfilter.model.clock.clock import Clock
from streamfilter.model.document import Columns, Document, End, read_documents, write_documents

SERIES = "mauna-loa"
STREAM_FROM = "1980"
WEEKS_PER_YEAR = 52.18
HORIZON = 104

Row = dict[str, Any]


def read_record() -> list[Row]:
    lines = files("offline.demo").joinpath("co2.csv").read_text(encoding="utf-8").splitlines()
    return [
        {"date": row["date"], "co2": float(row["co2"]) if row["co2"] else None}
        for row in csv.DictReader(lines)
    ]


def fit_history(history: list[Row], path: Path) -> "offline.Fit":
    fit = offline.fit(sf.structural(WEEKS_PER_YEAR, harmonics=3), [row["co2"] for row in history])
    clock = Clock("1w", origin=history[0]["date"])
    end = End(SERIES, int(clock.ticks([history[-1]["date"]])[0][0]), fit.state)
    columns = Columns(time="date", values=("co2",))
    document = Document(fit.model, name=SERIES, columns=columns, clock=clock, fit=fit.statistics(), end=end)
    write_documents(path, [document])
    return fit


def stream(rows: list[Row], model: Path, state: Path | None) -> list[bytes]:
    """One life of a host: it knows only what the two files hold, and takes one message at a time."""
    engine = Engine(Catalog(read_documents(model)), Options(horizon=HORIZON, encoding="json"))
    results: list[bytes] = []
    with open_store(state) as store:
        for keys, records in store.states():
            engine.restore(keys, records)
        for row in rows:
            results += engine.process([SERIES.encode()], [json.dumps(row).encode()]).values
        store.save_states(*engine.changes())
        store.commit()
    return results


def _span(rows: list[Row]) -> str:
    missing = sum(row["co2"] is None for row in rows)
    return f"{len(rows):,} weeks, {rows[0]['date']} to {rows[-1]['date']}, {missing} of them missing"


def _accuracy(rows: list[Row], results: list[Row]) -> str:
    pairs = [
        (row["co2"], result) for row, result in zip(rows, results, strict=True) if row["co2"] is not None
    ]
    errors = np.array([value - result["expected"][0] for value, result in pairs])
    covered = np.mean([result["p_value"] > 0.05 for _, result in pairs])
    return (
        f"off by {abs(errors).mean():.2f} ppm on average; its 95% interval held {covered:.1%} of the readings"
    )


def tell(folder: Path, say: Callable[[str], None], wait_for_engine: Callable[[], object]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    model, state, output, picture = (folder / name for name in ("co2.json", "co2.db", "co2.jsonl", "co2.png"))
    for leftover in (state, state.with_name("co2.db-wal"), state.with_name("co2.db-shm")):
        leftover.unlink(missing_ok=True)
    record = read_record()
    history = [row for row in record if row["date"] < STREAM_FROM]
    live = record[len(history) :]
    say("Weekly CO2 at Mauna Loa (Keeling and Whorf 2004, public domain)\n")

    say(f"1. Fit a trend and a yearly season to {_span(history)}")
    fit = fit_history(history, model)
    noise = math.sqrt(fit.params["obs_var"])
    say(f"   log-likelihood {fit.loglik:.1f}; a reading's noise is {noise:.2f} ppm")

    say(f"2. Stream {_span(live)}")
    wait_for_engine()
    half = len(live) // 2
    encoded = stream(live[:half], model, state)
    say(f"   stopped after {live[half - 1]['date']} and restarted from SQLite")
    encoded += stream(live[half:], model, state)
    if encoded != stream(live, model, None):
        raise sf.NumericalError("the restarted run differs from an unbroken one; please report this")
    say(f"   all {len(encoded):,} results equal those of an unbroken run, to the last bit")
    output.write_bytes(b"".join(line + b"\n" for line in encoded))

    results = [json.loads(line) for line in encoded]
    last = results[-1]
    middle, lower, upper = (last[key][-1][0] for key in ("forecast", "forecast_lower", "forecast_upper"))
    say(f"3. The forecast one week ahead was {_accuracy(live, results)}")
    level, slope = last["state"][:2]
    say(f"   at the end the level is {level:.1f} ppm, rising {slope * WEEKS_PER_YEAR:.1f} a year")
    say(f"   two years on: {middle:.1f} ppm, between {lower:.1f} and {upper:.1f}")
    draw(picture, record, results, restart=live[half]["date"])
    say(f"\nPlot: {picture}\nModel: {model}\nResults: {output}")
