"""A publication that is slow to load holds nothing up, and still takes effect all at once."""

import asyncio
import threading

import pytest

from streamfilter.kafka.models import ModelStore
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
