"""Stored states: their format, their expiry, and what a damaged one can and cannot do."""

import base64
import json
import struct
import tracemalloc
from pathlib import Path

import msgpack
import numpy as np
import pytest

import streamfilter as sf
from streamfilter.engine import Catalog, Engine, Options, describe_state
from streamfilter.errors import FormatTooNewError, InputError
from streamfilter.model.clock.clock import Clock
from streamfilter.model.document import Document
from tests.engine.streams import (
    LEVEL,
    SEASONAL,
    TREND,
    decoded,
    engine_for,
    readings,
    restarted,
    results,
    send,
    walk,
)

# Written by release 0.1.0, and never to be written again: every later release must open these.
SAMPLES = json.loads((Path(__file__).parent / "samples" / "state_records_1.json").read_text())
Y = walk(12)


def record_after(count, model=TREND, **settings):
    engine = engine_for(model, **settings)
    results(engine, readings(Y[:count]), timestamps=[1000] * count)
    return engine.changes()[1][0]


@pytest.mark.parametrize("name", SAMPLES)
def test_the_records_of_format_1_still_open(name):
    sample = SAMPLES[name]
    document = Document.from_dict(sample["document"])
    engine = Engine(Catalog([document]))
    engine.restore([b"a"], [base64.b64decode(sample["record"])])
    y = np.log(sample["y"]) if document.transform else sample["y"]
    last = results(engine, sample["remaining"])[-1]
    np.testing.assert_allclose(last["state"], sf.filter(document.model, y).state.mean, rtol=1e-9)


def test_a_record_is_laid_out_as_documented():
    record, state = record_after(12), sf.filter(TREND, Y).state
    assert record[:3] == b"SF\x01"
    size, _layout, transform, period = msgpack.unpackb(record[4 : 4 + record[3]])
    assert (size, transform, period) == (2, None, None)
    assert struct.unpack("<4q10d", record[4 + record[3] :]) == (
        11,
        12,
        1000,
        0,
        0,
        0,
        0,
        0,
        *state.mean,
        *state.cov.flat,
    )


def test_a_record_describes_itself():
    state = sf.filter(TREND, Y).state
    settled, warming = describe_state(record_after(12, lateness=3)), describe_state(record_after(1))
    assert (settled["state"], settled["state_cov"]) == (state.mean.tolist(), state.cov.tolist())
    assert (settled["t"], settled["readings_kept"], settled["last_timestamp_ms"]) == (11, 3, 1000)
    assert (warming["warming"], warming["state_var"]) == (True, [1.0, None])
    engine = engine_for(clock=Clock("1mo"))
    results(engine, [{"t": "2026-03-01", "y": 1}])
    dated = describe_state(engine.changes()[1][0], engine.catalog.match("a"))
    assert (dated["t"], dated["state_names"]) == ("2026-03-01", ["level", "slope"])


def test_each_changed_series_is_handed_out_once():
    engine = engine_for()
    engine.process([b"a", b"b", b"a"], [{"y": 1}] * 3)
    assert engine.changes()[0] == [b"a", b"b"]
    engine.process([b"b"], [{"y": 1}])
    assert engine.changes()[0] == [b"b"]
    assert engine.changes() == ([], [])


def test_the_last_record_of_a_key_wins_and_no_model_is_needed():
    engine = Engine(Catalog())
    early, late, other = record_after(1), record_after(5), record_after(7, SEASONAL, lateness=2)
    engine.restore([b"a", b"b", b"c", b"a", b"b", b"d"], [other, early, None, late, None, late])
    engine.restore([b"c", b"d", b"e"], [early, None, None])
    assert (len(engine), engine.changes()) == (2, ([], []))
    engine.catalog.put(Document(TREND))
    rows = decoded(engine.process([b"a", b"b", b"c", b"d"], [{"y": 1}] * 4))
    assert [row["t"] for row in rows] == [5, 0, 1, 0]


@pytest.mark.parametrize("lateness", [0, 2])
def test_idle_series_expire_with_a_tombstone(lateness):
    engine, store = engine_for(lateness=lateness), {}
    engine.process(
        [b"idle", b"busy", b"busy", b"idle"], [{"y": 1}] * 3 + [{"y": "high"}], [100, 900, 100, 900]
    )
    engine.process([b"unstamped"], [{"y": 1}])
    engine = restarted(engine, store)
    assert (engine.expire(100), engine.expire(500), engine.expire(500), len(engine)) == (0, 1, 0, 2)
    assert engine.changes() == ([b"idle"], [None])
    assert results(engine, [{"y": 1}], b"idle")[0]["t"] == 0


def test_a_reset_series_starts_again():
    engine = engine_for(lateness=2)
    first = send(engine, readings(Y)).values
    assert (engine.reset(b"a"), engine.reset(b"a"), engine.reset(b"b")) == (True, False, False)
    assert engine.changes() == ([b"a"], [None])
    assert send(engine, readings(Y)).values == first


def test_series_that_come_and_go_take_bounded_memory_and_disturb_no_other():
    engine, store, sizes = engine_for(LEVEL, series="s*"), {}, []
    engine.catalog.put(Document(TREND, series="steady", lateness=2))
    y = walk(40)
    tracemalloc.start()
    for t, message in enumerate(readings(y)):
        passing = [b"%s%d-%d" % (prefix, t, i) for prefix in (b"s", b"junk") for i in range(500)]
        outcome = engine.process([*passing, b"steady"], [message] * 1001, [t] * 1001)
        engine.expire(t)
        for key, record in zip(*engine.changes(), strict=True):
            store[key] = record
            if record is None:
                del store[key]
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert len(engine) == len(store) == 501
    assert max(sizes[20:]) < 1.2 * max(sizes[:20])
    assert decoded(outcome)[-1]["state"] == sf.filter(TREND, y).state.mean.tolist()
    assert len(results(engine, [{"t": 38, "y": 1}], b"steady")) == 2


def test_many_series_keep_their_own_states_as_the_table_grows_and_is_restored():
    keys, y = [b"%d" % i for i in range(70_000)], np.arange(70_000.0)
    engine = engine_for()
    for start in range(0, 70_000, 7000):
        engine.step(keys[start : start + 7000], y[start : start + 7000])
    rows = restarted(engine, {}).step(keys[::-1], 3 * y[::-1])
    np.testing.assert_allclose(rows["state"][::-1], np.column_stack([3 * y, 2 * y]), atol=1e-9)
    for _ in range(4):
        engine.step(keys[100:], y[100:])
    stragglers = engine.step(keys[:100], 3 * y[:100])
    np.testing.assert_array_equal(stragglers["state"], rows["state"][::-1][:100])


def test_a_newer_format_asks_for_an_upgrade():
    with pytest.raises(FormatTooNewError, match="upgrade"):
        Engine(Catalog()).restore([b"a"], [b"SF\x03" + record_after(3)[3:]])


def test_a_foreign_or_cut_record_is_refused_and_spoils_nothing():
    engine, record = engine_for(), record_after(1)
    engine.restore([b"a"], [record])
    for wrong in [b'{"state": [1, 2]}', record + b"\x00", *(record[:size] for size in range(len(record)))]:
        with pytest.raises(InputError, match="damaged"):
            engine.restore([b"a"], [wrong])
    assert results(engine, [{"y": 1}])[0]["t"] == 1


@pytest.mark.parametrize(("count", "lateness"), [(1, 0), (9, 0), (2, 3), (9, 3)])
def test_a_fuzzed_record_is_refused_or_is_safe_to_step(count, lateness):
    rng, record = np.random.default_rng(count), record_after(count, lateness=lateness)
    engine, refused = engine_for(options=Options(encoding="json"), lateness=lateness), 0
    for _ in range(500):
        damaged = bytearray(record)
        for at in rng.integers(len(record), size=rng.integers(1, 4)):
            damaged[at] = rng.choice([0, 0x7F, 0xFF, rng.integers(256)])
        try:
            engine.restore([b"a"], [bytes(damaged)])
        except InputError:
            refused += 1
            continue
        json.dumps(describe_state(bytes(damaged)), allow_nan=False)
        outcome = send(engine, [{"t": count - 2, "y": 1}, {"y": 1}])
        assert len(set(outcome.sources)) + len(outcome.rejections) == 2
        assert len(decoded(outcome)) == len(outcome.sources)
    assert 50 < refused < 450


def test_a_covariance_near_the_largest_float_is_described_without_hanging():
    record = record_after(9)[:-32] + np.array([1e308, 1.7e308, 1.7e308, 1e308]).tobytes()
    assert describe_state(record)["state_var"] == [1e308, 1e308]
