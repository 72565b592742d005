"""The order in which the records of several partitions are passed on."""

import random
from collections import defaultdict

import pytest

from streamfilter.sources.merge import Merge
from streamfilter.sources.rules import Readings


def record(series, time):
    return Readings([series.encode()], [b""], time, {series: time}, 1)


def merged(sent, seed, ahead=200):
    """Scatter the records over four partitions in runs, and merge them with so many of each in hand."""
    chance, logs, partition = random.Random(seed), [[] for _ in range(4)], 0
    for series, time in sent:
        partition = chance.randrange(4) if chance.random() < 0.1 else partition
        logs[partition].append(record(series, time))
    merge, order = Merge(range(4)), defaultdict(list)
    while any(logs) or any(merge.queues.values()):
        for partition, log in enumerate(logs):
            room = ahead - len(merge.queues[partition])
            merge.add(partition, log[:room])
            del log[:room]
        allowed = {number: len(queue) // (2 if logs[number] else 1) for number, queue in merge.queues.items()}
        for _, found in merge.take(allowed):
            order[found.keys[0].decode()].append(found.time)
    return order


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("hosts", "skew"), [(3000, 0), (10, 0), (10, 100_000)])
def test_each_series_comes_out_in_order_whatever_its_clock_says(seed, hosts, skew):
    chance, periods = random.Random(seed), range(9000 // hosts)
    clocks = {str(host): chance.randint(-skew, skew) for host in range(hosts)}
    order = merged([(host, clock + t) for t in periods for host, clock in clocks.items()], seed)
    assert order == {host: [clock + t for t in periods] for host, clock in clocks.items()}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("wrong", [0, 1e12])
def test_one_wrong_time_puts_no_other_reading_out_of_order(seed, wrong):
    sent = [(str(host), 1000 + t) for t in range(300) for host in range(10)]
    sent.insert(1234, ("3", wrong))
    order = merged(sent, seed)
    order["3"].remove(wrong)
    assert order == {str(host): list(range(1000, 1300)) for host in range(10)}


def test_nothing_passes_a_record_that_is_due_but_not_allowed():
    merge = Merge([0, 1])
    merge.add(0, [record("a", 1), record("a", 3)])
    merge.add(1, [record("a", 2)])
    assert [found.time for _, found in merge.take({0: 2, 1: 0})] == [1]
    assert [found.time for _, found in merge.take({0: 1, 1: 1})] == [2, 3]


def test_only_an_overdue_record_overtakes_a_reading_of_its_series_that_has_just_come():
    merge = Merge(range(3))
    for partition, found in enumerate([record("a", 10), record("a", 20), record("b", 30)]):
        merge.add(partition, [found])

    def taken(overdue):
        return [found.time for _, found in merge.take({0: 0, 1: 1, 2: 1}, range(3), overdue.__contains__)]

    assert taken({2}) == [30]
    assert taken({1}) == [20]
