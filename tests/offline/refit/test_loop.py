"""The whole loop on a real broker, while workers run."""

from collections import defaultdict
from contextlib import contextmanager

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamfilter as sf
from streamfilter.engine import warm_up
from tests.kafka.processes import in_background, wait_for
from tests.offline.refit.running import decided, in_force, messages, refit
from tests.offline.refit.series import level, walk, weekly


def by_series(pipeline):
    """Every result so far, having checked that each message has exactly one, in order."""
    pipeline.drain()
    results = defaultdict(list)
    for result in pipeline.results():
        results[result["series"]].append(result)
    assert sum(map(len, results.values())) == pipeline.sent
    assert all([each["t"] for each in own] == list(range(len(own))) for own in results.values())
    assert not pipeline.judge.messages(pipeline.app.dead_letters)
    return results


def coverage(results, fleet, names, first, stop):
    """Of the published one-step intervals."""
    return np.mean(
        [
            results[name][t - 1]["forecast_lower"][0][0]
            <= fleet[name][t]
            <= results[name][t - 1]["forecast_upper"][0][0]
            for name in names
            for t in range(first, stop)
        ]
    )


@contextmanager
def trickle(pipeline, fleet, first, stop):
    """Readings keep coming during the block; those that are left follow it."""

    def send(done):
        for t in range(first, stop):
            done.wait(0.1)
            pipeline.produce(messages(fleet, t, t + 1))

    with in_background(send):
        yield


def test_drifted_series_are_refit_and_their_intervals_hold_again(pipeline):
    noise = {f"meter-{number}": 4 if number % 3 == 0 else 1 for number in range(12)}
    fleet = {name: walk(seed, (300, 1), (1300, after)) for seed, (name, after) in enumerate(noise.items())}
    drifted = {name for name in fleet if noise[name] > 1}
    pipeline.publish(level())
    warm_up()  # or each worker would compile for itself
    workers = [pipeline.start("--session-timeout", 10) for _ in range(2)]
    for worker in workers:
        worker.ready()
    wait_for(lambda: all(len(worker.partitions()) == 2 for worker in workers), "two partitions each")

    def counter(name):
        return sum(worker.metric(name) for worker in workers)

    def sums():
        wait_for(lambda: counter("records_total") >= pipeline.sent, "the workers to count every message")
        return np.array([counter("model_nis_total"), counter("model_nis_degrees_total")])

    def health_during(first, stop):
        before = sums()
        pipeline.produce(messages(fleet, first, stop))
        return np.divide(*(sums() - before))

    assert health_during(0, 300) == pytest.approx(1, abs=0.1)
    assert not decided(refit(pipeline, "--only-drifted"))
    assert health_during(300, 700) > 4
    assert max(worker.metric("model_mean_nis") for worker in workers) > 2
    with trickle(pipeline, fleet, 700, 800):
        assert decided(refit(pipeline, "--only-drifted")) == drifted
        wait_for(lambda: all(worker.metric("models") == 5 for worker in workers), "the new versions")
    assert health_during(800, 1600) == pytest.approx(1, abs=0.12)

    results, documents = by_series(pipeline), in_force(pipeline)
    assert documents.keys() == drifted | {"*"}
    assert coverage(results, fleet, drifted, 300, 700) < 0.5
    assert coverage(results, fleet, drifted, 801, 1600) == pytest.approx(0.95, abs=0.02)
    assert coverage(results, fleet, fleet.keys() - drifted, 10, 1600) == pytest.approx(0.95, abs=0.01)
    for name, y in fleet.items():
        old, new = level(), documents.get(name, level())
        switch = sum(each["version"] == old.version for each in results[name])
        assert 700 <= switch <= 800 if name in drifted else switch == 1600
        assert {each["version"] for each in results[name][switch:]} <= {new.version}
        # One state runs through both versions.
        unbroken = sf.filter(sf.Regimes([(0, old.model), (switch, new.model)]), y).filtered.mean
        assert_allclose([each["state"] for each in results[name]], unbroken, rtol=1e-9)


def test_a_new_structure_takes_over_warm_and_can_be_rolled_back(pipeline):
    fleet = {"shop": weekly(0, 400), "depot": walk(1, (400, 4))}
    old = level(16)
    pipeline.publish(old, partitions=1).produce(messages(fleet, 0, 300))
    worker = pipeline.start("--session-timeout", 10)
    pipeline.drain()
    assert decided(refit(pipeline, "--model", "structural", "--season", 7)) == {"shop"}
    new = in_force(pipeline)["shop"]
    wait_for(lambda: worker.metric("models") == 2, "the new structure")
    pipeline.produce(messages(fleet, 300, 350))
    pipeline.drain()
    pipeline.command("models", "shop", "--rollback")
    wait_for(lambda: worker.metric("models") == 1, "the rollback")
    pipeline.produce(messages(fleet, 350, 400))

    results = by_series(pipeline)
    shop, seasonal = results["shop"], results["shop"][300:350]
    assert [each["version"] for each in shop] == [old.version] * 300 + [new.version] * 50 + [old.version] * 50
    assert {each["version"] for each in results["depot"]} == {old.version}
    assert {each["status"] for each in seasonal} == {"ok"}
    assert_allclose(
        [each["loglik"] for each in seasonal], sf.update(new.model, fleet["shop"]).loglik[300:350]
    )
    assert_allclose(shop[-1]["state"], sf.update(old.model, fleet["shop"][350:]).state.mean)
