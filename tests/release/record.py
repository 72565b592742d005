"""Writes expected/ and samples/. Only the release, commit a8a3b2c, may write them:

    git worktree add ../release a8a3b2c
    cp -r tests/release ../release/tests/
    cd ../release && python -m tests.release.record surface stored

Name the parts to record, and copy back only what a new case adds. A pin that fails is a break of
compatibility, and no reason to record again.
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

import streamfilter
from tests.release import stored, surface
from tests.release.support import EXPECTED, SAMPLES, plain

RELEASE = "a8a3b2c"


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


PARTS = {"surface": surface.snapshot, "stored": record_stored}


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
    checkout = Path(streamfilter.__file__).parents[1]
    if subprocess.call(["git", "diff", "--quiet", RELEASE, "--", "streamfilter", "offline"], cwd=checkout):
        sys.exit(f"{checkout} does not hold the code of {RELEASE}")
    EXPECTED.mkdir(exist_ok=True)
    for part in parts:
        (EXPECTED / f"{part}.json").write_text(_laid_out(plain(PARTS[part]())) + "\n")


if __name__ == "__main__":
    main(sys.argv[1:])
