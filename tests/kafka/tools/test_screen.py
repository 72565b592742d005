"""The table that `tail` shows to people."""

import json
import unicodedata
from types import SimpleNamespace

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamfilter.errors import InputError
from streamfilter.kafka.tools.printers import TablePrinter
from streamfilter.kafka.tools.screen import StreamedTable, alert_row, dead_letter_row, result_row
from tests.support.terminal import on_terminal

RESULT = {
    "series": "pump",
    "t": "2026-03-31",
    "model": "trend",
    "version": "0123456789ab",
    "status": "ok",
    "gap": 0,
    "revision": 0,
    "state": [1.0, 2.0],
    "estimate": [101.23456789],
    "expected": [None],
    "loglik": -1.5,
    "p_value": 0.012345,
    "forecast": [[102.5], [103.5]],
    "forecast_lower": [[99.5], [98.5]],
    "forecast_upper": [[105.5], [108.5]],
    "value": [1234567890.4],
}
HOSTILE = "a\x1b]0;title\x07\x9b2J\r\nb\u202e"


def shown(rows, width, heading=""):
    return list(StreamedTable(lambda: width, heading).lines(rows))


def by_heading(result, width):
    headings, row = shown([result_row("pump", result)], width)
    return dict(zip(headings.split(), row.split(), strict=True))


def test_a_wide_terminal_has_the_main_fields_and_a_narrow_one_the_reading():
    assert list(by_heading(RESULT, 140).items()) == [
        ("SERIES", "pump"),
        ("T", "2026-03-31"),
        ("STATUS", "ok"),
        ("VALUE", "1234567890"),
        ("EXPECTED", "-"),
        ("ESTIMATE", "101.235"),
        ("P_VALUE", "0.012"),
        ("FORECAST", "102.5"),
        ("FORECAST_LOWER", "99.5"),
        ("FORECAST_UPPER", "105.5"),
    ]
    assert list(by_heading(RESULT, 40)) == ["SERIES", "T", "VALUE", "ESTIMATE"]


def test_chosen_fields_are_all_shown_and_the_key_names_the_series():
    chosen = {"loglik": -2.5, "t": 1774915200.25, "forecast_1": 3.0, "forecast_2": 4.0}
    assert list(by_heading(chosen, 80).values()) == ["pump", "-2.5", "2026-03-31T00:00:00.250Z", "3", "4"]


def test_the_headings_return_only_when_the_columns_move():
    table = StreamedTable(lambda: 120)
    names = ["pump", "fan", "a-far-longer-name", "fan"]
    batches = [list(table.lines([result_row(name, RESULT | {"series": name})])) for name in names]
    assert [sum(line.startswith("SERIES") for line in lines) for lines in batches] == [1, 0, 1, 0]


@pytest.mark.parametrize("width", [30, 80, 200])
def test_a_dead_letter_keeps_its_whole_reason(width):
    reason = "the message has no value column ('kwh'): check the spelling, and send null for a missing value"
    letter = {"exception": "invalid_value", "message": reason, "timestamp": 0, "value": {"kWh": 1}}
    words = " ".join(" ".join(shown([dead_letter_row("pump", letter)], width, "REASON")).split())
    assert f'invalid_value {reason}. Value: {{"kWh": 1}}' in words


def test_a_record_that_nests_too_deep_is_shown_as_text():
    line = b'{"value":' + b"[" * 100_000 + b"]" * 100_000 + b"}\n"
    assert b'{"value":[[[' in TablePrinter(True, False).text([SimpleNamespace(key=b"pump")], [line])


ANYTHING = st.recursive(
    st.none() | st.floats() | st.integers() | st.text() | st.sampled_from([HOSTILE, "温度計" * 30]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=4,
)


@given(st.text() | st.just(HOSTILE), st.sampled_from([*RESULT, HOSTILE]), ANYTHING, st.integers(10, 150))
def test_any_record_fits_the_width_and_has_no_control_code(key, field, anything, width):
    letter = {"exception": key, "message": key, "timestamp": 2**62, "value": anything}
    for rows in (
        [
            result_row(key, RESULT | {field: anything}),
            result_row(key, {key: anything}),
            result_row(key, anything),
        ],
        [alert_row(key, {"kind": anything, field: anything}), alert_row(key, anything)],
        [dead_letter_row(key, letter)],
    ):
        for line in shown(rows, width, "REASON"):
            assert line.isprintable()
            spacing = [each for each in line if unicodedata.category(each) not in ("Mn", "Me")]
            assert sum(1 + (unicodedata.east_asian_width(each) in "WF") for each in spacing) <= width


@pytest.mark.kafka
def test_a_terminal_gets_a_table_and_a_pipe_json_unless_told_otherwise(pipeline):
    result = RESULT | {"series": HOSTILE}
    pipeline.publish(partitions=1).produce([(HOSTILE, msgpack.packb(result))], topic=pipeline.app.results)
    tail = ["tail", "-b", pipeline.connection.bootstrap_server, "--app", pipeline.app.name, "--no-follow"]

    code, table = on_terminal(*tail, width=60)
    headings, row = table.splitlines()
    assert (code, headings.split()[:2]) == (0, ["SERIES", "T"])
    assert (row.isprintable(), len(row) <= 60) == (True, True)

    line = on_terminal(*tail, "--json")[1].removesuffix("\n")
    assert (json.loads(line), line.isprintable()) == (result, True)

    piped = json.dumps(result, ensure_ascii=False, separators=(",", ":")).encode() + b"\n"
    assert pipeline.command("tail", "--no-follow").stdout_bytes == piped
    assert pipeline.command("tail", "--no-follow", "--table").stdout.startswith("SERIES")


@pytest.mark.kafka
def test_alerts_are_shown_once_there_is_a_topic_for_them(pipeline):
    with pytest.raises(InputError, match="once a model has alerts"):
        pipeline.publish().command("tail", "--alerts", "--no-follow")
    alert = {"series": "disk", "kind": "limit", "state": "firing", "t": 7, "limit": 90.0, "crosses_at": None}
    pipeline.judge.create(pipeline.app.alerts, 1)
    empty = pipeline.command("tail", "--alerts", "--no-follow", "--table")
    assert (empty.stdout, empty.stderr) == ("", f"no records to show in {pipeline.app.alerts}\n")
    pipeline.produce([("disk", json.dumps(alert))], topic=pipeline.app.alerts)
    assert json.loads(pipeline.command("tail", "--alerts", "--no-follow").stdout) == alert
    table = pipeline.command("tail", "--alerts", "--no-follow", "--table").stdout
    assert table.splitlines()[1].split() == ["disk", "7", "limit", "firing", "limit", "90"]
