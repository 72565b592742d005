"""Made-up readings, in the shapes that well-known tools send. A feed is a list of records."""

import random
import uuid
from collections import Counter

from tests.sources.guess.feeds import START, iso, record


class Totals:
    def __init__(self):
        self.chance, self.sums = random.Random(0), Counter()

    def __call__(self, *name, by=1000):
        self.sums[name] += round(by * self.chance.uniform(0.5, 1.5))
        return 10**6 + self.sums[name]


def collectd(rounds, hosts=2):
    """Each host reads every 10 s from its own start. `derive` is its word for a running total."""
    total, found = Totals(), []
    chance = total.chance
    for step in range(rounds):
        for host in range(hosts):
            lists = [
                *(
                    ("cpu", cpu, "cpu", state, "derive", "value")
                    for cpu in "01"
                    for state in ("user", "idle")
                ),
                *(("memory", "", "memory", part, "gauge", "value") for part in ("used", "free")),
                *(("df", disk, "df_complex", "used", "gauge", "value") for disk in ("root", "var")),
                ("load", "", "load", "", "gauge", "shortterm midterm longterm"),
                *(("interface", "eth0", kind, "", "derive", "rx tx") for kind in ("if_octets", "if_errors")),
                ("disk", "sda", "disk_ops", "", "derive", "read write"),
                ("disk", "sda", "pending_operations", "", "gauge", "value"),
            ]
            for *name, nature, fields in lists:
                at = round(START + 10 * step + 3.3 * host + 2.9 + chance.uniform(0, 0.003), 3)
                message = {
                    "values": [
                        total(host, *name, field, by=0 if name[2] == "if_errors" else 1000)
                        if nature == "derive"
                        else chance.gauss(50, 2)
                        for field in fields.split()
                    ],
                    "dstypes": [nature] * len(fields.split()),
                    "dsnames": fields.split(),
                    "time": at,
                    "interval": 10.0,
                    "host": f"h{host}",
                } | dict(zip(("plugin", "plugin_instance", "type", "type_instance"), name, strict=True))
                found.append(record([message], at, f"{chance.getrandbits(32):08X}"))
    return sorted(found, key=lambda each: each.timestamp_ms)


def metricbeat(rounds, hosts=2):
    """Each metricset has its numbers under a name of its own, at any depth."""
    total, found = Totals(), []
    chance = total.chance
    for step in range(rounds):
        for host in range(hosts):
            sets = [
                (
                    "cpu",
                    {
                        "cores": 4,
                        "user": {"pct": chance.random()},
                        "total": {"norm": {"pct": chance.random()}},
                    },
                ),
                ("load", {"1": chance.random(), "5": chance.random(), "norm": {"1": chance.random()}}),
                (
                    "memory",
                    {"total": 2**33, "used": {"bytes": chance.randrange(2**32), "pct": chance.random()}},
                ),
                *(
                    (
                        "network",
                        {"name": name}
                        | {way: {"bytes": total(host, name, way), "errors": 0} for way in ("in", "out")},
                    )
                    for name in ("lo", "eth0")
                ),
                *(
                    ("filesystem", {"mount_point": path, "type": "ext4", "used": {"pct": 0.4 + step / 1e4}})
                    for path in ("/", "/var")
                    if step % 6 == 0
                ),
            ]
            for name, numbers in sets:
                at = START + 10 * step + 3.3 * host + 2.9 + chance.uniform(0, 0.02)
                message = {
                    "@timestamp": iso(at),
                    "@metadata": {"beat": "metricbeat", "type": "_doc", "version": "8.13.0"},
                    "event": {
                        "dataset": f"system.{name}",
                        "module": "system",
                        "duration": chance.randrange(10**6),
                    },
                    "metricset": {"name": name, "period": 60_000 if name == "filesystem" else 10_000},
                    "service": {"type": "system"},
                    "system": {name: numbers},
                    "ecs": {"version": "8.0.0"},
                    "host": {"name": f"h{host}", "hostname": f"h{host}", "ip": [f"10.0.0.{host}"]},
                    "agent": {"id": str(uuid.UUID(int=host)), "name": f"h{host}", "type": "metricbeat"},
                }
                found.append(record(message, at))
    return sorted(found, key=lambda each: each.timestamp_ms)


def tasmota(rounds, hours_ahead=0):
    """Behind an MQTT bridge, which keys by topic. The times are local, and name no zone."""
    chance, found = random.Random(0), []
    for step in range(rounds):
        for plug in range(3):
            at = START + 300 * step + 83 * plug + 71 + chance.uniform(0, 1.2)
            energy = {"TotalStartTime": "2025-02-10T21:00:25", "Total": round(7 + step * 0.005, 3)}
            energy |= {
                "Yesterday": 1.2,
                "Power": chance.randrange(55, 65),
                "Voltage": chance.randrange(228, 234),
            }
            message = {"Time": iso(at + 3600 * hours_ahead)[:19], "ENERGY": energy}
            if plug == 2:
                del message["ENERGY"]
                message |= {"AM2301": {"Temperature": round(chance.gauss(21, 0.3), 1)}, "TempUnit": "C"}
            found.append(record(message, at, f"tele/plug{plug}/SENSOR"))
    return found


def things_network(rounds, devices=3):
    """Uplinks of The Things Stack."""
    chance, found = random.Random(0), []
    for step in range(rounds):
        for device in range(devices):
            at = START + 600 * step + 600 * device / devices + chance.uniform(0, 3)
            gateway = {
                "gateway_ids": {"gateway_id": (via := chance.choice("ab")), "eui": via * 16},
                "rssi": -chance.randrange(60, 99),
            }
            uplink = {
                "session_key_id": f"AX{device}==",
                "f_port": 2,
                "f_cnt": 100 + step,
                "frm_payload": f"{chance.getrandbits(32):08x}",
                "decoded_payload": {
                    "TempC_SHT": round(chance.gauss(20, 0.4), 2),
                    "Hum_SHT": round(chance.gauss(50, 1), 1),
                },
                "rx_metadata": [gateway | {"snr": chance.random(), "timestamp": chance.getrandbits(32)}],
                "settings": {
                    "data_rate": {"lora": {"bandwidth": 125_000, "spreading_factor": 7}},
                    "frequency": chance.choice(["868100000", "868300000", "868500000"]),
                    "timestamp": chance.getrandbits(32),
                    "time": iso(at - 0.2),
                },
                "received_at": iso(at - 0.1),
                "consumed_airtime": "0.061696s",
            }
            ids = {"device_id": f"lht{device}", "application_ids": {"application_id": "farm"}}
            ids |= {"dev_eui": f"A84041000181C06{device}", "dev_addr": f"260B{device}A"}
            message = {"end_device_ids": ids, "correlation_ids": [f"as:up:{at}"], "received_at": iso(at)}
            found.append(record(message | {"uplink_message": uplink}, at))
    return found


def vehicles(rounds, count=20):
    """Only the key names the vehicle."""
    chance, found = random.Random(0), []
    for step in range(rounds):
        for bus in range(count):
            at = START + 5 * step + 5 * bus / count + chance.uniform(0, 0.1)
            position = {
                "lat": 60 + bus / 50 + step / 1e4 + chance.gauss(0, 1e-5),
                "lon": 24 + chance.gauss(0, 1e-5),
            }
            message = {
                "tst": iso(at),
                "position": position,
                "speed": chance.gauss(9, 1),
                "route": f"r{bus % 4}",
            }
            found.append(record(message | {"heading": 3 * step + bus}, at, f"bus-{bus}"))
    return sorted(found, key=lambda each: each.timestamp_ms)
