"""A made-up Telegraf feed with three troubles: a spike, a filling disk and a dead sensor."""

import asyncio
import itertools
import json
import random
import time
from collections.abc import Iterator

from streamfilter.errors import InputError
from streamfilter.kafka.client.cluster import Client, Layout, Topic, create_topics, describe_topics
from streamfilter.kafka.client.reader import read_to_end
from streamfilter.kafka.client.writer import Write, open_writer, pack
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.topics import check_name
from streamfilter.terminal import note

HOSTS = ("web-1", "web-2", "web-3", "api-1", "api-2", "db-1")
FILLING, DYING = "db-1", "api-1"
PARTITIONS = 4
#: In seconds. The feed begins with a past, so that there is something to see at once.
PAST = 600
_FIRST_SPIKE, _SPIKE_EVERY, _SPIKE_LASTS = PAST - 160, 200, 25
_DISK_CLEANED_EVERY = 1200
_DEATH = PAST - 120
_MARK: tuple[str, bytes | None] = ("streamfilter.made-up", b"true")


def seconds(began: int) -> Iterator[tuple[int, list[bytes]]]:
    """Each Unix second from `began` on, with its messages."""
    rng = random.Random(0)
    usual = {host: (rng.uniform(20, 45), rng.uniform(40, 60), rng.uniform(38, 52)) for host in HOSTS}
    drift = dict.fromkeys(HOSTS, 0.0)
    received = {host: rng.randrange(10**9, 10**10) for host in HOSTS}
    for age in itertools.count():
        # Each spike is another host's: a series that has them often learns that they are ordinary.
        spikes, since = divmod(age - _FIRST_SPIKE, _SPIKE_EVERY)
        spiking = HOSTS[(spikes + 1) % len(HOSTS)] if spikes >= 0 and since < _SPIKE_LASTS else None
        messages = []
        for host, (load, disk, heat) in usual.items():
            drift[host] = 0.995 * drift[host] + rng.gauss(0, 0.25)
            load += drift[host] + rng.gauss(0, 1.2)
            if host == spiking:
                load += 45
            if host == FILLING:
                disk = 62 + 36 * (age % _DISK_CLEANED_EVERY) / _DISK_CLEANED_EVERY
            received[host] += round(rng.gauss(250_000 + 8000 * drift[host], 12_000))
            metrics = {
                "cpu": {"usage_user": round(load, 2)},
                "disk": {"used_percent": round(disk + rng.gauss(0, 0.05), 3)},
                "net": {"bytes_recv": received[host]},
                "temp": {"temp": round(heat + 0.3 * drift[host] + rng.gauss(0, 0.2), 2)},
            }
            if host == DYING and age >= _DEATH:
                del metrics["temp"]
            for name, fields in metrics.items():
                message = {"fields": fields, "name": name, "tags": {"host": host}, "timestamp": began + age}
                messages.append(json.dumps(message).encode())
        yield began + age, messages


async def feed(connection: Connection, topic: str, duration: float | None) -> None:
    """Write the past at once, and then each second as it comes."""
    check_name("--topic", topic)
    async with connection.client() as client:
        await create_topics(client, {topic: Layout(PARTITIONS, {}, {})}, None)
        described = (await describe_topics(client, [topic]))[topic]
        fed_before = await _was_fed(client, described)
    now = int(time.time())
    coming = seconds(now - PAST)
    past = list(itertools.islice(coming, PAST + 1))
    async with open_writer(
        connection.settings(), [topic], None, None, connection.max_request_bytes
    ) as writer:
        if not fed_before:
            await writer.send(_scattered(described, past))
        note(
            f"feeding {topic} from {len(HOSTS)} made-up hosts: the load of {HOSTS[1]} has spiked, the disk "
            f"of {FILLING} fills, and the thermometer of {DYING} is dead"
        )
        for second, messages in coming:
            if duration is not None and second > now + duration:
                break
            await asyncio.sleep(second - time.time())
            await writer.send(_scattered(described, [(second, messages)]))


async def _was_fed(client: Client, topic: Topic) -> bool:
    """Refuses a topic that others write to: made-up readings must not get among real ones."""
    marked = []
    for partition in range(topic.partitions):
        async for records in read_to_end(client, topic.name, partition, wait=False):
            if records:
                marked.append(_MARK in records[0].headers)
                break
    if not all(marked):
        raise InputError(f"topic {topic.name} holds other messages than made-up ones: name a new --topic")
    return bool(marked)


def _scattered(topic: Topic, rounds: list[tuple[int, list[bytes]]]) -> list[Write]:
    """Without keys, as Telegraf writes, so that a series is on every partition."""
    records = [
        ((second + index) % topic.partitions, 1000 * second, value)
        for second, messages in rounds
        for index, value in enumerate(messages)
    ]
    writes = []
    for partition in sorted({record[0] for record in records}):
        _, stamps, values = zip(*(record for record in records if record[0] == partition), strict=True)
        keys, headers = [None] * len(values), [[_MARK]] * len(values)
        writes.append(pack(topic, partition, keys, values, stamps, headers, transactional=False))
    return writes
