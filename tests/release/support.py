"""Calling the command line, and comparing what comes out with what the release gave."""

import csv
import gc
import json
import math
import random
import runpy
import signal
import sys
from pathlib import Path
from unittest import mock

HERE = Path(__file__).parent
EXPECTED = HERE / "expected"
SAMPLES = HERE / "samples"


def expected(name):
    return json.loads((EXPECTED / f"{name}.json").read_text())


def command(*words):
    """`python -m streamfilter` in this process, which is left as it was found."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    thresholds = gc.get_threshold()
    try:
        with mock.patch.object(sys, "argv", ["streamfilter", *map(str, words)]):
            runpy.run_module("streamfilter", run_name="__main__")
    except SystemExit as stop:
        assert not stop.code, f"{words} ended with {stop.code}"
    finally:
        gc.unfreeze()
        gc.set_threshold(*thresholds)
        for number, handler in handlers.items():
            signal.signal(number, handler)


def series(count, seed, season=(0,), slope=0.1):
    """A noisy walk around 50. Python promises the same `random()` for a seed in every version."""
    generator = random.Random(seed)

    def noise():
        return 2 * (generator.random() + generator.random() + generator.random()) - 3

    level, values = 50.0, []
    for t in range(count):
        level += slope + 0.7 * noise()
        values.append(round(level + season[t % len(season)] + noise(), 2))
    return values


def csv_text(header, rows):
    return "".join(",".join(map(str, row)) + "\n" for row in [[header], *rows])


def read_rows(path):
    """The rows of a CSV or JSON Lines file."""
    lines = Path(path).read_text(encoding="utf-8-sig").splitlines()
    if Path(path).suffix == ".jsonl":
        return [json.loads(line) for line in lines]
    names, *rows = csv.reader(lines)
    return [
        {name: cell if name == "version" else _cell(cell) for name, cell in zip(names, row, strict=True)}
        for row in rows
    ]


def _cell(text):
    try:
        return float(text)
    except ValueError:
        return text


def plain(value):
    """As JSON holds it. Numbers that are not finite become text."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def assert_holds(found, released, relative=1e-10, absolute=1e-11, where="result"):
    """`found` is what the release gave, except that a map may have more keys after the released ones."""
    if isinstance(released, dict):
        assert list(found)[: len(released)] == list(released), where
        for key, item in released.items():
            assert_holds(found[key], item, relative, absolute, f"{where}.{key}")
    elif isinstance(released, list):
        assert isinstance(found, list) and len(found) == len(released), f"{where}: {found} for {released}"
        for index, item in enumerate(released):
            assert_holds(found[index], item, relative, absolute, f"{where}[{index}]")
    else:
        same = type(found) is type(released) and (
            math.isclose(found, released, rel_tol=relative, abs_tol=absolute)
            if isinstance(released, float)
            else found == released
        )
        assert same, f"{where} is {found!r}, and the release gave {released!r}"
