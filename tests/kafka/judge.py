"""Kafka as confluent-kafka sees it: the product's own client is never the judge of its output."""

from collections import defaultdict

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    IsolationLevel,
    KafkaException,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewPartitions,
    NewTopic,
    OffsetSpec,
)

from tests.kafka.processes import wait_for

SECONDS = 90


class Judge:
    def __init__(self, bootstrap):
        self._settings = {"bootstrap.servers": bootstrap, "log_level": 0, "reconnect.backoff.max.ms": 300}
        self.admin = AdminClient(self._settings)
        self._logs = {}

    def close(self):
        for consumer, _ in self._logs.values():
            consumer.close()
        self._logs.clear()

    def producer(self, **settings):
        """Keywords spell librdkafka's dots as underscores."""
        named = {name.replace("_", "."): value for name, value in settings.items()}
        return Producer({**self._settings, "enable.idempotence": True, "partitioner": "murmur2", **named})

    def topic(self, name):
        return self.admin.list_topics(timeout=SECONDS).topics.get(name)

    def create(self, name, partitions=1, config=None):
        self.admin.create_topics([NewTopic(name, partitions, config=config or {})])[name].result(SECONDS)
        wait_for(lambda: self.topic(name), f"topic {name}")
        # If a new leader refuses a producer's first batch and takes its second, the first is lost in silence.
        self.ends(name)

    def delete(self, name):
        self.admin.delete_topics([name])[name].result(SECONDS)
        wait_for(lambda: not self.topic(name), f"the end of topic {name}")

    def widen(self, name, partitions):
        self.admin.create_partitions([NewPartitions(name, partitions)])[name].result(SECONDS)
        wait_for(lambda: len(self.topic(name).partitions) == partitions, f"more partitions of {name}")
        self.ends(name)

    def config(self, name):
        [described] = self.admin.describe_configs([ConfigResource("topic", name)]).values()
        return {key: entry.value for key, entry in described.result(SECONDS).items()}

    def configure(self, name, config):
        """A broker shows a change before it applies it, but applies it before it shows the next."""
        self._alter(name, config)
        self._alter(name, {"file.delete.delay.ms": str(int(self.config(name)["file.delete.delay.ms"]) + 1)})

    def _alter(self, name, config):
        entries = [ConfigEntry(k, v, incremental_operation=AlterConfigOpType.SET) for k, v in config.items()]
        resource = ConfigResource("topic", name, incremental_configs=entries)
        self.admin.incremental_alter_configs([resource])[resource].result(SECONDS)
        wait_for(lambda: config.items() <= self.config(name).items(), f"the new settings of {name}")

    def ends(self, name, isolation=IsolationLevel.READ_UNCOMMITTED):
        def ask():
            wanted = {TopicPartition(name, p): OffsetSpec.latest() for p in self.topic(name).partitions}
            try:
                answers = self.admin.list_offsets(wanted, isolation_level=isolation, request_timeout=10)
                return {where.partition: answer.result().offset for where, answer in answers.items()}
            except KafkaException:  # a leader is changing
                return None

        return wait_for(ask, f"the end offsets of {name}")

    def has_open_transaction(self, name):
        return self.ends(name) != self.ends(name, IsolationLevel.READ_COMMITTED)

    def seen(self, name, isolation="read_committed"):
        """Partition ▸ the messages that a consumer has got so far, from the beginning."""
        if (name, isolation) not in self._logs:
            consumer = Consumer(
                self._settings
                | {"group.id": "judge", "enable.auto.commit": False, "isolation.level": isolation}
                | {"fetch.wait.max.ms": 100, "fetch.error.backoff.ms": 100, "auto.offset.reset": "earliest"}
            )
            consumer.assign([TopicPartition(name, p, OFFSET_BEGINNING) for p in self.topic(name).partitions])
            self._logs[name, isolation] = consumer, defaultdict(list)
        consumer, log = self._logs[name, isolation]
        while messages := consumer.consume(10_000, 0):
            for message in messages:
                if message.error() is None:
                    log[message.partition()].append(message)
        return log

    def read(self, name, isolation="read_committed"):
        """As `seen`, once the consumer has come to the topic's present end."""
        ends = self.ends(name)

        def at_end():
            self.seen(name, isolation)
            reached = self._logs[name, isolation][0].position([TopicPartition(name, p) for p in ends])
            return all(max(where.offset, 0) >= ends[where.partition] for where in reached)

        wait_for(at_end, f"the end of {name}")
        return self.seen(name, isolation)

    def messages(self, name, isolation="read_committed"):
        return [message for _, log in sorted(self.read(name, isolation).items()) for message in log]

    def count(self, name):
        return sum(map(len, self.seen(name).values()))
