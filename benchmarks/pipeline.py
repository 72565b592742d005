"""One contender's topics: feeding them, timing the contender on them, and checking what it wrote.

The client here is confluent-kafka, so that the worker's own code does not judge it.
"""

import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from confluent_kafka import Consumer, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic

from benchmarks.data import Floats
from benchmarks.measuring import DisagreementError
from benchmarks.processes import PATIENCE_SECONDS, Process, cpu_seconds
from benchmarks.workload import Workload
from tests.support.broker import LocalCluster

PARTITIONS = range(4)
CHECKED_PER_PARTITION = 20
# The tests' broker compacts eagerly and in little memory. These are Kafka's own defaults.
_CLEANER = {"log.cleaner.backoff.ms": 15_000, "log.cleaner.dedupe.buffer.size": 128 << 20}


@contextmanager
def local_broker() -> Iterator[LocalCluster]:
    with LocalCluster(settings=_CLEANER, jvm=("-Xms1g", "-Xmx1g")) as cluster:
        yield cluster


@dataclass(frozen=True)
class Drained:
    """What one backlog cost."""

    messages: int
    seconds: float
    cpu_seconds: float
    broker_cpu_seconds: float


class Pipeline(ExitStack):
    """Owns the contender's processes: they end with it."""

    def __init__(self, broker: LocalCluster, workload: Workload, name: str) -> None:
        super().__init__()
        self.bootstrap, self.workload, self.name = broker.bootstrap, workload, name
        self.app = f"bench-{uuid.uuid4().hex[:8]}"
        self.input, self.results = f"{self.app}.observations", f"{self.app}.results"
        self.processes: list[Process] = []
        self.checked = True
        self._broker_pid = broker.pid(1)
        self._period = 0
        self._client = {"bootstrap.servers": self.bootstrap, "log_level": 3}
        self._offsets = self.enter_context(self._consumer(self.app, "read_uncommitted"))

    def create_topics(self) -> None:
        admin = AdminClient(self._client)
        topics = [NewTopic(name, len(PARTITIONS)) for name in (self.input, self.results)]
        for created in admin.create_topics(topics).values():
            created.result()

    def start(self, command: Sequence[object]) -> Process:
        self.processes.append(self.enter_context(Process(command)))
        return self.processes[-1]

    def drain(self, periods: int) -> Drained:
        """Time the contender on a backlog. It is written in one transaction, so it appears all at once."""
        producer = self._producer({"transactional.id": f"{self.app}-feed", "linger.ms": 100})
        producer.init_transactions()
        producer.begin_transaction()
        for key, value in self.workload.messages(self._next(periods)):
            producer.produce(self.input, value, key)
        producer.flush()
        ends, written = self._ends(self.input), sum(self._ends(self.results))
        before = self._clocks()
        producer.commit_transaction()
        self.processes[0].wait_for(lambda: self._has_committed(ends), f"{self.name} to catch up")
        drained = Drained(periods * self.workload.series, *(self._clocks() - before).tolist())
        if sum(self._ends(self.results)) - written < drained.messages:
            raise DisagreementError(f"{self.name} wrote fewer results than it got messages")
        if self.checked:
            self.workload.check(
                self.name, [self.workload.decode(r.value()) for r in self.newest(self.results)]
            )
        return drained

    def latencies(self, periods: int, rate: float) -> Floats:
        """Seconds from each message's send until a read_committed reader has its result."""
        messages = list(self.workload.messages(self._next(periods)))
        sent: list[float] = []
        sender = threading.Thread(target=self._send_steadily, args=(messages, rate, sent), daemon=True)
        with self._reader(self.results, self._ends(self.results)) as reader:
            sender.start()
            arrivals = [(_next_record(reader), time.perf_counter()) for _ in messages]
        sender.join()
        results = [self.workload.decode(record.value()) for record, _ in arrivals]
        self.workload.check(self.name, results[-CHECKED_PER_PARTITION:])
        sends = {
            (k.decode(), self.workload.decode(v)["t"]): at for (k, v), at in zip(messages, sent, strict=True)
        }
        began = [sends.pop((result["series"], result["t"])) for result in results]
        return np.array([at for _, at in arrivals]) - began

    def round_trips(self, until: Callable[[], bool], new_keys: Iterator[bytes]) -> Floats:
        """As `latencies`, but each message is sent once the one before has its result.

        Returns (n, 2): for one of the workload's messages, and for the first reading of a new series.
        """
        producer, seconds = self._producer({"linger.ms": 0}), []

        def trip(key: bytes, value: bytes) -> tuple[float, Any]:
            began = time.perf_counter()
            producer.produce(self.input, value, key)
            answer = _next_record(reader).value()
            return time.perf_counter() - began, self.workload.decode(answer)

        with self._reader(self.results, self._ends(self.results)) as reader:
            while len(seconds) < 2 or not until():
                for key, value in self.workload.messages(self._next(1)):
                    took, result = trip(key, value)
                    seconds.append((took, trip(next(new_keys), b'{"y": 100.0}')[0]))
        self.workload.check(self.name, [result])
        return np.array(seconds[1:])  # the first waits for both clients to connect

    def newest(self, topic: str) -> list[Any]:
        """The committed records among the last few offsets of each partition."""
        starts = [max(end - CHECKED_PER_PARTITION, 0) for end in self._ends(topic)]
        records, unfinished = [], set(PARTITIONS)
        with self._reader(topic, starts, {"enable.partition.eof": True}) as reader:
            while unfinished:
                if (record := _next_record(reader)).error():
                    unfinished.discard(record.partition())
                else:
                    records.append(record)
        return records

    def _send_steadily(self, messages: list[tuple[bytes, bytes]], rate: float, sent: list[float]) -> None:
        producer = self._producer({"linger.ms": 0})
        producer.list_topics(self.input)
        first = time.perf_counter() + 0.5  # time for both clients to connect
        for number, (key, value) in enumerate(messages):
            time.sleep(max(first + number / rate - time.perf_counter(), 0))
            sent.append(time.perf_counter())
            producer.produce(self.input, value, key)
        producer.flush()

    def _next(self, periods: int) -> range:
        self._period += periods
        return range(self._period - periods, self._period)

    def _clocks(self) -> Floats:
        contender = sum(process.cpu_seconds() for process in self.processes)
        return np.array([time.perf_counter(), contender, cpu_seconds(self._broker_pid)])

    def _ends(self, topic: str) -> list[int]:
        return [self._offsets.get_watermark_offsets(TopicPartition(topic, p))[1] for p in PARTITIONS]

    def _has_committed(self, ends: list[int]) -> bool:
        committed = self._offsets.committed([TopicPartition(self.input, p) for p in PARTITIONS])
        return all(place.offset >= end for place, end in zip(committed, ends, strict=True))

    def _producer(self, settings: dict[str, Any]) -> Any:
        roomy = {"queue.buffering.max.messages": 0, "socket.nagle.disable": True}
        return Producer({**self._client, **roomy, "partitioner": "murmur2_random", **settings})

    def _consumer(self, group: str, isolation: str, settings: dict[str, Any] | None = None) -> Any:
        manual = {"group.id": group, "enable.auto.commit": False, "isolation.level": isolation}
        return closing(Consumer({**self._client, **manual, **(settings or {})}))

    @contextmanager
    def _reader(self, topic: str, starts: list[int], settings: dict[str, Any] | None = None) -> Iterator[Any]:
        prompt = {"fetch.wait.max.ms": 100, **(settings or {})}
        with self._consumer(f"{self.app}-reader", "read_committed", prompt) as reader:
            reader.assign([TopicPartition(topic, p, starts[p]) for p in PARTITIONS])
            yield reader


def _next_record(reader: Any) -> Any:
    if (record := reader.poll(PATIENCE_SECONDS)) is None:
        raise TimeoutError("no result came")
    return record
