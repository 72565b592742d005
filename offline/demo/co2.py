"""The demo: fit the early Mauna Loa CO2 record, stream the rest, and plot both."""

import csv
import json
import math
import shlex
import shutil
import sys
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import offline
import streamfilter as sf
from streamfilter.engine import Catalog, Engine, Options
from streamfilter.local.store import open_store
from streamfilter.model.clock.clock import Clock
from streamfilter.model.document import Columns, Document, End, read_documents, write_documents

SERIES = "mauna-loa"
STREAM_FROM = "1980"
WEEKS_PER_YEAR = 52.18
HORIZON = 104
_ZOOM_WEEKS = 156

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


def draw(path: Path, record: list[Row], results: list[Row], restart: str) -> None:
    """The whole record above, and its last years with the forecast below."""
    dates = np.array([row["date"] for row in record], dtype="datetime64[D]")
    readings = np.array([row["co2"] for row in record], dtype=float)
    streamed, signal = dates[-len(results) :], [result["estimate"][0] for result in results]
    middle, lower, upper = (
        np.ravel(results[-1][key]) for key in ("forecast", "forecast_lower", "forecast_upper")
    )
    ahead = dates[-1] + np.timedelta64(7, "D") * np.arange(1, len(middle) + 1)

    figure = Figure(figsize=(10, 7), layout="constrained")
    whole, zoom = figure.subplots(2)
    for axes, weeks, size in ((whole, len(dates), 1.5), (zoom, _ZOOM_WEEKS, 5.0)):
        axes.plot(
            dates[-weeks:], readings[-weeks:], ".", color="0.55", markersize=size, label="weekly reading"
        )
        axes.plot(streamed[-weeks:], signal[-weeks:], color="C0", linewidth=1.1, label="filtered signal")
        axes.plot(ahead, middle, color="C1", linewidth=1.1, label="forecast")
        axes.fill_between(ahead, lower, upper, color="C1", alpha=0.2, linewidth=0, label="95% band")
        axes.set_ylabel("CO₂, ppm")
        axes.spines[["top", "right"]].set_visible(False)
    for date, event in ((streamed[0], "fit ends, stream starts"), (np.datetime64(restart), "restart")):
        whole.axvline(date, color="0.3", linestyle=":", linewidth=1)
        whole.text(date, 0.03, f" {event}", transform=whole.get_xaxis_transform(), color="0.3")
    whole.set_title("Mauna Loa CO₂, filtered one message at a time", loc="left")
    zoom.set_title("The last three years, and the last message's forecast", loc="left")
    zoom.legend(frameon=False, loc="upper left", ncols=2)
    figure.savefig(path, dpi=110)


def run_demo(folder: Path, say: Callable[[str], None], wait_for_engine: Callable[[], object]) -> None:
    """Each step is reported as it ends."""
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
    command = shlex.join([_program(), "ui", str(output), "--model", str(model)])
    say(f"\nTo see the results in a browser: {command}")


def _program() -> str:
    """`make demo` runs in a virtual environment that is not on the user's PATH."""
    own = Path(sys.executable).with_name("streamfilter")
    return str(own) if own.exists() and not shutil.which("streamfilter") else "streamfilter"
