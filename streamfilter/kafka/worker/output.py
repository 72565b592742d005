"""What one transaction writes: results, dead letters, changed states and the input position."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamfilter.engine import Engine, Health, Outcome
from streamfilter.engine.layout import Ints
from streamfilter.engine.outcome import TOO_LARGE
from streamfilter.kafka.client.batches import plain_batches
from streamfilter.kafka.client.cluster import Topic
from streamfilter.kafka.client.reader import Record
from streamfilter.kafka.client.writer import Batch, Headers, Write, Writer, now_ms, pack
from streamfilter.kafka.failures import TopicUnfitError
from streamfilter.kafka.state import POSITION_KEY, Position
from streamfilter.kafka.topics import ERROR_HEADER, TRUNCATED_HEADER, App, output_places
from streamfilter.kafka.worker.answers import Answers
from streamfilter.limits import MAX_KEY_BYTES

_MESSAGE_BYTES = 1000
_HEADER_FRAMING = 10
_PACK_BYTES = 1 << 20  # results are packed once there are so many: as objects they take more memory


class Output:
    """Collects what the engine makes of one partition's records."""

    def __init__(
        self, app: App, topics: dict[str, Topic], partition: int, compression: str, answers: Answers
    ) -> None:
        self._app = app
        self._answers = answers
        self._compression = compression
        self._partition = partition
        self._results, self._dead_letters, self._state = (topics[name] for name in app.outputs)
        self._places = output_places(app, topics, partition)
        self._now = now_ms()
        self._keys: list[bytes] = []
        self._values: list[bytes] = []
        self._timestamps: list[Ints] = []
        self._unpacked_bytes = 0
        self._result_batches: list[Batch] = []
        self._letters: list[tuple[bytes | None, bytes | None, int, Headers]] = []
        self.size = 0  # bytes held
        self.keyless = 0  # results of records without a key
        self.input_timestamps: list[Ints] = []  # an array for each call of `filter`
        self.statuses: Counter[str] = Counter()
        self.reasons: Counter[str] = Counter()
        self.health: list[dict[str, Health]] = []

    def filter(self, engine: Engine, records: Sequence[Record]) -> None:
        """Step the engine over the records, and keep the outcome."""
        timestamps = np.fromiter([record.timestamp or 0 for record in records], np.int64, len(records))
        timestamps[timestamps < 0] = self._now  # the producer set none
        keys, values = [record.key for record in records], [record.value for record in records]
        outcome = engine.process(keys, values, timestamps)
        self.input_timestamps.append(timestamps)
        self.statuses.update(outcome.statuses)
        self.health.append(outcome.health)
        for index, code, message in outcome.rejections:
            self._reject(records[index], timestamps[index], code, message)
        if not all(keys):
            self.keyless += sum([not keys[source] for source in outcome.sources])
        if outcome.values:
            self._keep_results(outcome, records, timestamps)

    def _keep_results(self, outcome: Outcome, records: Sequence[Record], timestamps: Ints) -> None:
        keys, values, sources = outcome.keys, outcome.values, outcome.sources
        sizes = list(map(len, values))
        self.size += (size := sum(sizes))
        self._unpacked_bytes += size
        largest = self._results.max_record_bytes
        if max(sizes) + MAX_KEY_BYTES > largest:
            unfit = {i: n for i, k, n in zip(sources, keys, sizes, strict=True) if len(k) + n > largest}
            for index, size in unfit.items():
                message = (
                    f"the reading was applied, but its result of {size} bytes does not fit "
                    f"{self._results.name}: raise that topic's max.message.bytes"
                )
                self._reject(records[index], timestamps[index], TOO_LARGE, message)
            kept = [at for at, source in enumerate(sources) if source not in unfit]
            keys, values = [keys[at] for at in kept], [values[at] for at in kept]
            sources = [sources[at] for at in kept]
        if written := self._answers.already_written(self._results.name, keys, values):
            keys, values, sources = keys[written:], values[written:], sources[written:]
        self._keys += keys
        self._values += values
        self._timestamps.append(timestamps[np.fromiter(sources, np.intp, len(sources))])
        if self._unpacked_bytes >= _PACK_BYTES:
            self._pack_results()

    def _pack_results(self) -> None:
        timestamps = self._acceptable(self._results, np.concatenate(self._timestamps))
        self._result_batches += self._packed(self._results, self._keys, self._values, timestamps).batches
        self._keys, self._values, self._timestamps, self._unpacked_bytes = [], [], [], 0

    def _packed(
        self,
        topic: Topic,
        keys: Sequence[bytes | None],
        values: Sequence[bytes | None],
        timestamps: Ints,
        headers: Sequence[Headers] | None = None,
    ) -> Write:
        place = self._places[topic.name]
        if headers is None and self._compression == "none":
            return Write(topic.name, place, plain_batches(keys, values, timestamps, topic.max_batch_bytes))
        return pack(topic, place, keys, values, timestamps.tolist(), headers, compression=self._compression)

    def _reject(self, record: Record, timestamp: int, code: str, message: str) -> None:
        facts = {
            "exception": code,
            "message": message.encode(errors="replace")[:_MESSAGE_BYTES].decode(errors="ignore"),
            "topic": self._app.input,
            "partition": self._partition,
            "offset": record.offset,
        }
        added: Headers = [(ERROR_HEADER + name, str(fact).encode()) for name, fact in facts.items()]
        key, value, headers = _shorten(record, added, self._dead_letters.max_record_bytes)
        if self._answers.already_written(self._dead_letters.name, [key], [value]):
            return
        self._letters.append((key, value, timestamp, headers))
        self.size += _size(key, value, headers)
        self.reasons[code] += 1

    def writes(self, engine: Engine, position: Position, writer: Writer) -> list[Write]:
        """Takes the engine's changed states: each is written once, however often it changed."""
        keys, states = engine.changes()
        largest = max(map(len, filter(None, states)), default=0)
        if largest + MAX_KEY_BYTES > self._state.max_record_bytes:
            raise TopicUnfitError(
                f"a state of {largest} bytes does not fit {self._state.name}: raise its max.message.bytes"
            )
        writes = []
        if self._values:
            self._pack_results()
        if self._result_batches:
            writes.append(Write(self._results.name, self._places[self._results.name], self._result_batches))
        if self._letters:
            letter_keys, values, given, headers = zip(*self._letters, strict=True)
            timestamps = self._acceptable(self._dead_letters, np.array(given))
            writes.append(self._packed(self._dead_letters, letter_keys, values, timestamps, headers))
        position = self._with_writes(position, writer, writes)
        keys, states = [*keys, POSITION_KEY], [*states, position.encode()]
        return [*writes, self._packed(self._state, keys, states, np.full(len(keys), now_ms()))]

    def _with_writes(self, position: Position, writer: Writer, writes: list[Write]) -> Position:
        sequences = {write.topic: writer.sequence_after(write) for write in writes}
        others = {self._results.name, self._dead_letters.name} - sequences.keys()
        earlier = {name: writer.sequence_after(Write(name, self._places[name], [])) for name in others}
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
