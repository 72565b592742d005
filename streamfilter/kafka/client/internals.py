"""Corrections of aiokafka, and reaches into its private parts. Its version is pinned for these."""

import asyncio
import operator
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, count
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.client import AIOKafkaClient, ConnectionGroup, CoordinationType
from aiokafka.errors import KafkaError
from aiokafka.producer import sender
from aiokafka.producer.message_accumulator import BatchBuilder
from aiokafka.protocol.group import HeartbeatRequest
from aiokafka.record.default_records import _DefaultRecordBatchPy
from aiokafka.record.util import decode_varint

from streamfilter.kafka.client.links import adopt

CLOSE_SECONDS = 2

# A transaction cannot begin until the broker has written the markers of the one before, which takes
# a millisecond or two. aiokafka would wait 20 ms before it asks again.
sender.BACKOFF_OVERRIDE = 0.002


class CommitUnansweredError(KafkaError):  # type: ignore[misc]
    """The request to commit got no reply. The transaction may or may not have committed."""


class _ProduceHandler(sender.SendProduceReqHandler):  # type: ignore[misc]
    def _can_retry(self, error: KafkaError, batch: Any) -> bool:
        self._sender.last_retry = batch.tp, error  # aiokafka would only log it
        return bool(super()._can_retry(error, batch))


class _PatchedSender(sender.Sender):  # type: ignore[misc]
    """Never repeats an unanswered commit, and remembers its tasks so that they can be ended."""

    tasks: set[asyncio.Task[Any]]
    last_retry: tuple[TopicPartition, KafkaError] | None = None

    async def _do_txn_commit(self, commit_result: int) -> None:
        # A copy that was only delayed could end the *next* transaction (KAFKA-17754).
        await self._message_accumulator.flush_for_commit()
        transactional_id = self._txn_manager.transactional_id
        node = await self._find_coordinator(CoordinationType.TRANSACTION, transactional_id)
        handler = sender.EndTxnHandler(self, commit_result)
        try:
            reply = await self.client.send(node, handler.create_request(), group=handler.group)
        except KafkaError as error:
            raise CommitUnansweredError(str(error)) from None
        if backoff := handler.handle_response(reply):
            await asyncio.sleep(backoff)

    def _maybe_do_transactional_request(self) -> asyncio.Task[Any] | None:
        task: asyncio.Task[Any] | None = super()._maybe_do_transactional_request()
        self._remember(task)
        return task

    async def _send_produce_req(self, node_id: int, batches: Any) -> None:
        self._remember(asyncio.current_task())
        await _ProduceHandler(self, batches).do(node_id)
        self._in_flight.remove(node_id)
        self._muted_partitions.difference_update(batches)

    def _remember(self, task: asyncio.Task[Any] | None) -> None:
        if task is not None:
            self.tasks.add(task)
            task.add_done_callback(self.tasks.discard)


def patch_sender(producer: AIOKafkaProducer) -> None:
    """Call before the producer starts. Its transactions must not be empty."""
    producer._sender.__class__ = _PatchedSender
    producer._sender.tasks = set()
    adopt(producer.client)


def take_last_retry(producer: AIOKafkaProducer) -> tuple[TopicPartition, KafkaError] | None:
    """Where and why a batch last had to be sent again, since the last call."""
    retry: tuple[TopicPartition, KafkaError] | None = producer._sender.last_retry
    producer._sender.last_retry = None
    return retry


def producer_id(producer: AIOKafkaProducer) -> int:
    return int(producer._txn_manager.producer_id)


def producer_epoch(producer: AIOKafkaProducer) -> int:
    return int(producer._txn_manager.producer_epoch)


def next_sequence(producer: AIOKafkaProducer, where: TopicPartition) -> int:
    return int(producer._txn_manager.sequence_number(where))


def add_to_transaction(producer: AIOKafkaProducer, where: TopicPartition) -> None:
    """The partition gets the transaction's marker, though nothing is written to it."""
    producer._txn_manager.maybe_add_partition_to_txn(where)


def transaction_error(producer: AIOKafkaProducer) -> BaseException | None:
    """Why the transaction failed. A batch sent after that gets a vaguer error of its own."""
    ended = producer._txn_manager.wait_for_transaction_end()
    return ended.exception() if ended is not None and ended.done() else None


async def drop_producer(producer: AIOKafkaProducer) -> None:
    """End a patched producer now. `stop()` would wait for undelivered batches for ever."""
    producer._closed = True
    try:
        await _end([producer._sender.sender_task, *producer._sender.tasks])
    finally:
        await close_client(producer.client)


def patch_consumer(consumer: AIOKafkaConsumer) -> None:
    adopt(consumer._client)


def has_started(consumer: AIOKafkaConsumer) -> bool:
    return consumer._coordinator is not None


async def drop_consumer(consumer: AIOKafkaConsumer) -> None:
    """Leave the group if the broker answers soon, and end the consumer in any case."""
    with suppress(Exception):
        async with asyncio.timeout(2 * CLOSE_SECONDS):
            await consumer.stop()
    if group := consumer._coordinator:
        await _end([group._coordination_task, group._heartbeat_task, group._commit_refresh_task])
    if fetcher := consumer._fetcher:
        await _end([fetcher._fetch_task, *fetcher._pending_tasks])
    await close_client(consumer._client)


async def close_client(client: AIOKafkaClient) -> None:
    with suppress(Exception):
        async with asyncio.timeout(CLOSE_SECONDS):
            await client.close()


async def _end(tasks: Iterable[asyncio.Task[Any] | None]) -> None:
    if running := [task for task in tasks if task is not None and task.cancel()]:
        await asyncio.wait(running, timeout=CLOSE_SECONDS)


async def is_current_member(consumer: AIOKafkaConsumer) -> bool:
    """Ask the group's coordinator whether this consumer's assignment still stands."""
    group = consumer._coordinator
    if group is None or group.coordinator_id is None:
        return False
    request = HeartbeatRequest(group.group_id, group.generation, group.member_id)
    try:
        reply = await consumer._client.send(group.coordinator_id, request, group=ConnectionGroup.COORDINATION)
    except KafkaError:
        return False
    return bool(reply.error_code == 0)


def fill(batch: BatchBuilder, *columns: Iterable[Any]) -> int:
    """Append (timestamps, keys, values, headers) to an empty batch; return how many fitted.

    `BatchBuilder.append` would run two Python calls per record; this runs none.
    """
    appended = map(batch._builder.append, count(), *columns)
    fitted = batch._relative_offset = operator.indexOf(chain(appended, [None]), None)
    batch.close()
    return fitted


def mended_name(name: bytes) -> bytes:
    """A header's name as UTF-8 of the same length."""
    return name.decode(errors="surrogateescape").encode(errors="replace")


def records_with_mended_headers(raw_batch: memoryview) -> Iterator[Any]:
    """Read a batch in which a header's name is not UTF-8: brokers store that, and aiokafka raises."""
    batch = iter(_DefaultRecordBatchPy(raw_batch))  # decompresses
    buffer, at = batch._buffer, batch._pos

    def number() -> int:
        nonlocal at
        value, at = decode_varint(buffer, at)
        return int(value)

    def field() -> slice:
        nonlocal at
        size = max(number(), 0)
        at += size
        return slice(at - size, at)

    for _ in range(batch._num_records):
        for _ in ("length", "attributes", "timestamp", "offset"):
            number()
        for _ in ("key", "value"):
            field()
        for _ in range(number()):
            name = field()
            buffer[name] = mended_name(buffer[name])
            field()
    return iter(list(batch))
