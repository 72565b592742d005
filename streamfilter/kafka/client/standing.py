"""What a cluster says of this login's rights, and of a consumer group, without being asked to do anything."""

import asyncio
from collections.abc import Iterable
from typing import Any, NamedTuple

from aiokafka import errors
from aiokafka.client import CoordinationType
from aiokafka.protocol.commit import OffsetFetchRequest

from streamfilter.kafka.client.cluster import REQUEST_SECONDS, Client, partition_counts
from streamfilter.kafka.client.requests import NO_ID, UNSUPPORTED, DescribeGroups, Metadata
from streamfilter.kafka.failures import BROKER_ERRORS

READ, WRITE, DESCRIBE_CONFIGS = "Read", "Write", "DescribeConfigs"
_CODES = {READ: 3, WRITE: 4, DESCRIBE_CONFIGS: 10}  # each is a bit of "authorized operations" (KIP-430)

Rights = frozenset[str] | None  # None where the broker does not say


class Group(NamedTuple):
    clients: list[str]  # the client id of each member
    rights: Rights
    described: bool = True  # false if this login may not see it


def _rights(bits: int) -> Rights:
    """A login that gets this far may at least describe, so no bit at all is no answer either."""
    return frozenset(name for name, code in _CODES.items() if bits >> code & 1) if bits > 0 else None


async def silent_brokers(client: Client) -> tuple[list[str], int]:
    """The addresses that the cluster lists but at which no answer comes, and how many it lists."""

    async def answers(node: int) -> bool:
        try:
            async with asyncio.timeout(REQUEST_SECONDS):
                await partition_counts(client, [], node)
        except BROKER_ERRORS:
            return False
        return True

    brokers = list(client.cluster.brokers())
    heard = await asyncio.gather(*(answers(broker.nodeId) for broker in brokers))
    silent = [f"{each.host}:{each.port}" for each, well in zip(brokers, heard, strict=True) if not well]
    return sorted(silent), len(brokers)


async def topic_rights(client: Client, names: Iterable[str]) -> dict[str, Rights]:
    """Also for topics that do not exist. Never has one created."""
    wanted = list(names)
    request = Metadata([(NO_ID, name, {}) for name in wanted], False, False, True, {})
    try:
        reply = await client.send(client.get_random_node(), request)
    except UNSUPPORTED:
        return dict.fromkeys(wanted)
    return {
        name: frozenset() if code == errors.TopicAuthorizationFailedError.errno else _rights(bits)
        for code, name, _, _, _, bits, _ in reply.topics
    }


async def may_describe_transactions(client: Client, transactional_id: str) -> bool:
    """Write implies Describe. Only starting a producer would show Write itself, and that fences."""
    try:
        await client.coordinator_lookup(CoordinationType.TRANSACTION, transactional_id)
    except errors.TransactionalIdAuthorizationFailed:
        return False
    except errors.GroupCoordinatorNotAvailableError:  # the broker looks at the right first
        pass
    return True


async def describe_group(client: Client, group: str) -> Group:
    """One that does not exist has no members."""
    try:
        reply = await _ask_coordinator(client, group, DescribeGroups([group], True))
    except errors.GroupAuthorizationFailedError:
        return Group([], frozenset(), described=False)
    [(*_, members, bits)] = reply.groups
    return Group([client_id for _, client_id, *_ in members], _rights(bits))


async def group_offsets(client: Client, group: str) -> dict[str, dict[int, int]]:
    """By topic and partition. Topics that this login may not describe are left out."""
    reply = await _ask_coordinator(client, group, OffsetFetchRequest(group, None))
    return {
        topic: {number: offset for number, offset, _, code in partitions if offset >= 0 and not code}
        for topic, partitions in reply.topics
    }


async def _ask_coordinator(client: Client, group: str, request: Any) -> Any:
    """Rides out a coordinator that is moving or loading."""
    try:
        async with asyncio.timeout(REQUEST_SECONDS):
            while True:
                try:
                    node = await client.coordinator_lookup(CoordinationType.GROUP, group)
                    reply = await client.send(node, request)
                    if code := reply.groups[0][0] if hasattr(reply, "groups") else reply.error_code:
                        raise errors.for_code(code)(group)
                    return reply
                except errors.GroupAuthorizationFailedError:
                    raise errors.GroupAuthorizationFailedError(group) from None
                except errors.KafkaError as error:
                    if not error.retriable:
                        raise
                await asyncio.sleep(0.2)
    except TimeoutError:
        raise TimeoutError(
            f"group {group} has no coordinator that answers: see that all brokers run, "
            "and that there are as many as offsets.topic.replication.factor"
        ) from None
