"""What `init` makes of the messages of well-known tools, and whether it holds after the sample."""

import pytest

from streamfilter.sources.guess.rows import TooFewError
from tests.sources.guess import tools
from tests.sources.guess.feeds import START, Written, record


@pytest.fixture
def init(tmp_path):
    def written(feed, rounds, **keys):
        found = Written(feed(rounds, **keys), tmp_path)
        later = feed(2 * rounds + 20, **keys)
        assert not any(found.rules.readings(*each).problem for each in later)
        rejections, alerts = found.run(later)
        assert (rejections, [alert for alert in alerts if alert["kind"] == "silent"]) == ([], [])
        return found

    return written


@pytest.mark.parametrize("rounds", [3, 30])
def test_collectd_says_which_are_counters(init, rounds):
    found = init(tools.collectd, rounds)
    assert len(found.ids) == 2 * 18
    totals = ("cpu", "if_octets", "if_errors", "disk_ops")
    assert found.counters == {name for name in found.ids if name.split("/")[2] in totals}


@pytest.mark.parametrize("rounds", [4, 30])
def test_metricbeats_numbers_lie_at_any_depth(init, rounds):
    found = init(tools.metricbeat, rounds)
    assert (found.keys["fields"]["y"], found.keys.get("where")) == ("system.**", None)
    assert len(found.ids) == 2 * (3 + 3 + 3 + 2 * 4 + 2)
    assert found.counters == {name for name in found.ids if "/network." in name}
    assert ("Seen just once" in found.account) == (rounds == 4)


@pytest.mark.parametrize(("hours_ahead", "time"), [(0, "Time"), (-5, None), (5.5, None)])
def test_tasmotas_devices_differ_and_keep_local_time(init, hours_ahead, time):
    found = init(tools.tasmota, 30, hours_ahead=hours_ahead)
    assert found.keys["fields"].get("t") == time
    assert ("Not taken for the time" in found.account) == (time is None)
    assert len(found.ids) == 4 + 4 + 1
    assert found.counters == {f"tele/plug{n}/SENSOR/ENERGY.Total" for n in (0, 1)}


def test_a_lorawan_gateway_is_no_part_of_a_reading(init):
    found = init(tools.things_network, 30)
    assert found.ids == {f"lht{n}/{name}_SHT" for n in range(3) for name in ("TempC", "Hum")}
    assert found.keys["fields"]["t"].endswith("received_at")
    assert "To check" not in found.account


def test_vehicles_are_not_merged_by_their_route(init):
    found = init(tools.vehicles, 40)
    fields = ("position.lat", "position.lon", "speed", "heading")
    assert found.ids == {f"bus-{n}/{name}" for n in range(20) for name in fields}
    assert not found.counters
    with pytest.raises(TooFewError, match="key"):
        init(tools.vehicles, 1)


@pytest.mark.parametrize("key", ["order-{}", "{}", "{:032x}", "2026-03-01T00:00:00.{:03}Z"])
def test_a_key_of_one_message_is_no_name(init, key):
    def feed(rounds):
        return [record({"ts": START + n, "v": n % 3}, key=key.format(n)) for n in range(rounds)]

    assert init(feed, 40).ids == {"metrics"}


def test_a_random_key_that_may_name_the_device_is_a_doubt(tmp_path):
    records = [each._replace(key=b"%032x" % n) for n, each in enumerate(tools.vehicles(1))]
    assert "Not taken to name a series: key" in Written(records, tmp_path).account


def test_a_process_id_names_a_series(init):
    def feed(rounds):
        processes = [(n, {"pid": pid, "ppid": 1, "cpu": n % 3 / 4}) for n in range(rounds) for pid in (7, 9)]
        return [record({"host": "a", "ts": START + n, "process": process}) for n, process in processes]

    assert init(feed, 9).ids == {"a/7", "a/9"}


def test_a_long_list_gives_no_series_unannounced(init):
    def feed(rounds):
        messages = [{"ts": START + n, "rpm": n % 3, "oil": {"bar": n % 2}} for n in range(rounds)]
        return [record(message | {"spectrum": [0.5] * 64}) for message in messages]

    assert init(feed, 9).ids == {"metrics/rpm", "metrics/oil.bar"}


def test_what_comes_and_goes_is_no_counter_for_having_risen(init):
    def feed(rounds):
        fields = ("total", "total_threads", "sleeping")
        return [
            record(
                {"name": "processes", "timestamp": START + 10 * n, "fields": dict.fromkeys(fields, 99 + n)}
            )
            for n in range(rounds)
        ]

    found = init(feed, 40)
    assert not found.counters
    assert "Only rising" in found.account
