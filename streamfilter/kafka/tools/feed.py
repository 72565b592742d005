"""Sending the rows of a table to the input topic."""

import asyncio
import os
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Iterator

import msgspec

from streamfilter.errors import InputError
from streamfilter.kafka.client.cluster import Topic, describe_topics
from streamfilter.kafka.client.writer import Write, open_writer, pack, partition_of
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.models import current_models
from streamfilter.kafka.topics import App, Sizing, create_missing
from streamfilter.model.document import default_series
from streamfilter.tables import ReadOptions, Table, Wanted, open_table
from streamfilter.tables.mismatch import Mismatch, Row
from streamfilter.terminal import counted, note

_PACED_SENDS_PER_SECOND = 50
_PROBLEMS_SHOWN = 10

Messages = list[tuple[bytes, bytes]]  # keys and values


async def send_table(
    data: str,
    connection: Connection,
    app: App,
    sizing: Sizing,
    series: str | None,
    rate: float | None,
    reading: ReadOptions,
) -> None:
    """Keeps the order of each key, and repeats nothing when it retries."""
    async with connection.client() as client:
        for line in await create_missing(client, app, sizing, need_input=True):
            note(line)
        topic = (await describe_topics(client, [app.input]))[app.input]
    documents = list((await current_models(connection, app)).documents())
    if not documents:
        note(
            f"no model is published in {app.models}, so nothing is filtered yet: check --app, or publish one"
        )
    wanted = Wanted.of(documents) if documents else Wanted.everything()
    default = series or (default_series(documents) if documents else None)
    sent = 0
    with open_table(data, reading, wanted, note=note) as table:
        mismatch = Mismatch(table, documents) if documents else None
        batches = messages_of(
            table, wanted.series or "", default, topic.max_record_bytes, mismatch, bool(series)
        )
        async with open_writer(
            connection.settings(), [app.input], None, None, connection.max_request_bytes
        ) as writer:
            try:
                async for messages in _paced(batches, rate):
                    await writer.send(_by_partition(topic, messages))
                    sent += len(messages)
            except BaseException:
                if sent:
                    note(f"stopped after {counted(sent, 'acknowledged message')}")
                raise
    note(f"sent {counted(sent, 'message')} to {app.input}")


async def _paced(batches: Iterator[Messages], rate: float | None) -> AsyncIterator[Messages]:
    """No more than `rate` messages a second."""
    due = time.monotonic()
    for messages in batches:
        if rate is None:
            yield messages
            continue
        size = max(int(rate / _PACED_SENDS_PER_SECOND), 1)
        for start in range(0, len(messages), size):
            part = messages[start : start + size]
            await asyncio.sleep(due - time.monotonic())
            # A pause in the input earns no burst afterwards.
            due = max(due, time.monotonic() - 0.1) + len(part) / rate
            yield part


def _by_partition(topic: Topic, messages: Messages) -> list[Write]:
    shares: dict[int, tuple[list[bytes], list[bytes]]] = defaultdict(lambda: ([], []))
    for key, value in messages:
        keys, values = shares[partition_of(key, topic.partitions)]
        keys.append(key)
        values.append(value)
    return [pack(topic, number, *share, transactional=False) for number, share in shares.items()]


def _foresee(mismatch: Mismatch, row: Row, named: bool) -> None:
    """The workers judge the rows, where the sender would not see it. With `named`, it gave their series."""
    causes = (
        (None if named else mismatch.series_column(row)),
        mismatch.model(row),
        mismatch.field(row),
        mismatch.time(row),
    )
    for cause in filter(None, causes):
        note(f"warning: {cause}")


def messages_of(
    table: Table,
    column: str,
    default: str | None,
    max_bytes: int,
    mismatch: Mismatch | None = None,
    named: bool = False,
) -> Iterator[Messages]:
    """A row that cannot be read is sent as it stands, so that it ends among the dead letters."""
    encode = msgspec.msgpack.Encoder(enc_hook=str).encode
    rows = problems = 0
    for batch in table.batches():
        messages: Messages = []
        rows += len(batch)
        for index, message in enumerate(batch.messages):
            where = f"{table.name}, line {batch.lines[index]}"
            own = batch.rows[index].get(column)
            series = default if own is None or own == "" else own
            key = None if series is None else os.fsencode(str(series))
            value = message if isinstance(message, bytes) else encode(message)
            if problem := batch.problems.get(index):
                key = key or b""
                problems += 1
                if problems <= _PROBLEMS_SHOWN:
                    note(f"{where}: {problem.message}; it will be a dead letter")
            elif mismatch:
                _foresee(mismatch, batch.rows[index], named)
                mismatch = None
            if key is None or len(key) + len(value) > max_bytes:
                yield messages
                raise InputError(
                    f"{where} names no series: add a series column, or pass --series ID"
                    if key is None
                    else f"{where} has {len(value):,} bytes: shorten it, or raise max.message.bytes"
                )
            messages.append((key, value))
        yield messages
    if 1 < rows == problems:
        note(f"{table.name}: none of its {rows:,} rows could be read, so all become dead letters")
    elif problems > _PROBLEMS_SHOWN:
        note(f"{table.name}: {problems:,} rows in all could not be read")
