"""A publication that is slow to load holds nothing up, and still takes effect all at once."""

import asyncio
import threading
from types import SimpleNamespace

import pytest

from streamfilter.kafka.client import reader
from streamfilter.kafka.models import ModelStore
from streamfilter.kafka.worker.follower import ModelFollower
from streamfilter.kafka.worker.partition import PartitionSession
from tests.kafka.pipeline import trend
from tests.kafka.processes import wait_for

pytestmark = pytest.mark.kafka


def test_filtering_goes_on_with_the_old_models_until_all_the_new_are_loaded(pipeline, monkeypatch):
    old, new = ([trend(noise, series=name) for name in "ab"] for noise in (1.0, 2.0))
    half_loaded, go_on, load = threading.Event(), threading.Event(), ModelStore._load_series

    async def slowly(store, series, catalog, on_problem):
        await load(store, series, catalog, on_problem)
        if catalog.match(series) in new:
            half_loaded.set()
            await asyncio.to_thread(go_on.wait, 60)

    def versions():
        pipeline.produce([(key, b'{"y": 1}') for key in (b"a", b"b")])
        pipeline.drain()
        return {result["version"] for result in pipeline.results()[-2:]}

    def meanwhile():
        versions()
        pipeline.publish(*new, partitions=1)
        wait_for(half_loaded.is_set, "the first document")
        assert versions() == {old[0].version}
        go_on.set()
        wait_for(lambda: versions() == {new[0].version}, "the new models")

    monkeypatch.setattr(ModelStore, "_load_series", slowly)
    pipeline.publish(*old, partitions=1).work_here(meanwhile)


def test_a_new_series_waits_for_its_model_even_behind_another_publication(pipeline, monkeypatch):
    loading, looked, go_on = (threading.Event() for _ in range(3))
    load, next_slice = ModelStore._load_series, PartitionSession._next_slice

    async def slowly(store, series, catalog, on_problem):
        if series == "b":
            loading.set()
            await asyncio.to_thread(go_on.wait, 60)
        await load(store, series, catalog, on_problem)

    def noting(session, room):
        if loading.is_set() and session._reader.fetched_bytes:
            looked.set()
        return next_slice(session, room)

    def meanwhile():
        pipeline.produce([(b"a", b'{"y": 1}')])
        pipeline.drain()
        for name in "bc":
            pipeline.publish(trend(series=name), partitions=1)
            wait_for(loading.is_set, "the load")
        pipeline.produce([(key, b'{"y": 1}') for key in (b"c", b"b", b"a", b"unknown")])
        wait_for(looked.is_set, "the messages to be fetched")
        go_on.set()
        pipeline.drain()

    monkeypatch.setattr(ModelStore, "_load_series", slowly)
    monkeypatch.setattr(PartitionSession, "_next_slice", noting)
    pipeline.publish(trend(series="a"), partitions=1).work_here(meanwhile)
    assert [result["series"] for result in pipeline.results()] == list("acba")
    assert [letter.key() for letter in pipeline.judge.messages(pipeline.app.dead_letters)] == [b"unknown"]


@pytest.fixture
def stalled(monkeypatch):
    """The load stops at the series `last` until `go_on`. `admitted` has each count that a partition got."""
    stall = SimpleNamespace(reached=threading.Event(), go_on=threading.Event(), admitted=[])
    load, admit = ModelStore._load_series, ModelFollower.admit

    async def slowly(store, series, catalog, on_problem):
        if series == "last":
            stall.reached.set()
            await asyncio.to_thread(stall.go_on.wait, 60)
        await load(store, series, catalog, on_problem)

    async def noting(follower, client, keys):
        count = await admit(follower, client, keys)
        if stall.reached.is_set():
            stall.admitted.append(count)
        return count

    monkeypatch.setattr(ModelStore, "_load_series", slowly)
    monkeypatch.setattr(ModelFollower, "admit", noting)
    return stall


def served(pipeline):
    return [(result["series"], result["version"]) for result in pipeline.results()]


def test_a_new_series_starts_during_a_load_under_the_model_that_it_will_have(pipeline, stalled):
    old = trend(series="s*")
    new = {name: trend(2.0 + n, series=name) for n, name in enumerate(["s0", "s1", "last", "s2", "t*"])}

    def meanwhile():
        pipeline.produce([(b"s0", b'{"y": 1}')])
        pipeline.drain()
        pipeline.publish(*new.values(), partitions=1)
        wait_for(stalled.reached.is_set, "the load")
        pipeline.produce([(key, b'{"y": 1}') for key in (b"s1", b"s2", b"unknown", b"s3", b"s0", b"s1")])
        pipeline.drain()
        assert all(stalled.admitted)
        stalled.go_on.set()

    pipeline.publish(old, partitions=1).work_here(meanwhile)
    own = {name: new[name].version for name in ("s1", "s2")}
    order = ["s0", "s1", "s2", "s3", "s0", "s1"]
    assert served(pipeline) == [(name, own.get(name, old.version)) for name in order]
    assert [letter.key() for letter in pipeline.judge.messages(pipeline.app.dead_letters)] == [b"unknown"]


@pytest.mark.parametrize(
    ("key", "first", "second"),
    [
        pytest.param(b"b", {"series": "b*"}, None, id="a pattern"),
        pytest.param(b"b", {"series": "b", "lateness": 1}, None, id="code to compile"),
        pytest.param(None, {"series": "b"}, None, id="no key"),
        pytest.param(b"b", {"series": "b"}, {"series": "b"}, id="a further publication"),
    ],
)
def test_a_new_series_waits_where_its_model_is_not_at_hand(pipeline, stalled, key, first, second):
    def meanwhile():
        pipeline.produce([(b"a", b'{"y": 1}')])
        pipeline.drain()
        pipeline.publish(trend(2.0, **first), trend(series="last"), partitions=1)
        wait_for(stalled.reached.is_set, "the load")
        if second:
            pipeline.publish(trend(3.0, **second), partitions=1)
        pipeline.produce([(b"c", b'{"y": 1}')] * (not second) + [(key, b'{"y": 1, "series": "b"}')])
        wait_for(lambda: 0 in stalled.admitted, "the message to be held back")
        stalled.go_on.set()
        pipeline.drain()

    pipeline.publish(partitions=1).work_here(meanwhile)
    assert served(pipeline)[-1] == ("b", (trend(3.0, **second) if second else trend(2.0, **first)).version)


def test_a_message_that_a_new_document_gives_to_another_series_waits_too(pipeline, stalled):
    """It is of a series under way, until the message before it brings in the column `host`."""
    new = [trend(2.0, series=name, columns={"series": "host"}) for name in ("b", "last")]

    def meanwhile():
        pipeline.produce([(b"a", b'{"y": 1}')])
        pipeline.drain()
        pipeline.publish(*new, partitions=1)
        wait_for(stalled.reached.is_set, "the load")
        pipeline.produce([(b"b", b'{"y": 1}'), (None, b'{"y": 1, "series": "a", "host": "last"}')])
        pipeline.drain(2)
        stalled.go_on.set()
        pipeline.drain()

    pipeline.publish(partitions=1).work_here(meanwhile)
    assert served(pipeline)[1:] == [(one.series, one.version) for one in new]


def test_a_worker_that_starts_during_a_publication_takes_all_of_it(pipeline, monkeypatch):
    read, adopt, sizes = ModelStore.read, ModelFollower._adopt, []

    async def counting(follower, store, draft):
        sizes.append(len(draft))
        await adopt(follower, store, draft)

    async def before_it_ended(store, end=None):
        await read(store, 1 if end is None else end)

    pipeline.publish(*[trend(series=name) for name in "abc"], partitions=1)
    take = reader.PartitionReader.take
    monkeypatch.setattr(reader.PartitionReader, "take", lambda self, _: take(self, 1))
    monkeypatch.setattr(ModelStore, "read", before_it_ended)
    monkeypatch.setattr(ModelFollower, "_adopt", counting)
    pipeline.work_here(lambda: wait_for(lambda: sizes, "the models"))
    assert sizes[0] == 3
