"""An application with a source, fed as Telegraf would: no key, and several readings in a message."""

import json
import tomllib
from collections import defaultdict
from contextlib import contextmanager

import msgpack

from streamfilter.sources.source import Source
from tests.kafka.judge import SECONDS
from tests.kafka.pipeline import Pipeline, trend
from tests.kafka.processes import START_SECONDS, in_background, wait_for

RULES = """
series = "{tags.host}/{name}/{field}"
where = { name = ["mem", "disk"] }
[fields]
t = "timestamp"
y = "fields.*"
"""
FIRST_SECOND = 1_800_000_000
SKEWS = (0, 0, -3600, 40, 7200)  # of the hosts' clocks


class SourcePipeline(Pipeline):
    """`plain` holds the readings that were sent, `bad` where the unreadable messages went."""

    def __init__(self, *arguments, **settings):
        super().__init__(*arguments, **settings)
        self.document = trend(period="10s")
        self.topic = f"{self.app.name}-metrics"
        self.plain, self.bad, self.passed_over = [], [], 0
        self._periods = 0

    def source(self, lines="", topics=None, partitions=4, rules=RULES):
        """Write the source file, and create its topics."""
        self.topics = topics or [self.topic]
        for name in self.topics:
            if not self.judge.topic(name):
                self.judge.create(name, partitions)
        self.file = self.folder / "source.toml"
        self.file.write_text(f"topics = {json.dumps(self.topics)}\n{lines}\n{rules}")
        return self

    def start(self, *arguments, **settings):
        return super().start("--source", self.file, *arguments, **settings)

    def _work_here(self, meanwhile, settings):
        source = Source.from_dict(tomllib.loads(self.file.read_text()))
        return super()._work_here(meanwhile, {"source": source, **settings})

    def scatter(self, periods, hosts=5, topic=None, partitions=4, by_host=False):
        """In runs, as a sticky partitioner does. `by_host` keeps each host on one partition."""
        topic, partition, chance = topic or self.topic, 0, self._random
        for period in range(self._periods, self._periods + periods):
            for host in range(hosts):
                t = FIRST_SECOND + 10 * period + SKEWS[host % len(SKEWS)]
                for name in ("mem", "disk", "cpu"):
                    partition = chance.randrange(partitions) if chance.random() < 0.2 else partition
                    where = {"topic": topic, "partition": host % partitions if by_host else partition}
                    self._send_one(f"{topic[-1]}{host}", name, t, where)
        self._periods += periods
        assert self._producer.flush(SECONDS) == 0

    def _send_one(self, host, name, t, where):
        fields = {"used": self._random.gauss(50, 2), "free": self._random.randrange(1000)}
        message = {"fields": fields | {"mode": "rw"}, "name": name, "tags": {"host": host}, "timestamp": t}
        self._producer.produce(value=json.dumps(message), **where)
        if name == "cpu":
            self.passed_over += 1
        else:
            self.plain += [(f"{host}/{name}/{field}", {"t": t, "y": y}) for field, y in fields.items()]
        if self._random.random() < 0.01:
            self._producer.produce(value=b"{cut", on_delivery=lambda _, sent: self.bad.append(sent), **where)

    @contextmanager
    def load(self, **how):

        def keep_sending(done):
            while not done.wait(0.1):
                self.scatter(1, **how)

        with in_background(keep_sending):
            yield

    def passed_on(self):
        return self.judge.count(self.app.input)

    def drain(self, count=None):
        """Until the source has passed everything on."""

        def done():
            letters = self.judge.count(self.app.dead_letters)
            return self.passed_on() >= len(self.plain) and letters >= len(self.bad)

        wait_for(done, "the source to catch up", START_SECONDS)

    def check(self):
        """Each reading once, in its series' order; each unreadable message once, by its place."""
        app, judge = self.app, self.judge
        self.drain()
        wait_for(lambda: not judge.has_open_transaction(app.input), "every transaction to end")
        found = [(m.key().decode(), msgpack.unpackb(m.value())) for m in judge.messages(app.input)]
        assert by_key(found) == by_key(self.plain) != {}
        letters = [(m.value(), *place_of(m)) for m in judge.messages(app.dead_letters)]
        assert sorted(letters) == sorted((b"{cut", m.topic(), m.partition(), m.offset()) for m in self.bad)

    def aborted(self):
        return len(self.judge.messages(self.app.input, "read_uncommitted")) - len(self.plain)


def by_key(pairs):
    grouped = defaultdict(list)
    for key, value in pairs:
        grouped[key].append(value)
    return grouped


def place_of(letter):
    facts = {name.rpartition(".")[2]: value.decode() for name, value in letter.headers()}
    return facts["topic"], int(facts["partition"]), int(facts["offset"])


def passing(worker):
    """Wait until its source commits something more."""
    before = worker.metric("source_messages_total")
    wait_for(lambda: worker.metric("source_messages_total") > before, "the source to commit", START_SECONDS)
    return worker
