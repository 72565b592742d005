"""A line means the same as a message on a topic and in a file."""

import json

import numpy as np
import pytest

import streamfilter as sf
from streamfilter.engine import Catalog, Engine
from streamfilter.errors import InputError
from streamfilter.model.clock import Clock
from streamfilter.model.document import Columns, Document
from streamfilter.tables import Wanted
from tests.engine.streams import LEVEL, decoded, send
from tests.tables.reading import column, faults, read, saved

STEPS = Document(LEVEL)
SECONDS = Document(LEVEL, clock=Clock("1s", "Europe/Berlin"))


def on_topic(document, *messages):
    return send(Engine(Catalog([document])), [json.dumps(message).encode() for message in messages])


def in_file(folder, document, *messages):
    lines = "".join(json.dumps(message) + "\n" for message in messages)
    return read(saved(folder, lines, "in.jsonl"), Wanted.of([document]), order="file")


def results_of_both(folder, document, *messages):
    table = in_file(folder, document, *messages)
    assert table.problems == {}
    return decoded(on_topic(document, *messages)), decoded(send(Engine(Catalog([document])), table.messages))


NUMBERS = {
    None: [
        "",
        "NA",
        " n/a ",
        "null",
        "None",
        "nil",
        "unavailable",
        "Unknown",
        "#N/A",
        "<NA>",
        "NaT",
        "\\N",
        "-",
        "—",
        ".",
        "?",
        "+nan",
    ],
    -3.0: ["-3", "(3)", "3-", "−3", "-$3", "(3 €)", "-3e0", "-３"],
    1234.5: ["1,234.5", "1.234,5", "1 234,5", "1'234.5", "$1234.50", "1234,5", "1.2345E3"],
    1.234: ["1.234", "$1.234"],
    0.234: ["0,234", ".234"],
    1234567.0: ["1,234,567", "1.234.567", "12,34,567"],
}


@pytest.mark.parametrize(("number", "text"), [(n, text) for n, texts in NUMBERS.items() for text in texts])
def test_a_spelled_number_gives_the_result_of_the_plain_one(tmp_path, number, text):
    expected = decoded(on_topic(STEPS, {"y": number}))
    assert len(expected) == 1
    assert results_of_both(tmp_path, STEPS, {"y": text}) == (expected, expected)


def test_lists_flags_and_variances_may_be_text(tmp_path):
    model = sf.local_level(2, exog=1).with_params({"obs_var": np.eye(2), "level_var": np.eye(2)})
    document = Document(model, columns=Columns(values=["y"], exog=["x"]))
    plain = [{"y": [1.5, None], "x": 1, "obs_var": [1, 2]}, {"y": [-3, None], "x": 0}]
    spelled = [{"y": "[1.5, nan]", "x": "Yes", "obs_var": "[1, 2]"}, {"y": ["(3)", "None"], "x": "false"}]
    expected = decoded(on_topic(document, *plain))
    assert len(expected) == 2
    assert results_of_both(tmp_path, document, *spelled) == (expected, expected)


TIMES = {
    "2026-03-31": [
        *("31 Mar 2026", "March 31st, 2026", "31. März 2026", "31-Mar-26", "31/03/2026", "3/31/26"),
        *("31.03.2026", "2026/03/31", "2026.3.31", "2026年3月31日", "2026W142", "30/03/2026 24:00"),
        *("2026-03-30 24:00:00", "2026/03/30T24:00"),
    ],
    "2026-03-03": ["03/03/2026"],
    "2026-04-01": ["2026-4", "2026M04", "2026 q2", "Q2 2026", "04/2026", "Apr-26"],
    "2026-03-31T14:00": ["2026-03-31 14", "2026-03-31T1400", "2026-03-31/14:00", "2026-03-31 2 PM"],
    "2026-03-31T14:00Z": [
        *("2026-03-31T14Z", "2026/03/31 1400 UTC", "Tue, 31 Mar 2026 14:00:00 GMT", "2026-03-31T15+01"),
        *("1774965600", "1,774,965,600", "+1774965600.0"),
    ],
}


@pytest.mark.parametrize(("iso", "text"), [(iso, text) for iso, texts in TIMES.items() for text in texts])
def test_a_spelled_time_has_the_tick_of_the_plain_one(tmp_path, iso, text):
    (mended,) = column(in_file(tmp_path, SECONDS, {"t": text, "y": 1}), "t")
    ticks, errors = SECONDS.clock.ticks([iso, text, mended])
    assert (len(set(ticks)), errors) == (1, {})
    assert len(decoded(on_topic(SECONDS, {"t": text, "y": 1}))) == 1


@pytest.mark.parametrize(
    "message",
    [
        *({"y": text} for text in ("inf", "1e999", "1_0", "10²", "12%", "yes", "1,2,3", "[1", "#DIV/0!")),
        *({"t": text} for text in ("", "None", "3 March", "30/02/2026", "1 Mar 2026 10:00 CST", "24:00")),
        *({"y": text} for text in ("10⁴", "5₂", "①")),
        {"t": "Mar-03 14:22:01"},
    ],
    ids=str,
)
def test_both_refuse_the_same(tmp_path, message):
    message = {"t": "2026-03-31", "y": 1} | message
    assert faults(in_file(tmp_path, SECONDS, message)) == {1: "invalid_value"}
    assert [rejection.code for rejection in on_topic(SECONDS, message).rejections] == ["invalid_value"]


@pytest.mark.parametrize(
    ("field", "text", "cause"),
    [
        ("y", "1,234", "thousands mark"),
        ("t", "01/02/2026", "day or the month first"),
        ("t", "01.02.2026", "day or the month first"),
        ("t", "31-03-26", "day or the month first"),
    ],
)
def test_a_message_that_reads_two_ways_is_refused_whatever_comes_with_it(field, text, cause):
    evidence = {"t": "31/01/2026", "y": "1,5"}
    (rejection,) = on_topic(SECONDS, evidence, evidence | {"t": "2026-02-01", field: text}).rejections
    assert cause in rejection.message
    assert "--" not in rejection.message


def test_a_guess_about_a_file_of_messages_settles_only_what_is_ambiguous(tmp_path):
    cells = [("30/03/2026", "1,5"), ("31/03/2026", "2,5"), ("01/04/2026", "1,234"), ("04/13/2026", "3.5")]
    table = in_file(tmp_path, SECONDS, *({"t": t, "y": y} for t, y in cells))
    assert column(table, "t") == ["2026-03-30", "2026-03-31", "2026-04-01", "2026-04-13"]
    assert column(table, "y") == [1.5, 2.5, 1.234, 3.5]


def test_a_results_time_does_not_depend_on_the_others_in_its_batch():
    results = decoded(on_topic(SECONDS, {"t": "1", "y": 1}, {"t": "1 Jan 1970 02:00", "y": 1}))
    assert [result["t"] for result in results] == ["1", "1970-01-01T02:00:00"]


def test_an_option_is_no_guess(tmp_path):
    path = saved(tmp_path, '{"y": "3.5"}\n{"t": "04/13/2026", "y": 1}\n', "in.jsonl")
    assert sorted(faults(read(path, Wanted(), decimal=",", date_format="dmy"))) == [1, 2]


def test_dates_need_an_order_only_if_it_changes_one(tmp_path):
    years = "t,y\n01/01/2025,1\n01/01/2026,2\n"
    assert column(read(saved(tmp_path, years), Wanted()), "t") == ["2025-01-01", "2026-01-01"]
    with pytest.raises(InputError, match="--date-format"):
        read(saved(tmp_path, years + "01/02/2026,3\n"), Wanted())
