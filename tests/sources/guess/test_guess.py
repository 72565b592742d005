"""Topics as people have them. Each test knows the series that it made up."""

import base64
import json
import random
import uuid

import pytest

from streamfilter.errors import InputError
from streamfilter.sources.formats.registry import Schema
from streamfilter.sources.guess.rows import TooFewError
from tests.sources.formats import support
from tests.sources.guess.feeds import START, Written, as_line, as_records, iso, moments, record, telegraf

PACES = ["aligned", "jittered", "staggered", "own", "random"]


@pytest.fixture
def init(tmp_path):
    def written(records, registry=None, **choices):
        found = Written(records, tmp_path, registry, **choices)
        assert not found.run()[0], "the model rejects readings of the sample"
        return found

    return written


@pytest.fixture
def chance():
    return random.Random(1)


def telegraf_ids(hosts):
    disks = [
        f"disk/{path}/{field}"
        for path in ("/", "/var")
        for field in ("total", "used", "used_percent", "inodes_total")
    ]
    gauges = [*disks, "cpu/cpu0/usage_idle", "cpu/cpu-total/usage_idle", "mem/available", "mem/swap_total"]
    gauges += ["system/load1", "system/n_cpus"]
    counters = ["net/eth0/bytes_recv", "net/eth0/packets_sent", "net/eth0/err_in", "system/uptime"]
    return ({f"{host}/{name}" for host in hosts for name in names} for names in (gauges, counters))


@pytest.mark.parametrize(("rounds", "hosts"), [(2, "ab"), (40, "a"), (40, "abc")])
@pytest.mark.parametrize("form", ["json", "batch", "influx", "random keys"])
def test_telegraf(init, form, rounds, hosts):
    messages = list(telegraf(rounds, hosts))
    batches = [messages[at : at + 7] for at in range(0, len(messages), 7)]
    found = init(
        {
            "json": as_records(messages),
            "batch": [record({"metrics": batch}) for batch in batches],
            "influx": [record("\n".join(map(as_line, batch))) for batch in batches],
            "random keys": [record(each, key=str(uuid.UUID(int=n))) for n, each in enumerate(messages)],
        }[form]
    )
    gauges, counters = telegraf_ids(hosts)
    assert found.ids == gauges | counters
    assert found.counters == counters
    assert set(map(found.period, found.ids)) == {"10s"}
    assert found.catalog.match("new/net/eth1/bytes_recv").counter


@pytest.mark.parametrize("pace", PACES)
@pytest.mark.parametrize("rounds", [2, 5, 40])
@pytest.mark.parametrize(("field", "spell"), [("device", "pump-{}".format), ("sensorId", int), ("id", int)])
def test_only_the_device_names_a_series(init, chance, pace, rounds, field, spell):
    def message(at, device, step):
        return {
            "uuid": str(uuid.UUID(int=chance.getrandbits(128))),
            "batch_id": f"b{step // 7}",
            "seq": step,
            "status": chance.choice(["ok", "warn"]),
            "weather": chance.choice(["sun", "rain", "fog"]),
            field: spell(device),
            "ts": round(at * 1000),
            "temp": chance.gauss(20, 1),
            "rh": chance.randrange(40, 44),
        }

    found = init([record(message(*each), each[0]) for each in moments(rounds, pace)])
    assert found.ids == {f"{spell(device)}/{name}" for device in range(4) for name in ("temp", "rh")}
    assert not found.counters
    if rounds > 2:
        assert found.period(min(found.ids)) == ("10s" if pace in ("aligned", "jittered") else "continuous")


@pytest.mark.parametrize("pace", PACES)
def test_an_id_is_found_whatever_it_is_called(init, chance, pace):
    def message(at, device, step):
        names = {"anlage": "NS"[device % 2], "fuehler": "xy"[device // 2], "zustand": chance.choice("abc")}
        return names | {"nummer": 4 * step + device, "zeit": iso(at), "wert": chance.gauss(10 * device, 1)}

    found = init([record(message(*each), each[0]) for each in moments(50, pace)])
    assert {frozenset(name.split("/")[:2]) for name in found.ids} == {
        frozenset(a + b) for a in "NS" for b in "xy"
    }
    assert len({name for name in found.ids if name.endswith("wert")}) == 4


@pytest.mark.parametrize(
    "spell", [iso, int, float, lambda at: str(int(at)), *(lambda at, n=n: int(at) * 10**n for n in (3, 6, 9))]
)
def test_the_time_and_its_unit(init, spell):
    def message(at, device, step):
        times = {"installed_at": iso(START - 10**6), "received_at": iso(at + step % 4), "time": spell(at)}
        return times | {"device": f"d{device}", "bytes": 1_700_000_000 + step % 3}

    found = init([record(message(*each), START + 10**7) for each in moments(20)])
    assert found.keys["fields"] == {"t": "time", "y": "bytes"}
    assert found.period("d0") == "10s"


def test_a_time_that_never_changes_gives_way_to_the_records(init):
    messages = [
        ({"device": f"d{n}", "created": iso(START), "rpm": step % 3}, at) for at, n, step in moments(9)
    ]
    assert init([record(*each) for each in messages]).keys["fields"] == {"y": "rpm"}


@pytest.mark.parametrize(
    ("key", "name"),
    [
        ("pump-{}".format, "pump-{}".format),
        (lambda n: {"id": n}, str),
        (lambda n: (n + 2**40).to_bytes(8), lambda n: str(n + 2**40)),
        (lambda n: uuid.UUID(int=255 << 120 | n).bytes, lambda n: str(uuid.UUID(int=255 << 120 | n))),
    ],
)
@pytest.mark.parametrize("pace", ["aligned", "random"])
def test_the_id_is_only_in_the_key(init, chance, key, name, pace):
    found = init([record({"t": at, "kw": chance.random()}, at, key(n)) for at, n, _ in moments(10, pace)])
    assert found.ids == set(map(name, range(4)))


def test_a_list_of_readings(init, chance):
    def message(site, at):
        readings = [
            {"id": n, "at": iso(at + 10 * late), "v": chance.random()} for late in (0, 1) for n in (1, 2)
        ]
        return {"site": site, "sent": iso(at + 15), "battery": 3.3, "readings": readings}

    found = init([record(message(site, START + 20 * step)) for step in range(5) for site in "xy"])
    assert found.ids == {"x/1", "x/2", "y/1", "y/2"}
    assert found.period("x/1") == "10s"
    assert "Not read" in found.account


def test_bare_numbers_of_different_periods_and_natures(init, chance):
    records = []
    for second in range(0, 3000, 5):
        records.append(record(f"{chance.gauss(20, 1):.1f}", START + second + 0.1, "home/hall/temp"))
        records.append(record(str(10**9 + 4096 * second), START + second + 0.1, "nas/disk"))
        if second % 60 == 0:
            records.append(record(f"{second / 77:.2f}", START + second + 0.2, "home/meter[1]/energy"))
            records.append(record("ON", START + second, "home/lamp"))
    found = init(records)
    assert {name: found.period(name) for name in found.ids} == {
        "home/hall/temp": "5s",
        "nas/disk": "5s",
        "home/meter[1]/energy": "1min",
    }
    assert found.counters == {"home/meter[1]/energy"}
    assert not found.run()[1]
    assert "50 of 1,300 records would be dead letters" in found.account


def test_devices_of_different_periods_are_not_taken_for_silent(init, chance):
    times = [
        (START + second, period) for second in range(4000) for period in (2, 10, 300) if second % period == 0
    ]
    found = init([record({"device": f"d{n}", "ts": at, "temp": chance.random()}, at) for at, n in times])
    assert found.ids == {"d2", "d10", "d300"}
    assert not found.run()[1]


@pytest.mark.parametrize("rounds", [2, 30])
def test_prometheus_names_and_values(init, chance, rounds):
    records = []
    for at, host, step in moments(rounds, "staggered"):
        for name, labels, value in [
            *(
                ("node_cpu_seconds_total", {"cpu": "0", "mode": mode}, step * 1.5)
                for mode in ("idle", "user")
            ),
            ("node_filesystem_files", {"mountpoint": "/"}, 1000 + step),
            ("node_load1", {}, chance.random()),
            ("node_memory_MemTotal_bytes", {}, 8e9),
        ]:
            labels |= {"__name__": name, "instance": f"h{host}", "job": "node"}
            records.append(
                record({"timestamp": iso(at), "value": str(value), "name": name, "labels": labels})
            )
    found = init(records)
    assert len(found.ids) == 4 * 5
    assert found.catalog.match("h9/unseen_total/0").counter
    assert found.counters == {
        f"h{n}/node_cpu_seconds_total/0/{mode}" for n in range(4) for mode in ("idle", "user")
    }


def test_avro_with_a_registry(init):
    schema = support.record(
        "R", meter="string", at={"type": "long", "logicalType": "timestamp-millis"}, kw="double"
    )
    plain = support.record("R", meter="string", at="long", kw="double")
    values = [{"meter": f"m{n}", "at": at * 1000, "kw": step % 3} for at, n, step in moments(5)]
    records = [record(support.framed(support.apache_avro(plain, value))) for value in values]
    found = init(records, support.Held(Schema("avro", json.dumps(schema), {})))
    assert (found.keys["format"], found.ids) == ("avro", {"m0", "m1", "m2", "m3"})
    with pytest.raises(InputError, match="give --schema-registry"):
        init(records)


def test_a_connect_envelope_with_a_decimal(init):
    decimal = {"type": "bytes", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}
    fields = [
        {"field": "tank", "type": "string"},
        {"field": "ts", "type": "int64"},
        {"field": "litres", **decimal},
    ]

    def message(at, n, step):
        payload = {"tank": f"t{n}", "ts": at, "litres": base64.b64encode((900 - step).to_bytes(2)).decode()}
        return {"schema": {"type": "struct", "fields": fields}, "payload": payload}

    found = init([record(message(*each)) for each in moments(5)])
    assert (found.keys["fields"], found.ids) == ({"t": "ts", "y": "litres"}, {"t0", "t1", "t2", "t3"})


@pytest.mark.parametrize("in_place", [False, True])
def test_debezium(init, chance, in_place):
    records = []
    for number, (at, n, _) in enumerate(moments(10, "own")):
        row = {"id": n, "created_at": iso(START - n)} if in_place else {"id": number, "sensor_id": n}
        source = {"connector": "postgresql", "table": "readings", "ts_ms": round(at * 1000), "lsn": number}
        event = {"op": "cu"[in_place], "source": source, "after": row | {"temp": chance.random()}}
        records += [record(event, at, {"id": row["id"]}), record(None, at, {"id": 999})]
    found = init(records)
    assert {name.removesuffix("/readings") for name in found.ids} == set("0123")
    assert found.keys["fields"] == {"t": "__source_ts", "y": "temp"}


def test_corrupt_records_change_nothing(init):
    records = as_records(telegraf(20))
    corrupt = [
        b"{cut",
        b"\xff\xfe",
        b"[]",
        b"17",
        None,
        b"a b=1",
        {"name": "mem", "tags": 3, "timestamp": "x"},
    ]
    corrupt += [{"name": "mem", "fields": {"available": 1}, "timestamp": START}, {"fields": {"x": 10**400}}]
    for at, value in enumerate(corrupt):
        records.insert(30 * at, record(value))
    gauges, counters = telegraf_ids("ab")
    found = init(records)
    assert (found.ids, found.counters) == (gauges | counters, counters)


def test_events_that_share_their_times_are_combined(init, chance):
    messages = [
        {
            "service": chance.choice("ab"),
            "ts": START + n // 20,
            "code": chance.choice("xyz"),
            "ms": chance.random(),
        }
        for n in range(1000)
    ]
    found = init([record(each) for each in messages])
    assert found.ids == {"a", "b"}
    assert (found.period("a"), found.catalog.match("a").combine) == ("1s", "mean")


def test_topics(init):
    def records(topic, field):
        return [record({field: f"d{n}", "ts": at, "v": step % 2}, topic=topic) for at, n, step in moments(5)]

    assert len(init(records("heat", "device") + records("flow", "device")).ids) == 8
    with pytest.raises(InputError, match="need an --app each"):
        init(records("heat", "device") * 9 + [record("1.5", START + n, topic="flow") for n in range(9)])


def test_the_users_own_choices(init):
    records = [record({"a": f"d{n}", "b": "x", "ts": START, "v": step}, at) for at, n, step in moments(5)]
    found = init(records, by=["b", "a"], time="record")
    assert (found.keys["series"], found.keys["fields"]) == ("{b}/{a}", {"y": "v"})
    with pytest.raises(InputError, match="--time is 'tss', which no message has; did you mean 'ts'"):
        init(records, time="tss")


def test_what_cannot_be_guessed_is_refused(init):
    with pytest.raises(TooFewError):
        init(as_records(telegraf(1)))
    with pytest.raises(TooFewError):
        init([record({"device": f"d{n}", "ts": at, "v": 1.5}) for at, n, _ in moments(1, "own", devices=50)])
    with pytest.raises(InputError, match="no number to filter, only level, text"):
        init([record({"level": "info", "text": "up"})] * 5)
    with pytest.raises(InputError, match="5 of 5 records cannot be read"):
        init([record("just words")] * 5)


NAMES = [
    'a"b\\c',
    "x\nalert_above = 1\n#",
    "\x1b[2J\x7f\x9b",
    "{y}",
    "*",
    "**",
    "a.b",
    "key",
    "field",
    "ü😀",
    "[0]",
    "q?",
    " ",
]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("place", ["field", "nested", "tag", "value"])
def test_names_stay_text(init, name, place):
    def message(at, n, step):
        if place == "value":
            return {"name": name + "_total" * (n % 2), "host": f"h{n // 2}", "ts": at, "value": step}
        if place == "nested":
            return {"device": f"d{n}", "ts": at, name: {name: step % 2 + 0.5}, "x": {name: {"uptime": step}}}
        if place == "tag":
            return {name: f"d{n}", "ts": at, "v": 0.5}
        return {"device": f"d{n}", "ts": at, name: step % 2 + 0.5, f"{name} uptime": step}

    found = init([record(message(*each)) for each in moments(4)])
    for text in (found.source_text, found.model_text, found.account):
        assert text.replace("\n", "").isprintable()
    assert all(document.alert_above is None for document in found.catalog.documents())
    if place == "field":
        assert found.counters == {f"d{n}/{name} uptime" for n in range(4)}
        assert len(found.ids) == 8
    elif place == "nested":
        assert found.counters == {f"d{n}/x.{name}.uptime" for n in range(4)}
        assert found.ids - found.counters == {f"d{n}/{name}.{name}" for n in range(4)}
    elif place == "value":
        assert found.counters == {f"h{n}/{name}_total" for n in range(2)}
    else:
        assert len(found.ids) == 4 or "Does the id lack a part?" in found.account


def test_an_ordinary_feed_is_quiet_and_the_example_limit_foresees_a_full_disk(init):
    feed = as_records(telegraf(1500, "a", disk=(60, 0.01)))
    found = init(feed[:200])
    assert found.run(feed) == ([], [])
    settings, _, example = found.model_text.partition("# For an alert at a limit:")
    found.use(settings + example.replace("\n# ", "\n").replace('"4h"', '"5h"'))
    # 90% is reached in round 3,000, and five hours are 1,800 rounds.
    [alert] = found.run(feed)[1]
    assert (alert["series"], alert["kind"]) == ("a/disk//var/used_percent", "limit")
    assert alert["t"] == pytest.approx(START + 12_000, abs=20)
    assert alert["crosses_at"] == pytest.approx(START + 30_000, abs=20)


def test_a_second_part_is_found_by_its_steadier_pace(init, chance):
    def pack(at, n):
        return [{"bn": f"urn:{n}", "n": name, "u": "Cel", "t": at, "v": chance.random()} for name in "xy"]

    assert len(init([record(pack(at, n)) for at, n, _ in moments(30, "own")]).ids) == 8


def test_a_gateways_numbers_and_an_id_in_digits_are_no_readings(init, chance):
    def message(at, n):
        gateways = [{"gateway": name, "rssi": -chance.random(), "snr": chance.random()} for name in "ab"]
        return {"meter": str(1000 + n), "ts": at, "kw": str(chance.random()), "rx_metadata": gateways}

    found = init([record(message(at, n)) for at, n, _ in moments(9, "random")])
    assert (found.keys["fields"]["y"], found.ids) == ("kw", {"1000", "1001", "1002", "1003"})


def test_a_disk_is_foreseen_at_uneven_times_too(init, chance):
    feed = [
        record({"host": "a", "ts": at, "disk_pct": 60 + (at - START) / 1000 + chance.gauss(0, 0.01)}, at)
        for at, _, _ in moments(2000, "random", devices=1)
    ]
    found = init(feed[:100])
    found.use(found.model_text + 'alert_above = 90\nalert_ahead = "4h"')
    # 90% is reached after 30,000 s. The slope is an estimate, so the alert may come a little early.
    first = found.run(feed)[1][0]
    assert (first["kind"], first["t"]) == ("limit", pytest.approx(START + 30_000 - 14_400, abs=3000))


def test_a_host_that_is_gone_from_the_newest_rows_spoils_no_pattern(init, monkeypatch):
    monkeypatch.setattr("streamfilter.sources.guess.rows.MOST_ROWS", 90)
    found = init(as_records(telegraf(5, ["old"])) + as_records(telegraf(10, ["new"])))
    assert found.counters == list(telegraf_ids(["old", "new"]))[1]
