"""Writes expected/ and samples/. Only the release, commit a8a3b2c, may write them:

    git worktree add ../release a8a3b2c
    cp -r tests/release ../release/tests/
    cd ../release && python -m tests.release.record surface library

Name the PARTS to record (`worker` needs a broker's HOST:PORT in STREAMFILTER_TEST_BROKER), and
copy back only what a new case adds. A pin that fails is a break of compatibility, and no reason to
record again.
"""

import gzip
import io
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import chdir, contextmanager
from pathlib import Path
from unittest import mock

import msgpack

import streamfilter
from tests.release import cluster, files, library, stored, streams, surface
from tests.release.support import EXPECTED, SAMPLES, command, plain

RELEASE = "a8a3b2c"
CHECKOUT = Path(streamfilter.__file__).parents[1]


@contextmanager
def empty_folder():
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        yield Path(folder)


class _FatalFile(io.BufferedRandom):
    """Kills the process in the middle of the first long write."""

    def write(self, content):
        if len(content) < 1000:
            return super().write(content)
        super().write(content[: len(content) * 3 // 5])
        self.flush()
        os.kill(os.getpid(), signal.SIGKILL)


def _start_and_kill(run):
    usual = Path.open

    def fatal(path, mode="r", *args, **keywords):
        return _FatalFile(io.FileIO(path, mode)) if mode == "a+b" else usual(path, mode, *args, **keywords)

    if child := os.fork():
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
        return
    try:
        with mock.patch.object(Path, "open", fatal):
            run.start("--state", "state.db")
    finally:
        os._exit(0)


def record_stored():
    unbroken = {}
    for name, run in stored.RUNS.items():
        sample = SAMPLES / name
        shutil.rmtree(sample, ignore_errors=True)
        with empty_folder() as folder:
            stored.write_inputs(run)
            if run.killed:
                _start_and_kill(run)
            else:
                run.start("--state", "state.db")
            shutil.copytree(folder, sample, ignore=shutil.ignore_patterns("state.db*"))
            for path in folder.glob("state.db*"):
                assert folder.name.encode() not in path.read_bytes()
                (sample / f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
            unbroken[name] = run.go_on()
    return unbroken


def record_worker():
    """One worker reads all the input. Its topics are copied when it has answered the first part."""
    broker, app = os.environ["STREAMFILTER_TEST_BROKER"], cluster.SAMPLE_APP
    with empty_folder() as folder:
        Path("models.jsonl").write_text("".join(json.dumps(spec) + "\n" for spec in cluster.SPECS))
        command("publish", "models.jsonl", "-b", broker, "--app", app, "--partitions", 1)
        cluster.observe(broker, app, cluster.FIRST)
        with chdir(CHECKOUT), cluster.worker(broker, app, folder / "worker.log") as get:
            cluster.read(broker, f"{app}.results", cluster.FIRST_RESULTS)
            topics = {
                name: [
                    [each.key().hex(), each.value().hex()] for each in cluster.read(broker, f"{app}.{name}")
                ]
                for name in ("state", "models")
            }
            cluster.observe(broker, app, cluster.REST)
            results = cluster.read(broker, f"{app}.results", cluster.FIRST_RESULTS + cluster.REST_RESULTS)
            metrics = cluster.metrics(get)
    (SAMPLES / "topics.json").write_text(_laid_out(topics) + "\n")
    return {
        "results": [msgpack.unpackb(each.value()) for each in results[cluster.FIRST_RESULTS :]],
        "dead_letters": [
            cluster.dead_letter(each, app) for each in cluster.read(broker, f"{app}.dead-letters")
        ],
        "metrics": metrics,
    }


def _each(function, cases):
    with empty_folder():
        return {case: function(case) for case in cases}


PARTS = {
    "surface": surface.snapshot,
    "library": lambda: _each(library.outputs, library.CASES),
    "fits": lambda: _each(library.estimates, library.FITS),
    "streams": lambda: _each(streams.outputs, streams.STREAMS),
    "commands": lambda: _each(files.outputs, files.COMMANDS),
    "documents": lambda: _each(files.fitted, files.FITS),
    "stored": record_stored,
    "worker": record_worker,
}


def _laid_out(value, depth=3):
    """JSON with a line for each entry of the outer levels."""
    text = json.dumps(value)
    if not depth or len(text) < 100 or not isinstance(value, dict | list):
        return text
    if isinstance(value, dict):
        entries = [f"{json.dumps(key)}: {_laid_out(item, depth - 1)}" for key, item in value.items()]
    else:
        entries = [json.dumps(item) for item in value]
    return text[0] + "\n " + ",\n".join(entries).replace("\n", "\n ") + "\n" + text[-1]


def main(parts):
    if subprocess.call(["git", "diff", "--quiet", RELEASE, "--", "streamfilter", "offline"], cwd=CHECKOUT):
        sys.exit(f"{CHECKOUT} does not hold the code of {RELEASE}")
    EXPECTED.mkdir(exist_ok=True)
    for part in parts:
        (EXPECTED / f"{part}.json").write_text(_laid_out(plain(PARTS[part]())) + "\n")


if __name__ == "__main__":
    main(sys.argv[1:])
