"""Connecting to a cluster, and asking it about topics or to change them."""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

from aiokafka import errors
from aiokafka.client import AIOKafkaClient
from aiokafka.conn import collect_hosts, create_conn
from aiokafka.protocol.admin import CreatePartitionsRequest, CreateTopicsRequest, DescribeConfigsRequest
from aiokafka.protocol.metadata import MetadataRequest

from streamfilter.errors import InputError
from streamfilter.kafka.client.internals import close_client
from streamfilter.kafka.failures import BROKER_ERRORS, TopicUnfitError, describe, refusal

log = logging.getLogger(__name__)

Client: TypeAlias = AIOKafkaClient  # outside this package it is only passed along
Settings = dict[str, Any]  # what `Connection.settings` gives

REQUEST_SECONDS = 10
# The longest that a step may go without progress, retries included.
PATIENCE_SECONDS = 30
FOREVER = 2**63 - 1
_BATCH_BYTES = 2 << 20
_TOPIC_RESOURCE = 2


@dataclass(frozen=True)
class Topic:
    """A topic as the broker describes it."""

    name: str
    partitions: int
    config: dict[str, str]

    @property
    def max_bytes(self) -> int:
        return int(self.config["max.message.bytes"])

    @property
    def max_record_bytes(self) -> int:
        """Of key, value and headers. The rest is for framing, and for a codec that makes its input larger."""
        return self.max_bytes - self.max_bytes // 128 - 256

    @property
    def max_batch_bytes(self) -> int:
        return min(self.max_record_bytes, _BATCH_BYTES)

    def timestamp_window(self, now_ms: int) -> tuple[int, int]:
        """The timestamps that the broker is sure to take during the next transaction."""
        before = int(self.config.get("message.timestamp.before.max.ms", FOREVER))
        after = int(self.config.get("message.timestamp.after.max.ms", FOREVER))
        leeway = 60_000  # for the difference between clocks, and the time until the write
        return max(now_ms - max(before - leeway, 0), 0), now_ms + max(after - leeway, 0)


@asynccontextmanager
async def open_client(settings: Settings) -> AsyncIterator[Client]:
    client = AIOKafkaClient(**settings)
    try:
        try:
            await client.bootstrap()
        except errors.KafkaConnectionError:
            raise await _why_unreachable(settings) from None
        yield client
    finally:
        await close_client(client)


async def _why_unreachable(settings: Settings) -> Exception:
    """aiokafka only logs why it could not connect, so connect once more and look."""
    addresses, reason = settings["bootstrap_servers"], "the connection failed"
    security = {key: settings[key] for key in settings if key.startswith(("security_", "ssl_", "sasl_"))}
    for host, port, _ in collect_hosts(addresses):
        try:
            async with asyncio.timeout(REQUEST_SECONDS / 2):
                link = await create_conn(host, port, **security)
                try:
                    await link.send(MetadataRequest([]))
                finally:
                    link.close()
        except BROKER_ERRORS as error:
            if refused := refusal(error):
                return refused
            reason = describe(error)
        except EOFError:
            reason = "the broker closed the connection"
    return ConnectionError(
        f"cannot reach Kafka at {','.join(addresses)} ({reason}): check the address, "
        "and whether that listener wants --tls, --tls-cert or --sasl-username"
    )


async def partition_counts(client: Client, names: Iterable[str]) -> dict[str, int]:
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


async def describe_topics(client: Client, names: Iterable[str]) -> dict[str, Topic]:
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


async def create_topics(
    client: Client, layouts: dict[str, tuple[int, dict[str, object]]], replication_factor: int | None
) -> None:
    """`layouts` gives each topic's partitions and settings. One that exists by now is left as it is."""
    topics: list[tuple[object, ...]] = [
        (name, partitions, replication_factor or -1, [], [(k, str(v)) for k, v in config.items()])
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
                "mend that, or create the topic as docs/guides/kafka.md describes"
            )
    await _until_known(client, dict.fromkeys(layouts, 1))


async def add_partitions(client: Client, totals: dict[str, int]) -> None:
    """Raise each topic to its total, if the broker allows it."""
    changes = [(name, (partitions, None)) for name, partitions in totals.items()]
    request = CreatePartitionsRequest(changes, REQUEST_SECONDS * 1000, False)
    reply = await client.send(client.get_random_node(), request)
    # Another worker may have been quicker. After any other error, the caller's check names the cure.
    widened = (0, errors.InvalidPartitionsError.errno)
    await _until_known(
        client, {name: totals[name] for name, code, _ in reply.topic_errors if code in widened}
    )


async def _until_known(client: Client, partitions: dict[str, int]) -> None:
    """Brokers learn of a change one by one."""
    request = MetadataRequest(list(partitions), allow_auto_topic_creation=False)
    async with asyncio.timeout(PATIENCE_SECONDS):
        for broker in client.cluster.brokers():
            while await client.ready(broker.nodeId):
                reply = await client.send(broker.nodeId, request)
                if all(len(found) >= partitions[name] for _, name, _, found in reply.topics):
                    break
                await asyncio.sleep(0.05)
