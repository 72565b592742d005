"""What a message may look like, and the dead letter for each way of being wrong."""

import json
import math
from datetime import UTC, datetime

import msgpack
import numpy as np
import pytest

import streamfilter as sf
from streamfilter.engine import CODES, Catalog, Engine, Options
from streamfilter.errors import InputError
from streamfilter.limits import MAX_KEY_BYTES, MAX_MESSAGE_BYTES, MAX_NESTING
from streamfilter.model.clock.clock import Clock
from streamfilter.model.document import Columns, Document
from tests.engine.streams import (
    LEVEL,
    TREND,
    codes,
    decoded,
    engine_for,
    packed,
    readings,
    results,
    send,
    walk,
)

PAIR = sf.local_level(2, exog=1).with_params({"obs_var": np.eye(2), "level_var": np.eye(2)})


def nested(depth):
    return json.loads("[" * depth + "]" * depth)


BAD_VALUES = [
    (None, "malformed"),
    (b"", "malformed"),
    (b"t=9 y=1", "malformed"),
    (b'{"t": 9, "y": 1', "malformed"),
    (b'{"t": 9, "y": 1} 2', "malformed"),
    (b'{"t": 9, "y": "\xff"}', "malformed"),
    (b"[9, 1.5]", "malformed"),
    (msgpack.packb([9, 1.5]), "malformed"),
    (msgpack.packb({"t": 9, "y": 1.5})[:-1], "malformed"),
    (msgpack.packb({"t": 9, "y": 1.5}) + b"\x00", "malformed"),
    (b"\xdf\xff\xff\xff\xff", "malformed"),
    (b"\x81\xa1y\xdd\xff\xff\xff\xff", "malformed"),
    ({"t": 9, "Y": 1.5}, "invalid_value"),
    ({"t": 9, "y": "high"}, "invalid_value"),
    ({"t": 9, "y": "1_0"}, "invalid_value"),
    ({"t": 9, "y": "inf"}, "invalid_value"),
    ({"t": 9, "y": True}, "invalid_value"),
    ({"t": 9, "y": math.inf}, "invalid_value"),
    ({"t": 9, "y": [1, 2]}, "invalid_value"),
    ({"t": 9, "y": {"value": 1}}, "invalid_value"),
    ({"t": 9, "y": b"1"}, "invalid_value"),
    (b'{"t": 9, "y": -Infinity}', "invalid_value"),
    (b'{"t": 9, "y": 1e999}', "invalid_value"),
    (b'{"t": 9, "y": 1' + b"0" * 400 + b"}", "invalid_value"),
    ({"t": 9.5, "y": 1}, "invalid_value"),
    ({"t": True, "y": 1}, "invalid_value"),
    ({"t": [9], "y": 1}, "invalid_value"),
    ({"t": 2**63, "y": 1}, "invalid_value"),
    ({"t": "2026-03-01", "y": 1}, "invalid_value"),
    ({"t": 9, "y": 1, "obs_var": -1}, "invalid_value"),
    ({"t": 9, "y": 1, "obs_var": [1, 2]}, "invalid_value"),
    ({"t": 9, "y": 1, "obs_var": [[-1]]}, "invalid_value"),
    ({"t": 9, "y": 1, "design": [1, 0, 0]}, "invalid_value"),
    ({"t": 9, "y": 1, "design": [1, None]}, "invalid_value"),
    ({"t": 9, "y": 1, "note": "x" * MAX_MESSAGE_BYTES}, "too_large"),
    ({"t": 9, "y": 1, "note": nested(MAX_NESTING)}, "too_large"),
    (b'{"y": ' + b"[" * 100_000, "too_large"),
    (b"\x81\xa1y" + b"\x91" * 100_000, "too_large"),
    ({"t": 2, "y": 1}, "late"),
    ({"t": 10**12, "y": 1}, "gap_too_large"),
    ({"t": 9, "y": 1e200}, "numerical"),
    ({"t": 9, "y": 1, "design": [1e200, 0]}, "numerical"),
]


@pytest.mark.parametrize("lateness", [0, 2])
@pytest.mark.parametrize(("value", "code"), BAD_VALUES, ids=range(len(BAD_VALUES)))
def test_a_bad_message_is_a_dead_letter_and_changes_no_state(value, code, lateness):
    good = readings(walk(6))
    engine = engine_for(lateness=lateness)
    before = send(engine, good[:5]).values
    engine.changes()
    (rejection,) = send(engine, [value]).rejections
    assert rejection[:2] == (0, code)
    assert 0 < len(rejection.message.encode()) < 400
    assert engine.changes() == ([], [])
    after = send(engine, [value, good[5], value])
    assert [rejection.index for rejection in after.rejections] == [0, 2]
    assert before + after.values == send(engine_for(lateness=lateness), good).values


@pytest.mark.parametrize("period", [None, "1h"])
@pytest.mark.parametrize("time", [b"\\ud800", b"2026-03-01\\udc0014:00", b"2026/03/01\\udc0014:00"])
def test_half_a_surrogate_pair_in_a_time_stops_no_batch(period, time):
    engine = engine_for(clock=Clock(period))
    outcome = send(engine, [b'{"t": "%b", "y": 1}' % time, {"t": 1_790_000_000, "y": 1}])
    assert (codes(outcome), outcome.sources) == (["invalid_value"], [1])


@pytest.mark.parametrize("field", ["t", "y", "obs_var", "series"])
def test_a_dead_letter_quotes_a_msgpack_extension_without_its_address(field):
    odd = msgpack.ExtType(1, b"a")
    for value in (odd, [odd, odd]):
        (rejection,) = send(engine_for(), [{"series": "a", "y": 1, field: value}], None).rejections
        assert "Ext object>" in rejection.message
        assert "0x" not in rejection.message


def test_a_repeated_period_is_a_duplicate_whatever_it_holds():
    assert (
        codes(send(engine_for(), [{"t": 1, "y": 1}, {"t": 1, "y": 1}, {"t": 1, "y": 2}])) == ["duplicate"] * 2
    )


@pytest.mark.parametrize(
    ("key", "value", "code"),
    [
        (b"other", {"y": 1}, "no_model"),
        (b"a\xff", {"y": 1}, "invalid_value"),
        (b"a" * (MAX_KEY_BYTES + 1), {"y": 1}, "too_large"),
        (None, {"y": 1}, "invalid_value"),
        (None, {"series": ["a"], "y": 1}, "invalid_value"),
        (None, b'{"series": "a\\ud800", "y": NaN}', "invalid_value"),
        (None, b"{", "malformed"),
        (b"a", {"y": "high"}, "invalid_value"),
        (b"a", {"y": 1e200}, "numerical"),
    ],
    ids=range(9),
)
def test_a_rejected_first_message_makes_no_series(key, value, code):
    engine = engine_for(series="a*")
    assert codes(send(engine, [value], key)) == [code]
    assert (len(engine), engine.changes()) == (0, ([], []))


@pytest.mark.parametrize(
    "extra",
    [
        {"y": 1},
        {"y": [1]},
        {"y": [1, -1]},
        {"x1": None},
        {"x1": "warm"},
        {"obs_var": [[1, 2], [2, 1]]},
        {"obs_var": [[1, 0.5], [0, 1]]},
        {"future": [1, 2]},
        {"future": {"x1": ["warm"]}},
    ],
)
def test_vectors_regressors_and_logs_are_checked(extra):
    good = {"y": [1, 2], "x1": 3}
    outcome = send(engine_for(PAIR, transform="log"), [good, good | extra, good])
    assert [rejection[:2] for rejection in outcome.rejections] == [(1, "invalid_value")]


def test_a_period_with_nothing_observed_needs_no_regressors():
    assert results(engine_for(PAIR), [{"y": None}])[0]["status"] == "missing"


def test_an_explosive_model_fails_for_its_own_series_only():
    explosive = sf.Model(design=[[1]], transition=[[10]], state_cov=[[1]], obs_cov=[[1]])
    messages = packed(
        [{"t": 0, "y": 1}, {"t": 0, "y": 1}, {"t": 5000, "y": 1}, {"t": 1, "y": 1}, {"t": 1, "y": 1}]
    )
    outcome = engine_for(explosive).process([b"a", b"b", b"a", b"b", b"a"], messages)
    assert [rejection[:2] for rejection in outcome.rejections] == [(2, "numerical")]
    assert decoded(outcome)[2]["state"] == decoded(outcome)[3]["state"]


@pytest.mark.parametrize(
    "value",
    [
        b'{"t":3,"y":2.0}',
        b' {"y": 2, "t": 3, "other": {"y": [1, {}]}}\n',
        b'\xef\xbb\xbf{"t": 3, "y": 2, "other": NaN}',
        msgpack.packb({"t": 3, "y": 2.0}, use_single_float=True),
        msgpack.packb({"t": 3, "y": 2, 7: b"\xff"}),
        msgpack.packb({"t": 3, "y": " 2e0 "}),
        msgpack.packb({"t": 3, "y": [2], "obs_var": None, "note": nested(MAX_NESTING - 1)}),
        json.dumps({"t": 3, "y": 2, "wide": [[1]] * 200}).encode(),
        {"t": np.int64(3), "y": np.float32(2)},
    ],
    ids=range(9),
)
def test_spellings_of_one_reading_give_one_result(value):
    plain = msgpack.packb({"t": 3, "y": 2.0})
    outcome = engine_for().process([b"a", b"b", b"c"], [plain, value, plain])
    assert outcome.rejections == []
    assert decoded(outcome)[1] == decoded(outcome)[0] | {"series": "b"}


@pytest.mark.parametrize("value", [b'{"y": null}', b'{"y": NaN}', {"y": math.nan}, {"y": ""}, {"y": "NA"}])
def test_null_and_nan_are_missing(value):
    assert results(engine_for(), [value])[0]["status"] == "missing"


def test_separate_value_columns_are_missing_one_by_one():
    named = engine_for(PAIR, columns=Columns(values=("north", "south"), exog=("x1",)))
    by_name = results(named, [{"north": 1, "x1": 0}, {"south": "2", "north": None, "x1": 0}])
    by_list = results(engine_for(PAIR), [{"y": [1, None], "x1": 0}, {"y": [None, 2], "x1": 0}])
    assert [row["estimate"] for row in by_name] == [row["estimate"] for row in by_list] == [[1, None], [1, 2]]


def test_columns_may_be_paths_into_a_nested_message():
    columns = Columns(time="meta.step", values=("readings.0.kw",), series="meta.device")
    messages = [
        b'{"meta": {"device": 17, "step": "4"}, "readings": [{"kw": "1.5"}]}',
        {"meta.device": "17", "meta.step": 5, "readings.0.kw": None},
        {"meta": {"device": "17", "step": 6}, "readings": []},
    ]
    outcome = send(engine_for(LEVEL, columns=columns), messages, key=None)
    seen = [(row["series"], row["t"], row["state"]) for row in decoded(outcome)]
    assert (seen, codes(outcome)) == ([("17", "4", [1.5]), ("17", 5, [1.5])], ["invalid_value"])


@pytest.mark.parametrize("name", ["température °C", 'size "a"\\', "obs_var", "field1"])
def test_a_column_may_have_any_name(name):
    messages = [{name: -2}, json.dumps({name: -2}).encode()]
    assert [
        row["state"] for row in results(engine_for(LEVEL, columns=Columns(values=(name,))), messages)
    ] == [[-2]] * 2


def test_the_key_names_the_series_then_the_column_then_the_default():
    engine = Engine(Catalog([Document(LEVEL)]), Options(), default_series="model")
    rows = [{"series": "column", "y": 1}] * 3 + [{"y": 1}]
    assert engine.process([b"key", None, b"", None], rows).keys == [b"key", b"column", b"column", b"model"]


@pytest.mark.parametrize("encoding", ["json", "msgpack"])
def test_any_text_survives_as_a_series_id(encoding):
    ids = ['say "hi", \\', "é∑\n\x00]", "x" * 31, "x" * 32, "x" * 256, "x" * MAX_KEY_BYTES]
    engine = engine_for(options=Options(encoding=encoding), name='"\\,é')
    rows = decoded(engine.process([text.encode() for text in ids], [{"y": 1}] * len(ids)))
    assert [(row["series"], row["model"]) for row in rows] == [(text, '"\\,é') for text in ids]


def test_steps_of_every_size_come_back_as_given():
    times = [-(2**40), -40_000, -200, -33, -1, 0, 1.0, "2", 127, 128, 256, 70_000, 2**40]
    rows = results(engine_for(LEVEL, max_gap=2**50), [{"t": t, "y": 1} for t in times])
    assert [repr(row["t"]) for row in rows] == list(map(repr, times))


def test_a_message_without_a_time_is_the_next_step():
    rows = results(engine_for(), [{"y": 1}, {"y": 1}, {"t": 7, "y": 1}, {"t": None, "y": 1}])
    assert [(row["t"], row["gap"]) for row in rows] == [(0, 0), (1, 0), (7, 5), (8, 0)]


def test_under_a_period_times_of_any_spelling_share_one_grid():
    stamps = [datetime(2026, 3, day, 0, 0, 0, micro, UTC) for day, micro in ((3, 0), (4, 5))]
    times = ["2026-03-01", "2026-03-02T00:20:00Z", *stamps, stamps[0].timestamp() + 3 * 86400]
    engine = engine_for(clock=Clock("1d"))
    rows = results(engine, [{"t": t, "y": 1} for t in times])
    assert [(row["t"], row["gap"]) for row in rows] == list(zip(times, [0, 0, 0, 0, 1], strict=True))
    assert codes(send(engine, [{"y": 1}])) == ["invalid_value"]
    (stamped,) = results(
        engine, [{"y": 1}], timestamps=[int(datetime(2026, 3, 9, tzinfo=UTC).timestamp()) * 1000]
    )
    assert (stamped["t"], stamped["gap"]) == ("2026-03-09", 2)


@pytest.mark.parametrize("lateness", [0, 3])
def test_the_repeated_hour_is_no_duplicate(lateness):
    engine = engine_for(clock=Clock("30min", timezone="Europe/Berlin"), lateness=lateness)
    times = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    rows = results(engine, [{"t": f"2026-10-25T{time}:00", "y": 1} for time in times])
    assert [(row["gap"], row["revision"]) for row in rows] == [(0, 0)] * 6


def test_a_result_too_large_for_a_record_is_a_dead_letter():
    wide = sf.Model(design=np.ones((40, 1)), transition=[[1]], state_cov=[[1]], obs_cov=np.eye(40))
    assert codes(send(engine_for(wide, Options(horizon=1000)), [{"y": [1] * 40}])) == ["too_large"]


@pytest.mark.parametrize(
    "wrong",
    [{"horizon": -1}, {"horizon": 1001}, {"method": "chandrasekhar"}, {"encoding": "xml"}, {"level": 95}],
)
def test_wrong_options_are_refused(wrong):
    with pytest.raises(InputError):
        Options(**wrong)


def mutated(rng, data):
    data = bytearray(data)
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(data) + 1)
        data[at : at + rng.integers(3)] = rng.bytes(2)[: rng.integers(3)]
    return bytes(data)


def junk(rng, depth=0):
    scalars = [
        None,
        True,
        0,
        -1,
        7,
        2**63,
        0.5,
        1e308,
        -1e-320,
        1e149,
        math.nan,
        "",
        "7",
        "٣",
        "2026-03-01",
        "1e999",
    ]
    if depth > 1 or rng.random() < 0.6:
        return scalars[rng.integers(len(scalars))]
    items = [junk(rng, depth + 1) for _ in range(rng.integers(4))]
    return items if rng.random() < 0.8 else dict(zip(("x1", "v", "0"), items, strict=False))


@pytest.mark.parametrize("encoding", ["json", "msgpack"])
@pytest.mark.parametrize(
    "document",
    [
        Document(TREND, outlier_threshold=0.01),
        Document(PAIR, lateness=3, transform="log"),
        Document(LEVEL, clock=Clock("1h", "Europe/Berlin"), columns=Columns(values=("y.0",)), lateness=2),
        Document(sf.linear_trend(continuous=True).with_params([1.0, 1.0, 1.0])),
    ],
    ids=["trend", "pair", "hourly", "continuous"],
)
def test_fuzzed_messages_each_end_as_results_or_a_dead_letter(document, encoding):
    rng = np.random.default_rng(len(encoding))
    engine, values = Engine(Catalog([document]), Options(encoding=encoding)), []
    for t in range(1200):
        message = {
            "t": 1_700_000_000 + 900 * t,
            "series": "abc"[t % 3],
            "y": [1.5] * document.model.obs_dim,
            "x1": 2,
        }
        for name in rng.choice(["t", "series", "y", "x1", "design", "obs_var", "future"], rng.integers(3)):
            message[str(name)] = junk(rng)
        value = msgpack.packb(message) if t % 2 else json.dumps(message).encode()
        values.append(mutated(rng, value) if rng.random() < 0.4 else value)
    outcome = engine.process([None] * len(values), values, range(len(values)))
    assert sorted([*set(outcome.sources), *(rejection.index for rejection in outcome.rejections)]) == list(
        range(1200)
    )
    assert all(code in CODES and message.encode() for _, code, message in outcome.rejections)
    assert len(decoded(outcome)) > 50
    Engine(Catalog()).restore(*engine.changes())
