"""Progress and the notice of compiling, on a terminal and in a log."""

import json
import re
import subprocess
import sys

import pytest

from streamfilter.cli.status import COMPILING
from streamfilter.progress import current_stage
from streamfilter.tables import open_table
from tests.support.broker import free_port
from tests.support.terminal import PROGRAM, left_on_screen, on_terminal

# The work waits for the display to have drawn, so that nothing depends on the machine's speed.
SLOW = """
import sys, threading, click
from streamfilter import terminal
from streamfilter.cli import status
from streamfilter.progress import stage

status.LOG_SECONDS = status.REDRAW_SECONDS = 0.01
drawn, line = threading.Semaphore(0), status._Meter.line
status._Meter.line = lambda *given: (line(*given), drawn.release())[0]

@click.command()
def work():
    with status.showing_progress(float(sys.argv[1])):
        with stage("reading \\x1b[2J" + "long/" * 30 + "in.csv", 200, "rows") as reading:
            for reading.done in (50, 100) if sys.argv[1] == "0" else ():
                while drawn.acquire(blocking=False):
                    pass
                for _ in range(3):
                    drawn.acquire()
                terminal.note("a note")
    print("done")

work([], "work")
"""
SCRIPT = (sys.executable, "-c", SLOW)


@pytest.mark.parametrize("width", [30, 120])
def test_a_terminal_has_one_line_that_fits_and_leaves_no_trace(width):
    code, written = on_terminal("0", program=SCRIPT, width=width)
    assert (code, left_on_screen(written)) == (0, ["a note", "a note", "done"])
    assert "50%" in written
    assert "\x1b" not in written
    assert max(map(len, re.split("[\r\n]", written))) < width


def test_a_log_has_whole_lines_and_stdout_is_left_alone():
    done = subprocess.run([*SCRIPT, "0"], capture_output=True, check=True)
    assert (done.stdout, b"\r" in done.stderr) == (b"done\n", False)
    assert b"50%, 100 of 200 rows" in done.stderr


def test_short_work_shows_nothing():
    assert on_terminal("600", program=SCRIPT) == (0, "done\n")


@pytest.mark.parametrize("step", [1, -1])
def test_reading_a_file_counts_up_to_its_end(tmp_path, step):
    (path := tmp_path / "in.csv").write_text("t,y\n" + "".join(f"{t},1.25\n" for t in range(40_000)[::step]))
    with open_table(path) as table:
        stages = [(now.done, now.total) for batch in table.batches() if (now := current_stage())]
    shares = [done / total for done, total in stages if total]
    assert shares == sorted(shares)
    assert 0.6 < shares[-1] <= 1
    assert current_stage() is None


def test_fit_shows_progress_and_leaves_its_summary_whole(tmp_path):
    (tmp_path / "in.csv").write_text("y\n" + "".join(f"{t * 7 % 11}\n" for t in range(60)))
    fit = ["fit", "in.csv", "--model", "local_level", "--out", "model.json"]
    piped = subprocess.run([sys.executable, "-m", "streamfilter", *fit], cwd=tmp_path, capture_output=True)
    hasty = "from streamfilter.cli import main, status as s; old = s.showing_progress; "
    hasty += "s.showing_progress = lambda _: old(0); main.main()"
    code, written = on_terminal(*fit, program=(sys.executable, "-c", hasty), cwd=tmp_path)
    assert (code, "\rfit: " in written, b"\r" in piped.stderr) == (0, True, False)
    assert COMPILING not in written  # the first run has filled the cache
    assert piped.stdout.decode() in "".join(line + "\n" for line in left_on_screen(written))


KERNELS = """
from streamfilter.compile.jit import kernel

@kernel
def twice(x):
    return 2 * x

@kernel
def thrice(x):
    return 3 * x

def both():
    return twice(1) + thrice(1)
"""
COMMAND = """
from offline.estimation.parallel import _in_processes
from streamfilter.cli import main
from streamfilter.cli.help import command
from toy.kernels import both

@command("streamfilter toy")
def toy():
    print(sum(_in_processes({0: both, 1: both}, 2)) if IN_WORKERS else both() * 2)

main.COMMANDS["toy"] = "__main__:toy"
main.main()
"""


@pytest.mark.parametrize(("plain", "in_workers"), [("0", False), ("1", False), ("0", True)])
def test_compiling_is_told_once_and_loading_never(tmp_path, monkeypatch, plain, in_workers):
    (tmp_path / "toy").mkdir()
    (tmp_path / "toy/__init__.py").touch()
    (tmp_path / "toy/kernels.py").write_text(KERNELS)
    monkeypatch.setenv("STREAMFILTER_PLAIN_NUMBA", plain)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))

    def said(script, *arguments):
        done = subprocess.run(
            [sys.executable, "-c", script, *arguments], cwd=tmp_path, capture_output=True, text=True
        )
        return done.stdout, done.stderr

    script = f"IN_WORKERS = {in_workers}" + COMMAND
    assert said(script, "toy") == ("10\n", COMPILING + "\n")
    if not in_workers:
        assert said(script, "toy") == ("10\n", "")


def test_compiling_is_told_on_a_line_of_its_own_above_a_bar(tmp_path, monkeypatch):
    (tmp_path / "toy").mkdir()
    (tmp_path / "toy/__init__.py").touch()
    (tmp_path / "toy/kernels.py").write_text(KERNELS)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    script = "from offline.estimation.parallel import progress_bar\nIN_WORKERS = False" + COMMAND.replace(
        "    print(", "    with progress_bar(1, 'series', None): print("
    )
    code, written = on_terminal("toy", width=100, program=[sys.executable, "-c", script], cwd=tmp_path)
    assert (code, left_on_screen(written)[0]) == (0, COMPILING)
    assert written.index("0/1") < written.index(COMPILING)


def test_a_worker_tells_of_compiling_in_the_format_of_its_log(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    nowhere = f"127.0.0.1:{free_port()}"
    line = [*PROGRAM, "worker", "-b", nowhere, "--app", "cold", "--http", "off", "--log-format", "json"]
    with subprocess.Popen(line, stderr=subprocess.PIPE) as worker:
        first = worker.stderr.readline()
        worker.kill()
    assert json.loads(first)["message"] == COMPILING
