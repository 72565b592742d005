"""From a source file and a record to observations."""

import json
import tomllib

import msgpack
import pytest

from streamfilter.errors import InputError
from streamfilter.limits import MAX_MESSAGE_BYTES, MAX_NESTING, MAX_READINGS
from streamfilter.sources.rules import Rules
from streamfilter.sources.source import Source, read_source

TELEGRAF = 'series = "{tags.host}/{name}/{field}"\nfields = { t = "timestamp", y = "fields.*" }'
EACH = 'series = "{site}/{id}"\neach = "readings"\nfields = { t = "at", y = "v" }'
MEMORY = {"name": "mem", "tags": {"host": "a"}, "timestamp": 17, "fields": {"used": 1.5, "free": 7}}


def read(text, message, key=None):
    """The series ids with their observations, and the problem."""
    value = message if isinstance(message, bytes) else json.dumps(message).encode()
    found = Rules(Source.from_dict(tomllib.loads(text))).readings("metrics", key, value, 0)
    pairs = zip(found.keys, found.values, strict=True)
    return [(key.decode(), msgpack.unpackb(value)) for key, value in pairs], found.problem


@pytest.mark.parametrize(
    "message",
    [
        MEMORY,
        MEMORY | {"fields": {"used": 1.5, "mode": "rw", "up": True, "none": None, "map": {}, "free": 7}},
        msgpack.packb(MEMORY),
    ],
)
def test_a_star_makes_a_reading_of_each_number(message):
    assert read(TELEGRAF, message) == (
        [("a/mem/used", {"t": 17, "y": 1.5}), ("a/mem/free", {"t": 17, "y": 7})],
        None,
    )


@pytest.mark.parametrize(
    ("text", "message", "expected"),
    [
        (
            'series = "{id}.{field}"\nfields = { t = "ts", y = "*" }',
            {"id": 4, "ts": 9, "c": 2},
            [("4.c", {"t": 9, "y": 2})],
        ),
        ('series = "{field}!"\nfields.y = "s.*.v"', {"s": {"a": {"v": 1}, "b": {}}}, [("a!", {"y": 1})]),
        (
            'series = "{s.a.id}/{field}"\nfields.y = "s.**"',
            {"s": {"a": {"id": 7, "b": {"c": 1, "on": True}}, "d": [2, "x"], "e": 3}, "f": 4},
            [("7/a.b.c", {"y": 1}), ("7/d.0", {"y": 2}), ("7/e", {"y": 3})],
        ),
        ('series = "c{field}"\nfields.y = "s.*"', {"s": [5, 6]}, [("c0", {"y": 5}), ("c1", {"y": 6})]),
        ('series = "{field}"\nwhere.field = ["b"]\nfields.y = "*"', {"a": 1, "b": 2}, [("b", {"y": 2})]),
        ('series = "{topic}/{key.id}/{.topic}"', {"topic": "own", "value": 3}, [("metrics/7/own", {"y": 3})]),
        (
            'series = "{{100%}} { a.b.c }"',
            {"a": {"b.c": True}, "value": None},
            [("{100%} true", {"y": None})],
        ),
        ('series = "{a.b}"', {"a": {"b": "path"}, "a.b": "name", "value": "1.5"}, [("name", {"y": "1.5"})]),
        (
            'series = "{0}"\nfields = { y = "1", obs_var = "2", x = "3" }',
            ["a", 1, 2],
            [("a", {"y": 1, "obs_var": 2})],
        ),
        ('series = "one"', b"21.5", [("one", {"y": 21.5})]),
        ('series = "one"\neach = "."', [1, 2], [("one", {"y": 1}), ("one", {"y": 2})]),
        ('format = "influx"\n' + TELEGRAF, b"mem,host=a used=2", [("a/mem/used", {"y": 2})]),
    ],
)
def test_paths(text, message, expected):
    assert read(text, message, key=b'{"id": 7}') == (expected, None)


def test_an_influx_line_without_a_time_is_told_the_format_that_it_needs():
    readings, problem = read(TELEGRAF, b"mem,host=a used=2")
    assert readings == []
    assert 'set format = "influx"' in str(problem)
    other = {"name": "mem", "tags": {"host": "a"}, "fields": {"used": 2}, "time": 5}
    assert "has no 'timestamp'" in str(read(TELEGRAF, other)[1])


@pytest.mark.parametrize(
    ("where", "taken"),
    [
        ('name = "mem"', True),
        ('name = ["disk", "mem"], tags.host = "a"', True),
        ('name = "mem", "tags.host" = "b"', False),
        ('tags = "a"', False),
        ("absent = 1", False),
    ],
)
def test_where_passes_other_messages_over(where, taken):
    readings, problem = read(f"where = {{ {where} }}\n{TELEGRAF}", MEMORY)
    assert (len(readings), problem) == (2 * taken, None)


def test_items_come_in_time_order_and_a_bad_one_costs_the_others_nothing():
    items = [
        {"id": 1, "at": "2026-03-01T12:00:00Z", "v": 1},
        {"id": 1, "at": "2026-03-01T12:00:00Z", "v": "high"},
        {"id": 2, "at": "2026-03-01T12:30:00+01:00", "v": 2, "site": "own"},
    ]
    readings, problem = read(EACH, {"site": "s", "readings": items})
    assert [(key, row["y"]) for key, row in readings] == [("own/2", 2), ("s/1", 1)]
    assert problem.code == "invalid_value"
    assert problem.message.startswith("item 2: 'v' is 'high'") and "gave 2 readings" in problem.message


@pytest.mark.parametrize(
    ("text", "message", "code", "cause"),
    [
        (TELEGRAF, b"{cut", "malformed", "not JSON"),
        (TELEGRAF, MEMORY | {"tags": {}}, "invalid_value", "no 'tags.host' for the series id"),
        (TELEGRAF, MEMORY | {"name": 1.5}, "invalid_value", "text or a whole number"),
        (TELEGRAF, MEMORY | {"timestamp": "soon"}, "invalid_value", "the time is 'soon'"),
        (TELEGRAF, MEMORY | {"timestamp": [1]}, "invalid_value", "the time is [1]"),
        (TELEGRAF, MEMORY | {"fields": 3}, "invalid_value", "needs a map or a list"),
        (TELEGRAF, MEMORY | {"fields": {"a": 10**30}}, "invalid_value", "64 bits"),
        (TELEGRAF, [MEMORY], "invalid_value", 'each = "."'),
        (EACH, {"site": "s"}, "invalid_value", "no 'readings'"),
        ('series = "{key}"', b"1", "invalid_value", "the record has no 'key'"),
        (TELEGRAF, MEMORY | {"name": "é" * 600}, "too_large", "series id"),
        (TELEGRAF, MEMORY | {"fields": dict.fromkeys(range(MAX_READINGS + 1), 1)}, "too_large", "readings"),
        ('series = "{field}"\nfields.y = "**"', {"x" * 99_999: [0] * 9999}, "too_large", "series id"),
        (EACH, {"readings": [0] * (MAX_READINGS + 1)}, "too_large", "readings"),
        (
            'series = "a"\neach = "r"\nfields.x = "x"',
            {"x": "x" * 99_999, "r": [{}] * 9999},
            "too_large",
            "bytes",
        ),
        (TELEGRAF, b" " * MAX_MESSAGE_BYTES + b"{}", "too_large", "bytes"),
        (TELEGRAF, b"[" * (MAX_NESTING + 1) + b"]" * (MAX_NESTING + 1), "too_large", "nests"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_cannot_be_read_is_a_dead_letter_with_its_cause(text, message, code, cause):
    readings, problem = read(text, message)
    assert (readings, problem.code) == ([], code)
    assert cause in problem.message


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("", "no source file"),
        ('series = "a', "not valid TOML"),
        ('topic = "m"\nseries = "a"', "did you mean 'topics'"),
        ('topics = ["m"]', "there is no series"),
        ('series = "{a"', "stray {"),
        ('series = "{}"', "a path in series"),
        ('series = "{a..b}"', "no path"),
        ('series = "{a.*}"', r"only a value in \[fields\]"),
        ('series = "a"\nfields.y = "$.v[0]"', "no path"),
        ('series = "a"\nfields.y = "v*"', "one whole name"),
        ('series = "{field}"\nfields.y = "**.v"', "or end in"),
        ('series = "a"\nfields.y = "*"', "put {field} in series"),
        ('series = "{field}"\nfields = { x = "a.*", y = "b.*" }', "keep it in one"),
        ('series = "a"\n[fields]\ny = "v"\nstart = "7d"', "move it above"),
        ('series = "a"\nstart = "newest"', '"latest" or a duration'),
        ('series = "a"\nformat = "jsonl"', "did you mean 'json'"),
        ('series = "a"\npartitioned = "true"', "without quotes"),
        ('series = "a"\nwhere = "name = mem"', "write a table"),
        ('series = "a"\nwhere.name = []', "where.name is"),
    ],
)
def test_a_wrong_source_file_is_refused_with_the_cure(tmp_path, text, cure):
    (file := tmp_path / "source.toml").write_text(text)
    with pytest.raises(InputError, match=f"source.toml: .*{cure}"):
        read_source(file)


def change_event(**row):
    return {"op": "c", "source": {"connector": "postgresql"}, "after": {"id": "2048", "at": 17} | row}


@pytest.mark.parametrize("kw", ["1234", ["1234"]])
@pytest.mark.parametrize("fields", ['y = "kw"', 'y = "at", load = "kw"', 'y = "*", load = "kw"'])
def test_text_that_may_be_a_decimal_in_base64_is_refused_with_the_cure(fields, kw):
    rules = f'series = "{{id}}/{{field}}"\nfields = {{ {fields} }}'
    readings, (code, message) = read(rules, change_event(kw=kw, field="kw"))
    assert (readings, code) == ([], "invalid_value") and "decimal.handling.mode" in message


def test_a_decimal_in_base64_is_refused_with_the_cure():
    _, (_, message) = read('series = "{id}"\nfields.y = "kw"', change_event(kw="MDk="))
    assert "decimal.handling.mode" in message


def test_text_that_may_be_a_decimal_in_base64_can_name_a_series():
    rules = 'series = "{id}"\nwhere = { id = "2048" }\nfields = { t = "at", y = "kw" }'
    assert read(rules, change_event(kw=2.5)) == ([("2048", {"t": 17, "y": 2.5})], None)


@pytest.mark.parametrize(
    ("series", "ids"),
    [
        ("{host}/{disk?}/{field}", ["a/sda/x", "a/x", "a/x", "a/0/x"]),
        ("{field}/{disk?}%", ["x/sda%", "x%", "x%", "x/0%"]),
        ("{disk?}{field}", ["sdax", "x", "x", "0x"]),
    ],
)
def test_an_optional_part_is_left_out_with_its_slash(series, ids):
    rules = Rules(Source.from_dict({"series": series, "fields": {"y": "v.*"}}))
    messages = [
        {"host": "a", "v": {"x": 1}} | more for more in ({"disk": "sda"}, {}, {"disk": ""}, {"disk": 0})
    ]
    assert [rules.readings("t", None, json.dumps(each).encode(), 0).keys for each in messages] == [
        [name.encode()] for name in ids
    ]
    with pytest.raises(InputError, match="could be empty"):
        Source.from_dict({"series": "{host?}/{disk?}"})
