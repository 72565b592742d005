"""A kill or a power cut at any step loses and repeats nothing, whether lines are stored or written ahead."""

import contextlib
import itertools
import os
import sqlite3

import pyarrow.parquet
import pytest

from streamfilter.errors import InputError
from streamfilter.local import outputs, runner, store
from streamfilter.local.appending import Appender
from streamfilter.model.families.structural import linear_trend
from tests.local.support import TREND, Folder, as_csv, parsed, readings

CONTENT = as_csv(readings(20, bad_every=11))
OTHER = TREND.replace(model=linear_trend().with_params([1.0, 0.25, 0.02]))


class Crash(BaseException):
    pass


class Machine:
    """Crashes after `fuse` steps, and knows how much of each file is sure to be on the disk."""

    def __init__(self, monkeypatch):
        self.fuse, self.synced = 0, {}
        commit, append, fsync = store.Store.commit, Appender.append, os.fsync

        def append_by_halves(file, lines):
            for part in (lines[: len(lines) // 2], lines[len(lines) // 2 :]) if lines else ():
                append(file, part)
                self.step()

        def sync(descriptor):
            fsync(descriptor)
            status = os.fstat(descriptor)
            self.synced[status.st_ino] = status.st_size

        monkeypatch.setattr(store.Store, "commit", lambda own: (self.step(), commit(own), self.step()))
        monkeypatch.setattr(Appender, "append", append_by_halves)
        monkeypatch.setattr(os, "fsync", sync)
        monkeypatch.setattr(runner, "BATCH_ROWS", 4)
        monkeypatch.setattr(runner, "COMMIT_BYTES", -1)

    def step(self):
        self.fuse -= 1
        if self.fuse == 0:
            raise Crash

    def crashes(self, steps, run):
        self.fuse = steps
        try:
            run()
        except Crash:
            return True
        self.fuse = 0
        return False

    def cut_power(self, path, damage):
        content, safe = path.read_bytes(), self.synced.get(path.stat().st_ino, 0)
        path.write_bytes(content[:safe] + damage(content[safe:]))


@pytest.fixture
def machine(monkeypatch):
    return Machine(monkeypatch)


@pytest.fixture
def ahead(machine, monkeypatch):
    """The first batch is stored by its commit, and the others go ahead of the last one."""
    monkeypatch.setattr(outputs, "AHEAD_BYTES", 100)
    monkeypatch.setattr(runner, "COMMIT_BYTES", 800)
    monkeypatch.setattr(runner, "COMMIT_SECONDS", 1e9)


def contents(results, letters):
    if results.startswith(b"PAR1"):
        results = pyarrow.parquet.read_table(pyarrow.BufferReader(results)).to_pylist()
    return results, letters


def with_a_hole(lines):
    third = len(lines) // 3
    return lines[:third] + bytes(third) + lines[2 * third :]


@pytest.mark.parametrize(
    ("output", "goes_ahead", "damage"),
    [
        ("out.parquet", False, None),
        ("out.csv", False, None),
        ("out.csv", True, None),
        ("out.csv", True, with_a_hole),
        pytest.param("out.csv", True, lambda lines: b"", marks=pytest.mark.slow),
        pytest.param("out.csv", False, with_a_hole, marks=pytest.mark.slow),
    ],
)
def test_a_crash_at_each_step_loses_and_repeats_nothing(folder, machine, request, output, goes_ahead, damage):
    """The crashing run also has to take back a half-written line, and the one after it crashes too."""
    if goes_ahead:
        request.getfixturevalue("ahead")
    expected = contents(*folder.unbroken(CONTENT, output=output))
    for steps in itertools.count(1):
        own = Folder(folder / str(steps))
        own.path.mkdir()
        own.run(CONTENT[: CONTENT.index("b,1,") + 5], output=output)
        if not machine.crashes(steps, lambda: own.run(CONTENT, output=output)):  # noqa: B023
            break
        for name in (output, "dead.jsonl") if damage else ():
            machine.cut_power(own / name, damage)
        machine.crashes(1 + steps % 11, lambda: own.run(output=output))  # noqa: B023
        own.run(output=output)
        results, letters = contents(*own.written(output))
        assert (results, letters.replace(bytes(own.path), bytes(folder.path))) == expected, steps
        assert not list(own.path.glob("*.uncommitted*"))
    assert steps > 20


@pytest.fixture
def killed(folder, machine, ahead):
    """What was in the output, with 4 of its lines committed, when a run was killed after all 18."""
    batches = iter(range(5))

    def fetch(rest):
        if next(batches, None) is None:
            raise Crash
        return next(rest)

    with contextlib.suppress(Crash):
        folder.run(CONTENT, fetch=fetch)
    content = folder.written()[0]
    assert len(parsed(content)) == 18
    return content


def test_lines_that_go_ahead_are_not_stored_and_not_written_again(folder, killed, monkeypatch):
    with contextlib.closing(sqlite3.connect(folder / "state.db")) as database:
        [(owed,)] = database.execute("SELECT content FROM outbox WHERE name = 'out.jsonl'")
    assert len(parsed(owed)) == 4
    monkeypatch.delattr(Appender, "cut")
    assert folder.run().results == 14
    assert folder.written() == folder.unbroken(CONTENT)


@pytest.mark.parametrize("steps", range(8))
def test_lines_of_another_model_are_set_aside(folder, killed, machine, steps):
    machine.crashes(steps, lambda: folder.run(documents=[OTHER]))
    folder.run(documents=[OTHER])
    lines = folder.written()[0].splitlines(keepends=True)
    assert b"".join(lines[:4]) + (folder / "out.jsonl.uncommitted-1").read_bytes() == killed
    results = parsed(b"".join(lines))
    assert [(row["series"], row["t"]) for row in results] == [
        (row["series"], row["t"]) for row in parsed(killed)
    ]
    assert [row["version"] == results[0]["version"] for row in results] == [True] * 4 + [False] * 14


def test_what_someone_added_after_a_kill_is_set_aside(folder, killed):
    (folder / "out.jsonl").write_bytes(killed + b"mine\n")
    (folder / "out.jsonl.uncommitted-1").write_text("older")
    folder.run()
    assert folder.written()[0] == killed
    assert (folder / "out.jsonl.uncommitted-1").read_text() == "older"
    assert (folder / "out.jsonl.uncommitted-2").read_text() == "mine\n"
    assert "out.jsonl.uncommitted-2" in folder.notes[-1]


def test_a_run_that_is_stopped_leaves_uncounted_lines_for_the_next(folder, killed):
    folder.run(fetch=lambda batches: None)
    assert folder.written()[0] == killed
    folder.run()
    assert (folder.written(), folder.notes) == (folder.unbroken(CONTENT), [])


def test_after_a_finished_run_a_longer_output_is_left_alone(folder, ahead):
    folder.run(CONTENT)
    (folder / "out.jsonl").write_bytes(changed := folder.written()[0] + b"mine\n")
    with pytest.raises(InputError, match="has changed"):
        folder.run()
    assert folder.written()[0] == changed


def test_what_someone_added_after_a_zero_byte_is_no_hole(folder, killed):
    cut = len(killed) - 30
    (folder / "out.jsonl").write_bytes(killed[:cut] + (mine := "mine\n".encode("utf-16-be")))
    folder.run()
    assert folder.written()[0] == killed
    assert (folder / "out.jsonl.uncommitted-1").read_bytes().endswith(mine)


def test_a_foreign_file_that_begins_with_a_zero_byte_is_left_alone(folder, killed):
    (folder / "out.jsonl").write_bytes(film := b"\0\0\0\x18ftypmp42" * 10_000)
    with pytest.raises(InputError, match="has changed"):
        folder.run()
    assert folder.written()[0] == film


def test_lines_that_are_set_aside_stay_as_private_as_they_were(folder, killed):
    (folder / "out.jsonl").chmod(0o600)
    folder.run(documents=[OTHER])
    assert (folder / "out.jsonl.uncommitted-1").stat().st_mode == (folder / "out.jsonl").stat().st_mode


def meddling(change):
    """Fetches batches, and calls `change` before the fourth."""
    calls = itertools.count()

    def fetch(batches):
        if next(calls) == 3:
            change()
        return next(batches, None)

    return fetch


@pytest.mark.parametrize("was_killed", [False, True])
def test_an_output_that_is_emptied_during_a_run_goes_on(folder, machine, request, was_killed):
    """As logrotate's copytruncate does."""
    if was_killed:
        request.getfixturevalue("killed")
    folder.run(CONTENT, fetch=meddling(lambda: os.truncate(folder / "out.jsonl", 0)))
    folder.run(longer := as_csv(readings(24, bad_every=11)))
    results = folder.written()[0]
    assert folder.unbroken(longer)[0].endswith(results)
    assert len(parsed(results)) > 4
    assert not list(folder.path.glob("*.uncommitted*"))


def test_an_output_that_is_replaced_during_a_run_is_left_alone(folder, machine):
    def replace():
        (folder / "out.jsonl").rename(folder / "old.jsonl")
        (folder / "out.jsonl").write_text("mine\n")

    folder.run(CONTENT, fetch=meddling(replace))
    with pytest.raises(InputError, match="has changed"):
        folder.run()
    assert folder.written()[0] == b"mine\n"
