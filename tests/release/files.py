"""The commands on small files."""

import json
from datetime import date, timedelta
from pathlib import Path

from tests.release.stored import FLEET_HISTORY, SEASONAL
from tests.release.streams import LEVEL
from tests.release.support import command, csv_text, read_rows, series

_DEMAND = series(60, 8, season=(3, -1, 0, -2))
_DAYS = [(date(2024, 1, 1) + timedelta(day), y, day % 5) for day, y in enumerate(_DEMAND) if day != 7]
_DAILY = {"period": "1d", "columns": {"time": "date", "values": ["demand"]}}
_WEATHER = {"period": "1d", "columns": _DAILY["columns"] | {"exog": ["heat"]}}
_HEADER = "date,demand,heat"
INPUTS = {
    "long.csv": csv_text(_HEADER, _DAYS),
    "short.csv": csv_text(_HEADER, _DAYS[:10]),
    "future.csv": csv_text(_HEADER, [*_DAYS[:10], *((day, "", heat) for day, _, heat in _DAYS[10:12])]),
    "shops.csv": FLEET_HISTORY,
    "german.csv": "date;demand\n29.01.2024;50,5\n30.01.2024;1.051,25\n31.01.2024;\n01.02.2024;52,0\n",
    "faulty.jsonl": '{"t": 1, "y": 5}\n{"t": 1, "y": 6}\n{"t": 2, "y": "many"}\n{"t": 3, "y": 7}\n',
    "level.toml": 'kind = "local_level"\n[params]\nobs_var = 4.0\nlevel_var = 0.5\n',
    "daily.json": json.dumps(LEVEL | _DAILY),
    "season.json": json.dumps(SEASONAL | _DAILY),
    "log.json": json.dumps(LEVEL | _DAILY | {"transform": "log"}),
    "weather.json": json.dumps(LEVEL | _WEATHER),
}
# Each ends in the file that is compared.
COMMANDS = [
    "run season.json short.csv --horizon 2 --output out.csv",
    "run log.json short.csv --level 0.8 --state-cov --output out.jsonl",
    "run daily.json german.csv --output out.csv",
    "run level.toml faulty.jsonl --output out.jsonl",
    "run level.toml faulty.jsonl --output out.jsonl --dead-letters dead.jsonl",
    "forecast season.json long.csv --horizon 5 --level 0.8 --output out.csv",
    "forecast log.json long.csv --horizon 2 --output out.jsonl",
    "forecast weather.json future.csv --output out.csv",
    "smooth season.json short.csv --output out.csv",
    "smooth log.json short.csv --smoother hamilton --output out.csv",
    "smooth weather.json short.csv --output out.jsonl",
]
FITS = [
    "fit long.csv --value demand --model local_level --out fit.json",
    "fit long.csv --value demand --model local_level --log --name logs --lateness 2 --out fit.json",
    "fit long.csv --value demand --exog heat --model local_level --out fit.json",
    "fit shops.csv --by shop --model local_level --workers 1 --out fit.jsonl",
    "fit shops.csv --by shop --model local_level --pooled --workers 1 --out fit.json",
]


def _call(line):
    """In the current folder."""
    for name, text in INPUTS.items():
        Path(name).write_text(text)
    command(*line.split())
    return Path(line.split()[-1])


def outputs(line):
    rows = read_rows(_call(line))
    # A dead letter's message is for people, and may be reworded.
    return [row | {"message": bool(row["message"])} if "message" in row else row for row in rows]


def fitted(line):
    path = _call(line)
    documents = read_rows(path) if path.suffix == ".jsonl" else [json.loads(path.read_text())]
    # The version is a hash of the estimates, down to their last bits.
    varying = ("version", "params", "fit", "end")
    found = {
        "settings": [{key: each[key] for key in sorted(each) if key not in varying} for each in documents],
        "maximum": [each["fit"]["loglik"] for each in documents],
        "estimates": [each["params"] for each in documents],
    }
    if "--pooled" not in line and "--exog" not in line:
        command("forecast", path, "--horizon", 2, "--output", "out.csv")
        found["forecast"] = read_rows("out.csv")
    return found
