"""Made-up topics, and what the files that were guessed for one make of it."""

import json
import random
import tomllib
from datetime import UTC, datetime

from streamfilter.engine import Catalog, Engine, Options
from streamfilter.model.document import read_documents
from streamfilter.sources.guess.account import account
from streamfilter.sources.guess.files import model_text, source_text
from streamfilter.sources.guess.guess import guess_source
from streamfilter.sources.guess.plan import plan_models
from streamfilter.sources.guess.rows import Sampled
from streamfilter.sources.rules import Rules
from streamfilter.sources.source import Source

START = 1_772_375_400


def iso(seconds):
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def record(value, seconds=START, key=None, topic="metrics"):
    key, value = (
        x if x is None or isinstance(x, bytes) else (x if isinstance(x, str) else json.dumps(x)).encode()
        for x in (key, value)
    )
    return Sampled(topic, key, value, int(seconds * 1000))


def telegraf(rounds, hosts=("a", "b"), seed=0, disk=(40, 0.01)):
    """`disk` is the percentage of /var that is in use, and its growth in a round."""
    chance, totals = random.Random(seed), {}

    def total(name, mean):
        totals[name] = totals.get(name, 10**9) + max(round(chance.gauss(mean, mean / 10)), 0)
        return totals[name]

    for step in range(rounds):
        for host in hosts:
            cpus = [
                ("cpu", {"cpu": cpu}, {"usage_idle": chance.gauss(80, 3)}) for cpu in ("cpu0", "cpu-total")
            ]
            disks = [
                (
                    "disk",
                    {"device": device, "fstype": "ext4", "mode": "rw", "path": path},
                    {
                        "total": 10**11,
                        "used": int(share * 1e9),
                        "used_percent": share,
                        "inodes_total": 6553600,
                    },
                )
                for device, path, share in [("sda1", "/", 30.0), ("sdb1", "/var", disk[0] + disk[1] * step)]
            ]
            net = {"bytes_recv": total(host, 50_000), "packets_sent": total(host + "p", 100), "err_in": 0}
            for name, tags, fields in [
                *cpus,
                *disks,
                ("mem", {}, {"available": round(chance.gauss(1.77e9, 1e7)), "swap_total": 2**31}),
                ("net", {"interface": "eth0"}, net),
                ("system", {}, {"load1": round(chance.lognormvariate(0, 0.3), 2), "n_cpus": 2, "up": True}),
                ("system", {}, {"uptime": 86_400 + 10 * step}),
                ("system", {}, {"uptime_format": f"1 day, 0:{step // 6:02}"}),
            ]:
                yield {
                    "fields": fields,
                    "name": name,
                    "tags": {"host": host} | tags,
                    "timestamp": START + 10 * step,
                }


def as_records(messages):
    return [record(message, message["timestamp"]) for message in messages]


def as_line(message):
    def spell(value):
        return f"{value}i" if type(value) is int else json.dumps(value)

    tags = "".join(f",{name}={value}" for name, value in message["tags"].items())
    fields = ",".join(f"{name}={spell(value)}" for name, value in message["fields"].items())
    return f"{message['name']}{tags} {fields} {message['timestamp'] * 10**9}"


def moments(rounds, pace="aligned", devices=4, seed=0):
    """Each reading's time, device and number in the device's own count, in time order."""
    chance, found = random.Random(seed), []
    for device in range(devices):
        now = START + (0 if pace in ("aligned", "jittered") else 10 * device / devices)
        now += chance.uniform(0, 2) if pace == "own" else 0
        for step in range(rounds):
            found.append(
                (round(now + (chance.uniform(0, 0.8) if pace in ("jittered", "own") else 0), 3), device, step)
            )
            now += chance.expovariate(0.1) + 0.002 if pace == "random" else 10
    return sorted(found)


class Written:
    """The two files, read back as a worker reads them."""

    def __init__(self, records, folder, registry=None, **choices):
        self.records, self.registry = records, registry
        guess = guess_source(sorted({each.topic for each in records}), records, registry, **choices)
        plan = plan_models(guess)
        self.source_text, self.model_text = source_text(guess), model_text(guess, plan)
        self.account = account(guess, plan)
        self.keys = tomllib.loads(self.source_text)
        self.path = folder / "model.toml"
        self.use(self.model_text)
        self.rules = Rules(Source.from_dict(self.keys), registry)
        self.ids = {key.decode() for each in records for key in self.rules.readings(*each).keys}

    def use(self, text):
        self.path.write_text(text, encoding="utf-8")
        self.catalog = Catalog(read_documents(self.path))

    @property
    def counters(self):
        return {name for name in self.ids if self.catalog.match(name).counter}

    def period(self, series):
        return self.catalog.match(series).clock.period

    def run(self, records=None):
        """The engine's rejections and alerts."""
        keys, values, stamps = [], [], []
        for each in records or self.records:
            found = self.rules.readings(*each)
            keys += found.keys
            values += found.values
            stamps += [each.timestamp_ms] * len(found.keys)
        engine = Engine(self.catalog, Options())
        outcome = engine.process(keys, values, stamps)
        return outcome.rejections, [json.loads(alert.to_json()) for alert in engine.alerts()]
