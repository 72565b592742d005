"""`run --source` and `fit --source`."""

import json
import random

import pytest

from streamfilter.errors import InputError
from streamfilter.model.document import read_documents, write_documents
from streamfilter.sources.dumps import dump_rules
from streamfilter.sources.source import read_source
from streamfilter.tables import open_table
from streamfilter.tables.options import LineRules, ReadOptions, Wanted
from tests.kafka.pipeline import trend
from tests.kafka.processes import command, json_lines

RULES = (
    'series = "{tags.host}/{name}/{field}"\nwhere.name = "mem"\nfields = { t = "timestamp", y = "fields.*" }'
)
SOURCE = ("--source", "source.toml")


@pytest.fixture
def dump(tmp_path, monkeypatch):
    """Lines of JSON and of line protocol, in time order. plain.jsonl has their readings."""
    monkeypatch.chdir(tmp_path)
    chance, lines, plain = random.Random(0), [], []
    for t in range(1_800_000_000, 1_800_000_400, 10):
        a, b = chance.gauss(5, 1), chance.gauss(9, 1)
        message = {"name": "mem", "tags": {"host": "a"}, "timestamp": t, "fields": {"used": a, "mode": "rw"}}
        lines += [
            json.dumps(message),
            json.dumps(message | {"name": "cpu"}),
            f"mem,host=b free={b} {t}000000000",
        ]
        plain += [{"series": "a/mem/used", "t": t, "y": a}, {"series": "b/mem/free", "t": t, "y": b}]
    (tmp_path / "plain.jsonl").write_text("".join(json.dumps(row) + "\n" for row in plain))
    (tmp_path / "source.toml").write_text(RULES)
    write_documents(tmp_path / "model.json", [trend(period="10s")])
    return lines


def write(path, lines):
    path.write_text("".join(line + "\n" for line in lines))


def results(path):
    return sorted(json_lines(path.read_text()), key=lambda row: (row["series"], row["t"]))


def test_run_on_one_partition_after_another_gives_the_results_of_plain_readings(dump, tmp_path):
    write(tmp_path / "dump.txt", [*dump[::2], "{cut", "", *dump[1::2]])
    command("run", "model.json", "dump.txt", *SOURCE, "-o", "out.jsonl", "--dead-letters", "dead.jsonl")
    command("run", "model.json", "plain.jsonl", "-o", "expected.jsonl")
    assert results(tmp_path / "out.jsonl") == results(tmp_path / "expected.jsonl")
    [letter] = json_lines((tmp_path / "dead.jsonl").read_text())
    assert (letter["exception"], letter["line"], letter["value"]) == ("malformed", 61, "{cut")


def test_a_dump_that_grows_is_continued(dump, tmp_path):
    for length in (50, len(dump)):
        write(tmp_path / "dump.txt", dump[:length])
        command("run", "model.json", "dump.txt", *SOURCE, "-o", "out.jsonl", "--state", "state.db")
    command("run", "model.json", "plain.jsonl", "-o", "expected.jsonl")
    assert (tmp_path / "out.jsonl").read_text() == (tmp_path / "expected.jsonl").read_text()


def test_fit_gives_the_models_of_plain_readings(dump, tmp_path):
    write(tmp_path / "dump.txt", [dump[1]] * 3000 + dump)
    settings = ("--model", "local_level", "--workers", 1)
    command("fit", "dump.txt", *SOURCE, *settings, "--out", "found.jsonl")
    command("fit", "plain.jsonl", *settings, "--out", "expected.jsonl")
    found, expected = (read_documents(tmp_path / f"{name}.jsonl") for name in ("found", "expected"))
    assert [each.series for each in found] == ["a/mem/used", "b/mem/free"]
    assert [each.version for each in found] == [each.version for each in expected]


@pytest.mark.parametrize(("series", "cause"), [("{key}", "which a dump lacks"), ("{topic}", "dump's topic")])
def test_what_a_dump_lacks_is_refused(dump, tmp_path, series, cause):
    (tmp_path / "source.toml").write_text(f'series = "{series}"')
    with pytest.raises(InputError, match=cause):
        command("run", "model.json", "plain.jsonl", *SOURCE)


@pytest.mark.parametrize(("name", "count"), [("mem", 40), ("memory", 120)])
def test_messages_that_are_passed_over_are_counted_once(dump, tmp_path, name, count):
    write(tmp_path / "dump.txt", [*dump[::2], "", *dump[1::2]])
    (tmp_path / "source.toml").write_text(RULES.replace('"mem"', f'"{name}"'))
    options, notes = ReadOptions(source=LineRules(*dump_rules(read_source(tmp_path / "source.toml")))), []
    wanted = Wanted(time="t", values=("y",), series="series")
    with open_table("dump.txt", options, wanted, note=notes.append) as table:
        assert sum(map(len, table.batches())) == 120 - count
    assert sum(f"passed over {count} of 120 messages" in note for note in notes) == 1
