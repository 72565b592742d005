"""One application on a real broker, with the oracle that every fault test ends on."""

import asyncio
import json
import random
from collections import Counter
from contextlib import contextmanager

import msgpack

from streamfilter.engine import Catalog, Engine, Options, warm_up
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.failures import run
from streamfilter.kafka.topics import App
from streamfilter.kafka.worker.context import WorkerSettings
from streamfilter.kafka.worker.worker import Worker
from streamfilter.model.document import Document, write_documents
from streamfilter.monitor.metrics import Metrics
from tests.kafka.judge import SECONDS, Judge
from tests.kafka.processes import START_SECONDS, WorkerProcess, command, in_background, wait_for


def trend(obs_var=1.0, **keys):
    params = {"obs_var": obs_var, "level_var": 0.1, "slope_var": 0.01}
    return Document.from_dict({"name": "trend", "kind": "linear_trend", "params": params, **keys})


class Pipeline:
    """Workers connect to `bootstrap`; the test itself to `direct`, if that differs."""

    def __init__(self, bootstrap, name, folder, direct=None):
        self.app = App(name)
        self.folder = folder
        self.connection = Connection(direct or bootstrap)
        self.judge = Judge(direct or bootstrap)
        self.workers = []
        self.document = trend()
        self.sent = 0
        self._bootstrap = bootstrap
        self._producer = self.judge.producer()
        self._random = random.Random(0)
        self._steps = Counter()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for worker in self.workers:
            worker.kill()
            print(f"--- worker {worker.port}\n{worker.log[-6000:]}")  # shown if the test failed
        self.judge.close()

    def command(self, name, *arguments, **settings):
        where = ["-b", self.connection.bootstrap_server, "--app", self.app.name]
        return command(name, *where, *arguments, **settings)

    def publish(self, *documents, partitions=4, arguments=()):
        path = self.folder / "models.jsonl"
        write_documents(path, documents or [self.document])
        self.command("publish", path, "--partitions", partitions, *arguments)
        return self

    def start(self, *arguments, **settings):
        warm_up()  # into the cache, or each process would compile the same kernels
        where = ["-b", self._bootstrap, "--app", self.app.name]
        self.workers.append(WorkerProcess(self.folder, [*where, *arguments], **settings))
        return self.workers[-1]

    def work_here(self, until=None, **settings):
        """Run a worker in this process until `until` returns (default: `drain`). Returns its metrics."""
        return self._work_here(lambda: asyncio.to_thread(until or self.drain), settings)

    def refused(self, after=lambda: None, **settings):
        """Run a worker in this process until it raises."""

        async def patience():
            await asyncio.to_thread(after)
            await asyncio.sleep(SECONDS)

        self._work_here(patience, settings)

    def _work_here(self, meanwhile, settings):
        settings = WorkerSettings(self.connection, self.app, **{"session_seconds": 30, **settings})
        metrics = Metrics()
        warm_up(settings.options)

        async def work():
            worker = Worker(settings, metrics)
            test = asyncio.ensure_future(meanwhile())
            test.add_done_callback(lambda _: worker.stop())
            await worker.run()
            await test

        run(work())
        return metrics.registry

    def produce(self, messages, topic=None, **details):
        for key, value in messages:
            self._producer.produce(topic or self.app.input, key=key, value=value, **details)
            self.sent += topic is None
        assert self._producer.flush(SECONDS) == 0

    def new_producer(self):
        """An idempotent producer cannot go on in a log that was cut or replaced."""
        self._producer = self.judge.producer()

    def readings(self, count, series=40):
        """Every other series leaves out the time, so a reading that counts twice shifts all after it."""
        for _ in range(count):
            number = self._random.randrange(series)
            key = f"sensor-{number}"
            if self._random.random() < 0.03:
                yield key, self._random.choice([b"{not json", b'{"y": "high"}', b'{"other": 1}'])
                continue
            self._steps[key] += self._random.choice([1, 1, 1, 3])
            row = {"y": None if self._random.random() < 0.05 else self._random.gauss(self._steps[key], 2)}
            if number % 2:
                row["t"] = self._steps[key]
            yield key, msgpack.packb(row) if number % 3 else json.dumps(row).encode()

    def send(self, count, series=40):
        self.produce(self.readings(count, series))

    @contextmanager
    def load(self):
        """A few hundred messages a second, also while brokers are down."""

        def keep_sending(done):
            while not done.wait(0.03):
                if len(self._producer) < 5000:
                    for key, value in self.readings(10):
                        self._producer.produce(self.app.input, key=key, value=value)
                        self.sent += 1
                self._producer.poll(0)

        with in_background(keep_sending):
            yield
        assert self._producer.flush(SECONDS) == 0

    def answered(self):
        return self.judge.count(self.app.results) + self.judge.count(self.app.dead_letters)

    def drain(self, count=None):
        wanted = self.sent if count is None else count
        seconds = SECONDS if self.answered() else START_SECONDS
        wait_for(lambda: self.answered() >= wanted, f"answers to {wanted} messages", seconds)

    def results(self):
        return [msgpack.unpackb(message.value()) for message in self.judge.messages(self.app.results)]

    def aborted(self):
        """How many results were written but never committed."""
        written = self.judge.messages(self.app.results, "read_uncommitted")
        return len(written) - len(self.judge.messages(self.app.results))

    def check(self, options=None):
        """The oracle: in time, each input has the one answer of an unbroken run, and nothing stays open."""
        app, judge = self.app, self.judge
        inputs = judge.read(app.input)
        assert sum(map(len, inputs.values())) == self.sent > 0
        self.drain()
        wait_for(lambda: not any(map(judge.has_open_transaction, app.outputs)), "every transaction to end")
        results, letters = judge.read(app.results), judge.read(app.dead_letters)
        assert self.answered() == self.sent
        for partition, messages in inputs.items():
            engine = Engine(Catalog([self.document]), options or Options())
            unbroken = engine.process([m.key() for m in messages], [m.value() for m in messages])
            expected = list(zip(unbroken.keys, unbroken.values, strict=True))
            assert [(m.key(), m.value()) for m in results[partition]] == expected
            rejected = [(messages[index], code) for index, code, _ in unbroken.rejections]
            assert [(m.key(), m.value(), *origin(m)) for m in letters[partition]] == [
                (m.key(), m.value(), m.offset(), code) for m, code in rejected
            ]


def origin(letter):
    """The input offset and the code that a dead letter names."""
    headers = dict(letter.headers())
    return int(headers["__streams.errors.offset"]), headers["__streams.errors.exception"].decode()
