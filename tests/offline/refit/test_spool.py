import random
import tracemalloc

import pytest

from offline.refit import spool as spooling
from offline.refit.spool import Spool, scratch_database


@pytest.fixture
def database():
    with scratch_database() as database:
        yield database


def test_each_series_gets_its_latest_messages_in_order(database, monkeypatch):
    monkeypatch.setattr(spooling, "BUFFER_BYTES", 5000)
    keys = random.Random(0).choices([b"a", b"b", "é".encode(), b"", b"\xff"], [50, 1, 20, 5, 5], k=3000)
    spool = Spool(database, keep=70)
    spool.start(0)
    for offset, key in enumerate(keys):
        spool.add([key], [(offset, 7, None if offset % 9 else b"x")])
    spool.finish()
    found = {each.series: [message[0] for message in each.messages(70)] for each in spool.backlogs()}
    assert found == {name: [i for i, key in enumerate(keys) if key == name.encode()][-70:] for name in "abé"}


def test_a_series_is_known_again_on_another_partition(database):
    spool, found = Spool(database, keep=5), []
    for partition, keys in enumerate([[b"a"], [b"a", b"b"]]):
        spool.start(partition)
        spool.add(keys, [(0, 0, b"x")] * len(keys))
        spool.finish()
        found += [(each.series, each.first_seen_on, len(each.messages(5))) for each in spool.backlogs()]
    assert found == [("a", None, 1), ("a", 0, 1), ("b", None, 1)]


def test_neither_memory_nor_disk_grows_with_the_topic(database, monkeypatch):
    monkeypatch.setattr(spooling, "BUFFER_BYTES", 1 << 20)
    spool, keys = Spool(database, keep=4), [b"%d" % number for number in range(100)]
    tracemalloc.start()
    try:
        for offset in range(100):
            spool.add(keys, [(offset, 0, bytes(10_000)) for _ in keys])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    [(pages, size)] = database.execute("SELECT * FROM pragma_page_count, pragma_page_size")
    assert peak < 5e6  # of 100 MB
    assert pages * size < 30e6


def test_a_full_disk_is_one_line():
    def fill():
        with scratch_database() as database:
            database.execute("PRAGMA max_page_count = 20")
            spool = Spool(database, keep=1)
            spool.add([b"a"], [(0, 0, bytes(400_000))])
            spool.finish()

    with pytest.raises(OSError, match="set TMPDIR"):
        fill()
