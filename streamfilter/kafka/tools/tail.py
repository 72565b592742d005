"""Following every partition of a topic, and showing results and dead letters as JSON."""

import asyncio
import base64
import os
import sys
from collections import deque
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing

import msgspec

from streamfilter.kafka.client.reader import PartitionReader, Record, end_offset, first_offset
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.topics import ERROR_HEADER, TRUNCATED_HEADER, App, count_partitions

_SLICE = 4096
_UNREADABLE = (msgspec.MsgspecError, ValueError, TypeError, OverflowError, RecursionError)


async def print_topic(
    connection: Connection,
    app: App,
    dead_letters: bool,
    series: Sequence[str],
    last: int | None,
    follow: bool,
    max_messages: int | None,
) -> None:
    """Print each partition's `last` records (None: all), then new ones."""
    topic = app.dead_letters if dead_letters else app.results
    as_json = _dead_letter_as_json if dead_letters else _result_as_json
    keys = set(map(os.fsencode, series))
    left = max_messages or sys.maxsize

    async def show(partition: int) -> None:
        nonlocal left
        async with aclosing(_records(connection, topic, partition, last, follow)) as lists:
            while left and (records := await anext(lists, None)) is not None:
                wanted = [record for record in records if not keys or record.key in keys][:left]
                sys.stdout.buffer.writelines(as_json(record) + b"\n" for record in wanted)
                sys.stdout.buffer.flush()
                left -= len(wanted)

    async with connection.client() as client:
        partitions = range(await count_partitions(client, topic))
    jobs = [asyncio.create_task(show(partition)) for partition in partitions]
    try:
        for finished in asyncio.as_completed(jobs):
            await finished
            if not left:
                break
    finally:
        for job in jobs:
            job.cancel()
        await asyncio.gather(*jobs, return_exceptions=True)


async def _records(
    connection: Connection, topic: str, partition: int, last: int | None, follow: bool
) -> AsyncGenerator[list[Record], None]:
    # A client each: a broker answers one connection's requests in turn, so waiting fetches would queue.
    async with connection.client() as client:
        start, end = await first_offset(client, topic, partition), await end_offset(client, topic, partition)
        if last is not None:
            start = max(start, end - 2 * last)  # at worst every other offset is a commit marker
        reader = PartitionReader(client, topic, partition, start)
        latest: deque[Record] = deque(maxlen=last)
        async for records in reader.until(end, _SLICE):
            if last is not None:
                latest += [record for record in records if record.offset < end]
                records = [record for record in records if record.offset >= end]
            if reader.position >= end:
                records[:0] = latest
                latest.clear()
            yield records
        yield list(latest)
        while follow:
            await reader.fetch()
            yield reader.take(_SLICE)


def _result_as_json(record: Record) -> bytes:
    return msgspec.json.encode(_readable(record.value))


def _dead_letter_as_json(record: Record) -> bytes:
    # Later headers win: a dead letter that was sent in again has two sets.
    headers = {name: (data or b"").decode(errors="replace") for name, data in record.headers}
    partition, offset = (headers.get(ERROR_HEADER + name, "") for name in ("partition", "offset"))
    return msgspec.json.encode(
        {
            "exception": headers.get(ERROR_HEADER + "exception"),
            "message": headers.get(ERROR_HEADER + "message"),
            "topic": headers.get(ERROR_HEADER + "topic"),
            "partition": int(partition) if partition.isdecimal() else None,
            "offset": int(offset) if offset.isdecimal() else None,
            "timestamp": record.timestamp,
            "key": _text(record.key),
            "value": _readable(record.value),
            **({"truncated": True} if TRUNCATED_HEADER in headers else {}),
        }
    )


def _readable(value: bytes | None) -> object:
    """A JSON or msgpack map as that map, and anything else as text."""
    for decode in (msgspec.json.decode, msgspec.msgpack.decode):
        try:
            if isinstance(message := decode(value or b""), dict):
                return msgspec.Raw(msgspec.json.encode(message))
        except _UNREADABLE:
            continue
    return _text(value)


def _text(data: bytes | None) -> object:
    try:
        return None if data is None else data.decode()
    except UnicodeDecodeError:
        return {"base64": base64.b64encode(data or b"").decode()}
