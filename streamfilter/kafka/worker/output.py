"""What one transaction writes, whatever makes it: answers, dead letters, states and the position."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamfilter.engine.layout import Ints
from streamfilter.engine.packed import Packed
from streamfilter.kafka.client.batches import Packer, plain_batches
from streamfilter.kafka.client.cluster import Topic
from streamfilter.kafka.client.reader import Record
from streamfilter.kafka.client.writer import CODECS, Headers, Write, Writer, now_ms, pack
from streamfilter.kafka.shares import Place, Share
from streamfilter.kafka.state import Position
from streamfilter.kafka.topics import ERROR_HEADER, TRUNCATED_HEADER, App
from streamfilter.kafka.worker.answers import Answers
from streamfilter.limits import MAX_KEY_BYTES

_MESSAGE_BYTES = 1000
_HEADER_FRAMING = 10


class Output(ABC):
    """Collects what is made of one share's records."""

    def __init__(
        self, app: App, topics: dict[str, Topic], share: Share, compression: str, answers: Answers
    ) -> None:
        self._share = share
        self._answers = answers
        self._compression = compression
        self._dead_letters, self._state = topics[app.dead_letters], topics[share.state.topic]
        self._now = now_ms()
        self._letters: list[tuple[bytes | None, bytes | None, int, Headers]] = []
        self.size = 0  # bytes held
        self.messages = 0  # input records taken
        self.reasons: Counter[str] = Counter()
        self.first_letters: dict[str, str] = {}  # by code, where its first record lies and what is wrong

    @abstractmethod
    def _answer_writes(self) -> list[Write]:
        """All but the dead letters and the state."""

    def _changed_states(self) -> tuple[Packed, Packed]:
        return Packed.of([]), Packed.of([])

    def _packed(
        self,
        topic: Topic,
        partition: int,
        keys: Sequence[bytes | None],
        values: Sequence[bytes | None],
        timestamps: Ints,
        headers: Sequence[Headers] | None = None,
    ) -> Write:
        if headers is None:
            batches = plain_batches(
                keys, values, timestamps, topic.max_batch_bytes, CODECS[self._compression]
            )
            return Write(topic.name, partition, batches)
        return pack(
            topic, partition, keys, values, timestamps.tolist(), headers, compression=self._compression
        )

    def _reject(self, origin: Place, record: Record, timestamp: int, code: str, message: str) -> None:
        facts = {
            "exception": code,
            "message": message.encode(errors="replace")[:_MESSAGE_BYTES].decode(errors="ignore"),
            "topic": origin.topic,
            "partition": origin.partition,
            "offset": record.offset,
        }
        added: Headers = [(ERROR_HEADER + name, str(fact).encode()) for name, fact in facts.items()]
        key, value, headers = _shorten(record, added, self._dead_letters.max_record_bytes)
        if self._answers.already_written(self._dead_letters.name, [key], [value]):
            return
        self._letters.append((key, value, timestamp, headers))
        self.size += _size(key, value, headers)
        self.reasons[code] += 1
        if code not in self.first_letters:
            self.first_letters[code] = f"offset {record.offset} of {origin}: {facts['message']}"

    def writes(self, position: Position, writer: Writer) -> list[Write]:
        """Call once. The position comes last."""
        keys, states = self._changed_states()
        writes = self._answer_writes()
        if self._letters:
            letter_keys, values, given, headers = zip(*self._letters, strict=True)
            timestamps = self._acceptable(self._dead_letters, np.array(given))
            partition = self._share.outputs[self._dead_letters.name].partition
            writes.append(
                self._packed(self._dead_letters, partition, letter_keys, values, timestamps, headers)
            )
        position = self._with_writes(position, writer, writes)
        packer, now = Packer(self._state.max_batch_bytes, CODECS[self._compression]), now_ms()
        packer.add(keys, states, np.full(len(keys), now))
        packer.add([self._share.key], [position.encode()], [now])
        return [*writes, Write(self._state.name, self._share.state.partition, packer.batches)]

    def _with_writes(self, position: Position, writer: Writer, writes: list[Write]) -> Position:
        name_of, outputs = self._share.name_of, self._share.outputs
        sequences = {name_of(write.topic, write.partition): writer.sequence_after(write) for write in writes}
        others = outputs.keys() - sequences.keys()
        earlier = {name: writer.sequence_after(Write(*outputs[name], [])) for name in others}
        earlier = {name: sequence for name, sequence in earlier.items() if sequence}
        return replace(
            position, sequences=sequences, earlier=earlier, marks=self._answers.marks_after(writes)
        )

    def _acceptable(self, topic: Topic, timestamps: Ints) -> Ints:
        """A timestamp that the broker rejects would fail the transaction, again and again."""
        earliest, latest = topic.timestamp_window(self._now)
        # Retention goes by the timestamps, and would delete an old answer before anyone had read it.
        retention = int(topic.config.get("retention.ms", -1))
        if retention >= 0 and "delete" in topic.config["cleanup.policy"]:
            earliest = max(earliest, self._now - retention // 2)
        accepted = (earliest <= timestamps) & (timestamps <= latest)
        return np.where(accepted, timestamps, self._now)


def _size(key: bytes | None, value: bytes | None, headers: Headers) -> int:
    in_headers = sum(len(name.encode()) + len(data or b"") + _HEADER_FRAMING for name, data in headers)
    return len(key or b"") + len(value or b"") + in_headers


def _shorten(record: Record, added: Headers, largest: int) -> tuple[bytes | None, bytes | None, Headers]:
    """The record whole if it fits. Else its beginning: the added headers say where the original is."""
    key, value, headers = record.key, record.value, [*record.headers, *added]
    if _size(key, value, headers) <= largest:
        return key, value, headers
    key = key and key[:MAX_KEY_BYTES]
    added = [*added, (TRUNCATED_HEADER, b"true")]
    headers = [*record.headers, *added]
    if _size(key, None, headers) > largest:
        headers = added
    return key, value and value[: max(largest - _size(key, None, headers), 0)], headers
