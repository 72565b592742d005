"""Connecting to a cluster, and asking it about topics or to change them."""

import asyncio
import errno
import logging
import socket
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

from aiokafka import errors
from aiokafka.conn import collect_hosts, create_conn
from aiokafka.protocol.admin import CreatePartitionsRequest, CreateTopicsRequest, DescribeConfigsRequest
from aiokafka.protocol.metadata import MetadataRequest

from streamfilter.errors import InputError
from streamfilter.kafka.client import links
from streamfilter.kafka.client.internals import close_client
from streamfilter.kafka.failures import (
    BROKER_ERRORS,
    TokenError,
    TopicUnfitError,
    UnreachableError,
    describe,
    refusal,
)

log = logging.getLogger(__name__)

Client: TypeAlias = links.Client  # outside this package it is only passed along
Settings = dict[str, Any]  # what `Connection.settings` gives

REQUEST_SECONDS = 10
# The longest that a step may go without progress, retries included.
PATIENCE_SECONDS = 30
FOREVER = 2**63 - 1
_BATCH_BYTES = 2 << 20
REQUEST_FRAMING = 2048  # bytes that a request adds to one batch, at most
_TOPIC_RESOURCE = 2
_SETTING_REFUSED = (errors.InvalidConfigurationError.errno, errors.PolicyViolationError.errno)
_NOTHING_THERE = (errno.ECONNREFUSED, errno.EHOSTUNREACH, errno.ENETUNREACH)


@dataclass(frozen=True)
class Topic:
    """A topic as the broker describes it."""

    name: str
    partitions: int
    config: dict[str, str]
    short: frozenset[int] = frozenset()  # the partitions with too few in-sync replicas to take a write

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
        before, after = self._timestamp_limit("before"), self._timestamp_limit("after")
        leeway = 60_000  # for the difference between clocks, and the time until the write
        return max(now_ms - max(before - leeway, 0), 0), now_ms + max(after - leeway, 0)

    def _timestamp_limit(self, side: str) -> int:
        """Kafka 3.5 has one limit for both sides. Until 4.0 it holds for a side that has none of its own."""
        own = int(self.config.get(f"message.timestamp.{side}.max.ms", FOREVER))
        return own if own < FOREVER else int(self.config.get("message.timestamp.difference.max.ms", FOREVER))


@dataclass(frozen=True)
class Layout:
    """A topic to create. `tuning` gives settings that it can do without, each with its values, best first."""

    partitions: int
    required: Mapping[str, object]
    tuning: Mapping[str, tuple[object, ...]]


@asynccontextmanager
async def open_client(settings: Settings, max_request_bytes: int | None = None) -> AsyncIterator[Client]:
    client = Client(**settings)
    client.max_request_bytes = max_request_bytes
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
    hint = "check the address, and whether that listener wants --tls, --tls-cert or --sasl-username"
    silent = 0  # addresses at which nothing listens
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
            if isinstance(error, TokenError):
                return UnreachableError(f"cannot log in to Kafka: {error}")
            reason = describe(error)
            if isinstance(error, socket.gaierror):
                silent += 1
            elif getattr(error, "errno", None) in _NOTHING_THERE or "Connect call failed" in reason:
                silent, reason = silent + 1, "nothing listens there"
        except EOFError:
            reason = "the broker closed the connection"
    if silent == len(addresses):
        hint = "check the address, and that the broker is running"
    return UnreachableError(f"cannot reach Kafka at {','.join(addresses)} ({reason})", hint)


async def partition_counts(client: Client, names: Iterable[str], node: int | None = None) -> dict[str, int]:
    """Of the topics that exist. Never makes the broker create one."""
    return {name: len(partitions) for name, partitions in (await _partitions(client, names, node)).items()}


async def _partitions(client: Client, names: Iterable[str], node: int | None = None) -> dict[str, list[Any]]:
    request = MetadataRequest(list(names), allow_auto_topic_creation=False)
    reply = await client.send(client.get_random_node() if node is None else node, request)
    found = {}
    for code, name, _, partitions in reply.topics:
        if code == 0:
            found[name] = partitions
        elif code != errors.UnknownTopicOrPartitionError.errno:
            raise errors.for_code(code)(name)
    return found


async def topic_names(client: Client) -> list[str]:
    """All that this user may see."""
    reply = await client.send(client.get_random_node(), MetadataRequest(None))
    return [name for _, name, internal, _ in reply.topics if not internal]


async def describe_topics(client: Client, names: Iterable[str]) -> dict[str, Topic]:
    wanted = list(names)
    partitions = await _partitions(client, wanted)
    if missing := [name for name in wanted if name not in partitions]:
        raise TopicUnfitError(f"topic {missing[0]} is missing: a worker creates it when it starts")
    request = DescribeConfigsRequest([(_TOPIC_RESOURCE, name, None) for name in wanted], False)
    reply = await client.send(client.get_random_node(), request)
    topics = {}
    for code, _, _, name, entries in reply.resources:
        if code:
            raise errors.for_code(code)(name)
        config = {entry[0]: entry[1] for entry in entries}
        if client.max_request_bytes:  # a batch has to fit in a request too
            largest = min(int(config["max.message.bytes"]), client.max_request_bytes - REQUEST_FRAMING)
            config["max.message.bytes"] = str(largest)
        needed = int(config.get("min.insync.replicas") or 1)
        short = (
            n for _, n, _, replicas, isr, *_ in partitions[name] if len(isr) < min(needed, len(replicas))
        )
        topics[name] = Topic(name, len(partitions[name]), config, frozenset(short))
    return topics


async def create_topics(
    client: Client, layouts: dict[str, Layout], replication_factor: int | None
) -> list[str]:
    """Returns the names of those created. One that exists by now is left as it is."""
    created = []
    for name, layout in layouts.items():
        if await _create_topic(client, name, layout, replication_factor or -1):
            log.info("created topic %s with %d partitions", name, layout.partitions)
            created.append(name)
    await _until_known(client, dict.fromkeys(layouts, 1))
    return created


async def _create_topic(client: Client, name: str, layout: Layout, replicas: int) -> bool:
    async def ask(config: Mapping[str, object], only_check: bool = False) -> tuple[int, str | None]:
        entries = [(key, str(value)) for key, value in config.items()]
        request = CreateTopicsRequest(
            [(name, layout.partitions, replicas, [], entries)], REQUEST_SECONDS * 1000, only_check
        )
        [(_, code, reason)] = (await client.send(client.get_random_node(), request)).topic_errors
        return code, reason

    best = {key: values[0] for key, values in layout.tuning.items()}
    code, reason = await ask({**layout.required, **best})
    if code in _SETTING_REFUSED and best:
        # An older broker or a service's policy. Neither names the setting in a form to rely on.
        config = dict(layout.required)
        for key, values in layout.tuning.items():
            for value in values:
                if (await ask(config | {key: value}, only_check=True))[0] == 0:
                    config[key] = value
                    break
        refused = ", ".join(f"{key}={value}" for key, value in best.items() if config.get(key) != value)
        log.info("topic %s has to do without %s (%s)", name, refused, reason)
        code, reason = await ask(config)
    error = errors.for_code(code)
    if code == 0 or error is errors.TopicAlreadyExistsError:
        return code == 0
    if error.retriable:
        raise error(name)
    raise InputError(
        f"cannot create topic {name} ({reason or error.__name__}): "
        "mend that, or create the topic as docs/guides/kafka.md describes"
    )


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
