"""An application's five topics: their names, their creation, and what they must be like."""

import asyncio
import logging
import re
from collections.abc import Iterable
from dataclasses import dataclass

from aiokafka import errors
from aiokafka.client import AIOKafkaClient
from aiokafka.protocol.admin import CreatePartitionsRequest, CreateTopicsRequest, DescribeConfigsRequest
from aiokafka.protocol.metadata import MetadataRequest

from streamfilter.errors import InputError
from streamfilter.kafka.client.reader import end_offset
from streamfilter.kafka.connection import PATIENCE_SECONDS, REQUEST_SECONDS

log = logging.getLogger(__name__)

DEFAULT_PARTITIONS = 4
SMALLEST_LIMIT = 4096  # of max.message.bytes: a shortened dead letter fits in this
_TOPIC_RESOURCE = 2
_FOREVER = 2**63 - 1
_NAME = re.compile(r"[a-zA-Z0-9._-]+")

# Results and dead letters keep the input's timestamp, whatever the input topic let in.
_OUTPUT = {
    "cleanup.policy": "delete",
    "max.message.bytes": 2 << 20,
    "message.timestamp.after.max.ms": _FOREVER,
}
# The newest segment is never compacted, and a restore reads all of it: so keep segments small.
_COMPACTED = {
    "cleanup.policy": "compact",
    "max.message.bytes": 4 << 20,
    "segment.bytes": 32 << 20,
    "segment.ms": 3_600_000,
}


class TopicUnfitError(errors.KafkaError):  # type: ignore[misc]
    """A topic is missing or takes only small records. A running worker waits until that is mended."""

    def __str__(self) -> str:
        return str(self.args[0])


@dataclass(frozen=True)
class App:
    """The names that belong to one application. `name` is also its consumer group."""

    name: str
    input_topic: str | None = None

    def __post_init__(self) -> None:
        for flag, name, longest in (("--app", self.name, 200), ("--input", self.input, 249)):
            if not _NAME.fullmatch(name) or len(name) > longest:
                raise InputError(f"{flag} {name!r}: use up to {longest} letters, digits, '.', '_' and '-'")
        if self.input in (*self.outputs, self.models):
            raise InputError(f"--input {self.input} is one of the application's own topics: name another")

    @property
    def input(self) -> str:
        return self.input_topic or f"{self.name}.observations"

    @property
    def results(self) -> str:
        return f"{self.name}.results"

    @property
    def dead_letters(self) -> str:
        return f"{self.name}.dead-letters"

    @property
    def state(self) -> str:
        return f"{self.name}.state"

    @property
    def models(self) -> str:
        return f"{self.name}.models"

    @property
    def outputs(self) -> tuple[str, str, str]:
        return self.results, self.dead_letters, self.state

    @property
    def topics(self) -> tuple[str, ...]:
        return self.input, *self.outputs, self.models

    def transactional_id(self, partition: int) -> str:
        """The same for every owner of the partition, so that each fences the one before."""
        return f"{self.name}:{self.input}:{partition}"


@dataclass(frozen=True)
class Sizing:
    """For topics that have to be created. Without a replication factor, the broker's default applies."""

    partitions: int = DEFAULT_PARTITIONS
    replication_factor: int | None = None


@dataclass(frozen=True)
class Topic:
    """A topic as the broker describes it."""

    name: str
    partitions: int
    config: dict[str, str]

    @property
    def max_bytes(self) -> int:
        return int(self.config["max.message.bytes"])

    def timestamp_window(self, now_ms: int) -> tuple[int, int]:
        """The timestamps that the broker is sure to take during the next transaction."""
        before = int(self.config.get("message.timestamp.before.max.ms", _FOREVER))
        after = int(self.config.get("message.timestamp.after.max.ms", _FOREVER))
        leeway = 60_000  # for the difference between clocks, and the time until the write
        return max(now_ms - max(before - leeway, 0), 0), now_ms + max(after - leeway, 0)


def output_places(app: App, topics: dict[str, Topic], partition: int) -> dict[str, int]:
    """The partition of each output that an input partition writes to. Only dead letters may have fewer."""
    return {name: partition % topics[name].partitions for name in app.outputs}


async def partition_counts(client: AIOKafkaClient, names: Iterable[str]) -> dict[str, int]:
    """Of the topics that exist. Never makes the broker create one."""
    request = MetadataRequest(list(names), allow_auto_topic_creation=False)
    reply = await client.send(client.get_random_node(), request)
    counts = {}
    for code, name, _, partitions in reply.topics:
        if code == 0:
            counts[name] = len(partitions)
        elif code != errors.UnknownTopicOrPartitionError.errno:
            raise errors.for_code(code)(name)
    return counts


async def count_partitions(client: AIOKafkaClient, name: str) -> int:
    """Of a topic that a command cannot do without."""
    counts = await partition_counts(client, [name])
    if name not in counts:
        raise InputError(f"there is no topic {name}: check --app, or begin with `streamfilter publish`")
    return counts[name]


async def describe_topics(client: AIOKafkaClient, names: Iterable[str]) -> dict[str, Topic]:
    wanted = list(names)
    counts = await partition_counts(client, wanted)
    if missing := [name for name in wanted if name not in counts]:
        raise TopicUnfitError(f"topic {missing[0]} is missing: a worker creates it when it starts")
    request = DescribeConfigsRequest([(_TOPIC_RESOURCE, name, None) for name in wanted], False)
    reply = await client.send(client.get_random_node(), request)
    topics = {}
    for code, _, _, name, entries in reply.resources:
        if code:
            raise errors.for_code(code)(name)
        topics[name] = Topic(name, counts[name], {entry[0]: entry[1] for entry in entries})
    return topics


async def create_missing(client: AIOKafkaClient, app: App, sizing: Sizing, *, need_input: bool) -> None:
    """Without `need_input`, an application that exists is not given an input: it may read another topic."""
    counts = await partition_counts(client, app.topics)
    if app.input not in counts and (need_input or app.state not in counts):
        await _create(client, {app.input: (counts.get(app.state, sizing.partitions), {})}, sizing)
        counts = await partition_counts(client, app.topics)
    partitions = counts.get(app.input) or counts.get(app.state) or sizing.partitions
    wanted = {
        app.results: (partitions, _OUTPUT),
        app.dead_letters: (partitions, _OUTPUT),
        app.state: (partitions, _COMPACTED),
        app.models: (1, _COMPACTED),
    }
    if missing := {name: layout for name, layout in wanted.items() if name not in counts}:
        await _create(client, missing, sizing)


async def _create(
    client: AIOKafkaClient, layouts: dict[str, tuple[int, dict[str, object]]], sizing: Sizing
) -> None:
    topics: list[tuple[object, ...]] = [
        (name, partitions, sizing.replication_factor or -1, [], [(k, str(v)) for k, v in config.items()])
        for name, (partitions, config) in layouts.items()
    ]
    request = CreateTopicsRequest(topics, REQUEST_SECONDS * 1000, False)
    for name, code, reason in (await client.send(client.get_random_node(), request)).topic_errors:
        error = errors.for_code(code)
        if code == 0:
            log.info("created topic %s with %d partitions", name, layouts[name][0])
        elif error.retriable:
            raise error(name)
        elif error is not errors.TopicAlreadyExistsError:
            raise InputError(
                f"cannot create topic {name} ({reason or error.__name__}): "
                "mend that, or create the topic as docs/kafka.md describes"
            )
    await _until_known(client, dict.fromkeys(layouts, 1))


async def _until_known(client: AIOKafkaClient, partitions: dict[str, int]) -> None:
    """Brokers learn of a change one by one."""
    request = MetadataRequest(list(partitions), allow_auto_topic_creation=False)
    async with asyncio.timeout(PATIENCE_SECONDS):
        for broker in client.cluster.brokers():
            while await client.ready(broker.nodeId):
                reply = await client.send(broker.nodeId, request)
                if all(len(found) >= partitions[name] for _, name, _, found in reply.topics):
                    break
                await asyncio.sleep(0.05)


async def widen_unused(client: AIOKafkaClient, app: App) -> None:
    """Give the outputs of an application that has never run as many partitions as its input."""
    counts = await partition_counts(client, app.topics)
    narrow = {name: counts[app.input] for name in app.outputs if counts[name] < counts[app.input]}
    if app.state not in narrow:
        return
    for name in narrow:
        for partition in range(counts[name]):
            if await end_offset(client, name, partition):
                return
    changes = [(name, (partitions, None)) for name, partitions in narrow.items()]
    request = CreatePartitionsRequest(changes, REQUEST_SECONDS * 1000, False)
    reply = await client.send(client.get_random_node(), request)
    # Another worker may have been quicker. After any other error, the check names the cure.
    widened = (0, errors.InvalidPartitionsError.errno)
    await _until_known(
        client, {name: narrow[name] for name, code, _ in reply.topic_errors if code in widened}
    )


def require_compacted(topic: Topic) -> None:
    if (policy := topic.config["cleanup.policy"]) != "compact":
        raise InputError(
            f"topic {topic.name} has cleanup.policy={policy}, so retention would delete records "
            "that are still needed: set cleanup.policy=compact on it"
        )


def check_models_topic(topic: Topic) -> None:
    require_compacted(topic)
    if topic.partitions != 1:
        raise InputError(
            f"topic {topic.name} has {topic.partitions} partitions, but versions need one order: "
            "delete it and publish the models again"
        )


def repartitioned(app: App, now: int, before: int) -> InputError:
    return InputError(
        f"topic {app.input} has {now} partitions but the state in {app.state} is laid out for {before}, "
        f"so series would lose their state: start a new --app, or reprocess as docs/kafka.md describes"
    )


async def check_for_worker(client: AIOKafkaClient, app: App) -> dict[str, Topic]:
    """Describe the topics that a worker writes, and refuse any on which it cannot keep its guarantee."""
    topics = await describe_topics(client, app.topics)
    partitions, state, results = topics[app.input].partitions, topics[app.state], topics[app.results]
    require_compacted(state)
    check_models_topic(topics[app.models])
    if state.partitions < partitions:
        raise repartitioned(app, partitions, state.partitions)
    if results.partitions < partitions:
        raise InputError(
            f"topic {app.results} has fewer partitions than {app.input}: raise its count to {partitions}"
        )
    if "compact" in topics[app.dead_letters].config["cleanup.policy"]:
        raise InputError(
            f"topic {app.dead_letters} is compacted, so it takes no record without a key: "
            "set cleanup.policy=delete on it"
        )
    for name in app.outputs:
        if topics[name].max_bytes < SMALLEST_LIMIT:
            raise TopicUnfitError(
                f"topic {name} takes only {topics[name].max_bytes} bytes: "
                f"raise its max.message.bytes to at least {SMALLEST_LIMIT}"
            )
    return topics
