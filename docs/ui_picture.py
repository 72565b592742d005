"""Makes images/ui.png, the README's picture of the page: `python -m docs.ui_picture`. It needs Chromium.

The readings are made up. The results, alerts and dead letters are those of a real run on them.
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
SHOWN, SILENT, DISK = "web-2/requests", "db-3/cpu_percent", "db-1/disk_percent"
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
    used = np.linspace(52, 84, STEPS) + random.normal(0, 0.2, STEPS)
    rows += [{"series": DISK, "t": time(step), "y": round(y, 1)} for step, y in enumerate(used.tolist())]
    rows.sort(key=lambda row: row["t"])
    return [*rows, {"series": "db-1/latency_ms", "t": time(STEPS), "y": "timeout"}]


def documents() -> list[Document]:
    daily = sf.structural(DAY, harmonics=2)
    variances = dict.fromkeys(daily.param_names, 1e-9) | {"obs_var": 0.035**2, "level_var": 1e-5}
    alerts = {"outlier_threshold": 1e-4, "alert_threshold": 1e-6, "silent_after": 4}
    trend = sf.linear_trend().with_params({"obs_var": 0.04, "level_var": 1e-3, "slope_var": 1e-7})
    clock = Clock("15min")
    return [
        Document(daily.with_params(variances), name="daily", clock=clock, transform="log", **alerts),
        Document(trend, name="disk", series=DISK, clock=clock, alert_above=90, alert_ahead=DAY),
    ]


@contextmanager
def page_of_fleet(folder: Path) -> Iterator[str]:
    """Yields the page's address."""
    write_documents(folder / "models.jsonl", documents())
    lines = (json.dumps(row) + "\n" for row in readings())
    (folder / "readings.jsonl").write_text("".join(lines), encoding="utf-8")
    beside = ["--alerts", "alerts.jsonl", "--dead-letters", "rejected.jsonl"]
    run = ["run", "models.jsonl", "readings.jsonl", "--horizon", "48", "--output", "fleet.jsonl", *beside]
    subprocess.run([*PROGRAM, *run], cwd=folder, check=True)
    ui = ["ui", "fleet.jsonl", "--model", "models.jsonl", "--http", "0", *beside]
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
        page = browser.new_page(viewport={"width": 1280, "height": 900})
        page.goto(url)
        page.get_by_text(f"{STEPS - 13} results").wait_for()
        page.locator("#chart .point").first.wait_for()
        page.screenshot(path=Path(__file__).with_name("images") / "ui.png")


if __name__ == "__main__":
    main()
