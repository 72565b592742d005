"""The sample files that the manual uses. All but the CO2 record are made up, from a fixed seed."""

import math
import random
from collections.abc import Iterator
from datetime import date, timedelta
from importlib.resources import files
from pathlib import Path
from statistics import NormalDist

from streamfilter.errors import InputError

_FIRST_DAY = date(2025, 1, 1)
_WEEKDAY_EFFECT = (6, 9, 10, 8, 3, -15, -21)
_DAYS_OF_HISTORY, _DAYS_LIVE = 365, 28
_UNREAD_DAYS = (99, 100, 101)
_FAULTY_DAY = _DAYS_OF_HISTORY + 14

_METERS_MODEL = 'name = "meters"\nkind = "local_level"\nparams = { obs_var = 1.0, level_var = 0.05 }\n'


def _noise(seed: int) -> Iterator[float]:
    """Python promises the same numbers in every release only for `random()`, not for `gauss()`."""
    source = random.Random(seed)
    while True:
        yield NormalDist().inv_cdf(source.random())


def _demand() -> dict[str, list[str]]:
    noise, level = _noise(1), 200.0
    rows, weather = [], []
    for index in range(_DAYS_OF_HISTORY + _DAYS_LIVE):
        day = _FIRST_DAY + timedelta(index)
        temperature = round(11 - 8 * math.cos(2 * math.pi * (index - 15) / 365) + 2 * next(noise), 1)
        level += 0.05 + next(noise)
        demand = level + _WEEKDAY_EFFECT[day.weekday()] - 0.8 * temperature + 2 * next(noise)
        demand += 30 * (index == _FAULTY_DAY)
        rows.append(f"{day},{'' if index in _UNREAD_DAYS else round(demand, 1)},{temperature}")
        weather.append(f"{day},,{temperature}")
    header = "date,demand,temperature"
    return {
        "demand.csv": [header, *rows[:_DAYS_OF_HISTORY]],
        "live.csv": [header, *rows[_DAYS_OF_HISTORY:]],
        "next-week.csv": [header, *weather[_DAYS_OF_HISTORY:][:7]],
    }


def _shops() -> Iterator[str]:
    noise, levels = _noise(2), {"north": 120.0, "south": 80.0, "harbour": 45.0}
    yield "date,shop,sales"
    for index in range(120):
        for shop in levels:
            levels[shop] += next(noise)
            yield f"{_FIRST_DAY + timedelta(index)},{shop},{levels[shop] + 3 * next(noise):.0f}"


def _meters() -> Iterator[str]:
    noise, levels = _noise(3), {"hall": 20.0, "pump": 60.0}
    yield "series,t,y"
    for step in range(600):
        for meter in levels:
            levels[meter] += math.sqrt(0.05) * next(noise)
            spread = 4 if meter == "pump" and step >= 300 else 1
            yield f"{meter},{step},{levels[meter] + spread * next(noise):.2f}"


def write_samples(folder: Path) -> list[Path]:
    """Write the files, or none of them if one would replace other content."""
    tables = _demand() | {"shops.csv": list(_shops()), "meters.csv": list(_meters())}
    contents = {folder / name: "\n".join([*lines, ""]).encode() for name, lines in tables.items()}
    contents[folder / "meters.toml"] = _METERS_MODEL.encode()
    contents[folder / "co2.csv"] = files("offline.demo").joinpath("co2.csv").read_bytes()
    for path, content in contents.items():
        if path.exists() and path.read_bytes() != content:
            raise InputError(f"{path} exists and is not the sample: move it, or name another folder")
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in contents.items():
        path.write_bytes(content)
    return list(contents)
