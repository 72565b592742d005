"""`streamfilter run` as a process: pipes, signals and kills."""

import json
import os
import random
import signal
import subprocess
import time

import pandas as pd
import pytest

from streamfilter.errors import InputError
from streamfilter.local.runner import COMMIT_BYTES
from streamfilter.model.families.structural import local_level
from tests.local.support import TREND, as_csv, as_jsonl, parsed, readings, wait_until


def ask(process, line):
    process.stdin.write(line)
    process.stdin.flush()
    return process.stdout.readline()


def test_each_line_is_answered_at_once_and_an_answer_survives_a_kill(folder):
    content = as_jsonl(readings(8))
    expected, answers = folder.unbroken(content, "in.jsonl")[0].decode(), ""
    lines = content.splitlines(keepends=True)
    for part in (lines[:3], lines[3:]):
        with folder.start("--state", "state.db") as process:
            answers += "".join(ask(process, line) for line in part)
            process.kill()
    assert answers == expected


def test_a_second_run_on_one_state_file_is_refused(folder):
    with folder.start("--state", "state.db") as process:
        assert json.loads(ask(process, '{"y": 1}\n'))["status"] == "warming"
        with pytest.raises(InputError, match="in use by another run"):
            folder.run("y\n1\n")


@pytest.mark.parametrize(("count", "kills"), [(120_000, 2), pytest.param(400_000, 6, marks=pytest.mark.slow)])
def test_runs_killed_at_random_moments_write_each_result_and_dead_letter_once(folder, count, kills):
    content = as_csv(readings(count, [f"s{n}" for n in range(50)], bad_every=997))
    expected = folder.unbroken(content)
    (folder / "in.csv").write_text(content)
    output, rng = folder / "out.jsonl", random.Random(0)
    output.touch()
    codes = []
    for _ in range(kills):
        # Past its first commit, a run writes ahead of the next.
        size = output.stat().st_size + rng.choice([0, COMMIT_BYTES + 4_000_000])
        arguments = ["--state", "state.db", "--output", output, "--dead-letters", "dead.jsonl"]
        with folder.start(folder / "in.csv", *arguments) as process:
            wait_until(lambda: output.stat().st_size > size or process.poll() is not None)  # noqa: B023
            time.sleep(rng.choice([0, rng.uniform(0, 0.02)]))
            process.kill()
        assert process.returncode in (-signal.SIGKILL, 0)
        codes.append(process.returncode)
        assert expected[0].startswith(output.read_bytes())
    assert codes[0] == -signal.SIGKILL
    folder.run()
    assert folder.written() == expected
    assert not list(folder.path.glob("*.uncommitted*"))


def test_sigterm_ends_a_pipe_with_its_workbook_written(folder):
    with folder.start("--output", "out.xlsx") as process:
        process.stdin.write(as_jsonl(readings(4)) + "not JSON\n")
        process.stdin.flush()
        assert "line 5: malformed" in process.stderr.readline()
        process.terminate()
        assert process.wait(60) == 0
    assert len(pd.read_excel(folder / "out.xlsx")) == 4


def test_rejections_are_shown_and_counted_without_a_file_for_them(folder):
    with folder.start() as process:
        results, log = process.communicate(as_csv(readings(200, bad_every=10)))
    assert (process.returncode, len(parsed(results))) == (0, 180)
    assert "line 7: invalid_value: 'oops'" in log
    assert "20 rows rejected (20 invalid_value)" in log.splitlines()[-1]


def test_standard_input_is_not_overwritten(folder):
    (folder / "in.csv").write_text("y\n1\n")
    with (folder / "in.csv").open() as file, folder.start("--output", "in.csv", stdin=file) as process:
        assert "both output and standard input" in process.communicate()[1]
    assert (folder / "in.csv").read_text() == "y\n1\n"


def test_a_spec_with_unknowns_gets_one_line_and_leaves_no_file(folder):
    with folder.start("--output", "out.csv", documents=[TREND.replace(model=local_level())]) as process:
        _, log = process.communicate('{"y": 1}\n')
    assert (process.returncode, log.count("\n")) == (2, 1)
    assert "fit" in log
    assert not (folder / "out.csv").exists()


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, -1], ids=["sorted", "reversed"])
def test_memory_does_not_grow_with_the_file(folder, order):
    def peak(count):
        # The rows are written one by one, as a child's peak starts from the size of its parent.
        with (folder / "in.csv").open("w") as file:
            file.write("t,y\n")
            file.writelines(f"{t},{t % 17}\n" for t in range(count)[::order])
        with folder.start("in.csv", "--state", f"{count}.db", stdout=subprocess.DEVNULL) as process:
            _, status, usage = os.wait4(process.pid, 0)
        assert status == 0
        return usage.ru_maxrss

    peak(10)
    assert peak(600_000) < peak(150_000) + 50_000  # KiB; the added rows alone would take over 100,000
