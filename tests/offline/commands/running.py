"""Calling the commands in this process, on small files."""

import csv
import io
import json
from pathlib import Path

import numpy as np
from click.testing import CliRunner

from streamfilter.cli.main import program


def call(*arguments, stdin=None):
    """Errors in the input arrive as InputError."""
    result = CliRunner().invoke(program, list(map(str, arguments)), input=stdin, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def table(*arguments):
    return list(csv.DictReader(io.StringIO(call(*arguments).stdout)))


def numbers(rows, name):
    return np.array([float(row[name] or "nan") for row in rows])


def write_csv(path, /, **columns):
    with Path(path).open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows(zip(*columns.values(), strict=True))
    return path


def write_json(path, /, **keys):
    Path(path).write_text(json.dumps(keys))
    return path


def walk(count, seed=0):
    """A random walk of variance 1 around 100, seen with noise of variance 4."""
    rng = np.random.default_rng(seed)
    return 100 + rng.normal(size=count).cumsum() + 2 * rng.normal(size=count)


def days(count, first="2026-01-01"):
    return [str(np.datetime64(first) + day) for day in range(count)]
