"""Columns that are already decoded give the same bytes as the messages that they stand for."""

import json

import msgspec
import numpy as np
import pytest

import streamfilter as sf
from streamfilter.engine import Catalog, Engine, Options
from streamfilter.engine.columns import Coded, Columns
from streamfilter.engine.encode.template import CELLS, FLOAT, HOLE, fill, template_of
from streamfilter.engine.packed import Packed
from streamfilter.model.clock import Clock
from streamfilter.model.document import Document

LEVEL = sf.local_level().with_params({"obs_var": 1.0, "level_var": 1.0})
IDS = [b"a", 'q"\\\n\x01\x7fé'.encode(), b"x" * 70, b"y" * 300, b"other", b"z" * 2000, b"\xff", b"", None]


@pytest.mark.parametrize("encoding", ["msgpack", "json", "avro"])
def test_columns_give_what_their_messages_give(encoding):
    random = np.random.default_rng(0)
    times = [*(f"2026-01-{day:02}T00:00:00Z" for day in range(1, 20)), None, "never", 10**30, "3 Feb 2026"]
    codes = np.sort(random.integers(len(times), size=300))
    keys = [IDS[i] for i in random.integers(len(IDS), size=300)]
    y = random.choice([1.5, -2.25, np.nan, np.inf], 300, p=[0.4, 0.4, 0.1, 0.1])
    stamps = random.choice([-1, 1_769_000_000_000], 300)
    rows = [{"t": times[code], "y": value} for code, value in zip(codes, y.tolist(), strict=True)]
    catalog = Catalog(
        [Document(LEVEL, clock=Clock("1d")), Document(LEVEL, clock=Clock("1h"), series="other", name="other")]
    )
    plain, quick = (Engine(catalog, Options(encoding=encoding)) for _ in range(2))
    expected = plain.process(keys, rows, stamps)
    results = quick.filter(Packed.of(keys), Columns({"t": Coded(times, codes), "y": y}, 300), stamps)
    assert results.encode(encoding) == expected
    assert quick.changes() == plain.changes()
    assert len(set(expected.keys)) == 5
    assert results.packed(encoding, ending=b"\n").joined().tobytes() == b"\n".join([*expected.values, b""])
    if encoding != "avro":
        decode = json.loads if encoding == "json" else msgspec.msgpack.decode
        assert [decode(value)["series"].encode() for value in expected.values] == expected.keys


def test_numbers_are_spelled_as_msgspec_spells_them():
    random = np.random.default_rng(1)
    usual = random.normal(size=20_000) * 10.0 ** random.integers(-9, 22, 20_000)
    numbers = np.concatenate([random.integers(-(2**63), 2**63, 20_000).view(float), usual])
    expected = [msgspec.json.encode(number).replace(b"null", b"") for number in numbers.tolist()]
    assert fill(template_of(HOLE, [FLOAT], CELLS), [], numbers[:, None]).tolist() == expected


def test_offsets_are_checked():
    assert Packed.between(b"abcd", np.array([1, 1, 4], np.int32)).tolist() == [b"", b"bcd"]
    for offsets in ([0, 5], [2, 1], [-1, 2]):
        with pytest.raises(ValueError, match="offsets"):
            Packed.between(b"abcd", np.array(offsets))
