import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from streamfilter import local
from streamfilter.model.document import Document, write_documents
from streamfilter.model.families.structural import linear_trend

TREND = Document(linear_trend().with_params({"obs_var": 2.0, "level_var": 0.5, "slope_var": 0.01}))


def readings(count, series=("a", "b"), bad_every=0):
    """Rows of (series, t, y); with `bad_every`, some values are text."""
    values = np.random.default_rng(0).normal(100, 3, count).round(3).tolist()
    return [
        (series[n % len(series)], n // len(series), "oops" if bad_every and n % bad_every == 5 else value)
        for n, value in enumerate(values)
    ]


def as_csv(rows):
    return "series,t,y\n" + "".join(f"{series},{t},{y}\n" for series, t, y in rows)


def as_jsonl(rows):
    return "".join(json.dumps({"series": series, "t": t, "y": y}) + "\n" for series, t, y in rows)


def parsed(text):
    return [json.loads(line) for line in text.splitlines()]


def wait_until(condition, seconds=280):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.002)


class Folder:
    """Runs on the files of one folder, in this process or as the command."""

    def __init__(self, path):
        self.path, self.notes = path, []

    def __truediv__(self, name):
        return self.path / name

    def run(
        self, content=None, data="in.csv", output="out.jsonl", documents=(TREND,), state="state.db", **rest
    ):
        if content is not None:
            (self / data).write_bytes(content.encode())
        files = local.Files(self / data, state and self / state, self / output, self / "dead.jsonl")
        self.notes = []
        return local.run(documents, files, note=self.notes.append, **rest)

    def written(self, output="out.jsonl"):
        return (self / output).read_bytes(), (self / "dead.jsonl").read_bytes()

    def unbroken(self, content, data="in.csv", output="out.jsonl", **rest):
        """What one run without a state file writes."""
        other = Folder(Path(tempfile.mkdtemp(dir=self.path)))
        other.run(content, data, output, state=None, **rest)
        results, letters = other.written(output)
        return results, letters.replace(bytes(other.path), bytes(self.path))

    def start(self, *arguments, documents=(TREND,), **settings):
        write_documents(self / "model.json", documents)
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        command = [sys.executable, "-m", "streamfilter", "run", "model.json", *map(str, arguments)]
        return subprocess.Popen(command, cwd=self.path, text=True, **pipes | settings)
