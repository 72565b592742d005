"""Makes images/ui.png, the README's picture of the page: `python -m docs.ui_picture`. It needs Chromium.

The readings and the alerts are made up. The results and the dead letters are those of a real run on them.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

import streamfilter as sf
from streamfilter.model.clock import Clock
from streamfilter.model.document import Document, write_documents

PROGRAM = [sys.executable, "-m", "streamfilter"]
HOSTS = [f"{role}-{number}" for role in ("web", "api", "db") for number in (1, 2, 3, 4)]
LEVELS = {"requests": 900, "latency_ms": 120, "cpu_percent": 42}
DAY, STEPS = 96, 380  # of 15 minutes
SHOWN, SILENT = "web-2/requests", "db-3/cpu_percent"
BURST = range(STEPS - 16, STEPS - 13)


def time(step: int) -> str:
    return f"{datetime(2026, 3, 2, tzinfo=UTC) + timedelta(minutes=15 * step):%Y-%m-%dT%H:%M:%SZ}"


def readings() -> list[dict]:
    random, steps, rows = np.random.default_rng(7), np.arange(STEPS), []
    for host in HOSTS:
        for metric, level in LEVELS.items():
            series, angle = f"{host}/{metric}", 2 * np.pi * (steps / DAY - 0.33 + random.normal(0, 0.02))
            shape = 0.28 * np.sin(angle) + 0.07 * np.sin(2 * angle) + random.normal(0, 0.003, STEPS).cumsum()
            values = level * np.exp(shape + random.normal(0, 0.035, STEPS))
            if series == SHOWN:
                values[BURST] *= [1.42, 1.6, 1.5]
            elif series == "api-1/latency_ms":
                values[-2:] *= [1.17, 1.3]
            absent = (
                range(215, 228) if series == SHOWN else range(STEPS - 9, STEPS) if series == SILENT else ()
            )
            rows += [
                {"series": series, "t": time(step), "y": round(value, 1)}
                for step, value in enumerate(values.tolist())
                if step not in absent
            ]
    rows.sort(key=lambda row: row["t"])
    return [*rows, {"series": "db-1/latency_ms", "t": time(STEPS), "y": "timeout"}]


def alerts(results: list[dict]) -> list[dict]:
    def anomaly(series: str, step: int, state: str) -> dict:
        found = next(each for each in results if (each["series"], each["t"]) == (series, time(step)))
        numbers = {"value": found["value"], "expected": found["expected"], "rarity": found["p_value"]}
        return {"series": series, "kind": "anomaly", "state": state, "t": time(step), **numbers}

    return [
        anomaly(SHOWN, BURST.start, "firing"),
        anomaly(SHOWN, BURST.stop, "resolved"),
        {"series": SILENT, "kind": "silent", "state": "firing", "t": time(STEPS - 5)},
        anomaly("api-1/latency_ms", STEPS - 2, "firing"),
    ]


def write_lines(path: Path, rows: list[dict]) -> None:
    path.write_text("".join(json.dumps(row) + "\n" for row in rows), encoding="utf-8")


@contextmanager
def page_of_fleet(folder: Path) -> Iterator[str]:
    """Yields the page's address."""
    model = sf.structural(DAY, harmonics=2)
    variances = dict.fromkeys(model.param_names, 1e-9) | {"obs_var": 0.035**2, "level_var": 1e-5}
    settings = {"clock": Clock("15min"), "transform": "log", "outlier_threshold": 1e-4}
    write_documents(folder / "model.json", [Document(model.with_params(variances), name="daily", **settings)])
    write_lines(folder / "readings.jsonl", readings())
    letters = ["--dead-letters", "rejected.jsonl"]
    run = ["run", "model.json", "readings.jsonl", "--horizon", "48", "--output", "fleet.jsonl", *letters]
    subprocess.run([*PROGRAM, *run], cwd=folder, check=True)
    results = list(map(json.loads, (folder / "fleet.jsonl").read_bytes().splitlines()))
    write_lines(folder / "alerts.jsonl", alerts(results))
    ui = ["ui", "fleet.jsonl", "--alerts", "alerts.jsonl", "--model", "model.json", "--http", "0", *letters]
    with subprocess.Popen([*PROGRAM, *ui], cwd=folder, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield next(word for word in server.stdout.readline().split() if word.startswith("http"))
        finally:
            server.terminate()


def main() -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        page_of_fleet(Path(folder)) as url,
        sync_playwright() as driver,
    ):
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1280, "height": 860})
        page.goto(url)
        page.get_by_text(f"{STEPS - 13} results").wait_for()
        page.locator("#chart .point").first.wait_for()
        page.screenshot(path=Path(__file__).with_name("images") / "ui.png")


if __name__ == "__main__":
    main()
