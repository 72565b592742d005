"""Tables keep their rows as they grow, whichever memory they are in."""

import errno
import itertools
import mmap
import sys

import numpy as np
import pytest

from streamfilter.engine.packed import Packed
from streamfilter.engine.pages import enlarged
from tests.engine.streams import engine_for


@pytest.mark.parametrize("platform", [sys.platform, "darwin"])
def test_rows_are_kept_and_new_ones_are_zeros(platform, monkeypatch):
    monkeypatch.setattr(sys, "platform", platform)
    table, filled = np.zeros((0, 3)), 0
    for needed in (1, 100, 101, 5000, 5001, 6000, 400_000):
        table = enlarged(table, needed)
        assert needed <= len(table) <= needed * 9 / 8
        assert np.array_equal(table[:filled].ravel(), np.arange(3 * filled) + 1)
        assert not table[filled:].any()
        table[:needed], filled = np.arange(3 * needed).reshape(-1, 3) + 1, needed


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has the mappings")
def test_an_engine_is_whole_after_a_mapping_could_not_grow(monkeypatch):
    keys, attempts = [b"%d" % number for number in range(40_000)], itertools.count()

    class Scarce(mmap.mmap):
        def resize(self, size):
            if next(attempts) % 2:
                raise OSError(errno.ENOMEM, "Cannot allocate memory")
            super().resize(size)

    unbroken = engine_for()
    unbroken.step(keys[:20_000], np.ones(20_000))
    unbroken.step(keys, np.arange(40_000.0))
    monkeypatch.setattr(mmap, "mmap", Scarce)
    engine, failures = engine_for(), 0
    engine.step(keys[:20_000], np.ones(20_000))
    while len(engine) < len(keys):
        try:
            engine.step(keys, np.arange(40_000.0))
        except MemoryError:
            failures += 1
    assert failures >= 5
    assert engine.changes() == unbroken.changes()


def test_a_batch_of_known_series_maps_no_memory(monkeypatch):
    keys, engine, made = [b"%d" % number for number in range(20_000)], engine_for(), []

    class Counted(mmap.mmap):
        def __init__(self, *_):
            made.append(len(self))

    monkeypatch.setattr(mmap, "mmap", Counted)
    for t in range(3):
        made.clear()
        values = Packed.of([b'{"t":%d,"y":1.5}' % t] * len(keys))
        assert len(engine.filter(Packed.of(keys), values)) == len(keys)
    assert not made
