"""The size of a slice, by the models, the results so far and the room in the transaction."""

import numpy as np
import pytest

from streamfilter.engine import Catalog, Engine
from streamfilter.kafka.client.columns import Records
from streamfilter.kafka.worker.slices import CROWDED_SERIES, LARGEST_SLICE, SLICE_BYTES, Cost, Slicer
from streamfilter.model.document import Document
from tests.engine.streams import LEVEL

ROOM = (10**9, 2 * SLICE_BYTES)


class Backlog:
    """A reader with no end of records, which all have one key."""

    def __init__(self, key):
        self._key = key

    def take_columns(self, limit, wanted):
        columns = np.repeat([[0], [0], [0], [len(self._key)], [0], [0]], limit, axis=1)
        coming = Records(np.frombuffer(self._key, np.uint8), columns)
        return coming.split(wanted(coming))[0]


def sizes(cost, key=b"a", result_bytes=SLICE_BYTES, room=ROOM, ready=len, count=2):
    engine = Engine(Catalog([Document(LEVEL), Document(LEVEL, series="sum", combine="sum")]))
    slicer, found = Slicer(), []
    for _ in range(count):
        found.append(len(slicer.take(Backlog(key), engine, cost, room, ready)))
        slicer.note(1, result_bytes - 1)
    return found


@pytest.mark.parametrize(
    ("result_bytes", "grown"), [(10, 3 * LARGEST_SLICE), (512, SLICE_BYTES // 512), (10**6, LARGEST_SLICE)]
)
def test_a_slice_of_light_models_grows_while_its_results_stay_small(result_bytes, grown):
    assert sizes(Cost(), result_bytes=result_bytes) == [LARGEST_SLICE, grown]


def test_a_crowded_partition_grows_its_slices_half_as_far(monkeypatch):
    monkeypatch.setattr(Engine, "__len__", lambda _: CROWDED_SERIES + 1)
    assert sizes(Cost(), result_bytes=256) == [LARGEST_SLICE, SLICE_BYTES // 512]


def test_wide_models_and_long_horizons_keep_a_slice_short_but_never_empty():
    assert sizes(Cost(width=100, horizon=3), result_bytes=10) == [100, 100]
    assert sizes(Cost(width=100, horizon=1000, results=1001)) == [1, 1]


def test_only_the_series_that_can_give_many_results_stay_in_short_slices():
    assert sizes(Cost(results=1001), b"sum", count=3) == [32, 32, 32]
    assert sizes(Cost(results=1001), count=9) == [32, 64, 128, 256, 512, 1024, 2048, 4096, 4096]


def test_a_slice_keeps_to_its_transaction_and_to_the_records_that_are_ready():
    assert sizes(Cost(), result_bytes=10, room=(7, SLICE_BYTES)) == [7, 7]
    assert sizes(Cost(), result_bytes=100, room=(10**9, 500_000)) == [LARGEST_SLICE, 5000]
    assert sizes(Cost(results=1001), ready=lambda _: 0) == [0, 0]
