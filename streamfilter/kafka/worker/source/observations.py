"""What one transaction of a source writes: keyed observations, dead letters and the position."""

from collections.abc import Iterable
from functools import lru_cache

import msgspec
import numpy as np

from streamfilter.engine.layout import Ints
from streamfilter.kafka.client.cluster import Topic
from streamfilter.kafka.client.writer import Write, partition_of
from streamfilter.kafka.shares import Place, Share
from streamfilter.kafka.topics import App
from streamfilter.kafka.worker.answers import Answers
from streamfilter.kafka.worker.output import Output
from streamfilter.sources.rules import Readings
from streamfilter.sources.source import TIME

_MOST_KEYS = 1 << 20


class _Placement(dict[bytes, int]):
    """Each series' partition. A look-up costs far less than `partition_of`, and holds a larger fleet."""

    def __init__(self, partitions: int) -> None:
        self._partitions = partitions

    def __missing__(self, key: bytes) -> int:
        if len(self) == _MOST_KEYS:
            self.clear()
        partition = self[key] = partition_of(key, self._partitions)
        return partition


_placement = lru_cache(maxsize=1)(_Placement)


class SourceOutput(Output):
    """Collects the readings of one share's records."""

    def __init__(
        self, app: App, topics: dict[str, Topic], share: Share, compression: str, answers: Answers
    ) -> None:
        super().__init__(app, topics, share, compression, answers)
        self._observations = topics[app.input]
        self._keys: list[bytes] = []
        self._values: list[bytes] = []
        self._timestamps: list[int] = []
        self._untimed = False
        self.readings = 0  # as written: without those that the topic already held
        self.passed_over = 0

    def add(self, taken: Iterable[tuple[int, Readings]], most_bytes: int, most_messages: int) -> bool:
        """Take records until they end or the output is full. Returns whether it is."""
        keys, values, timestamps = self._keys, self._values, self._timestamps
        for partition, found in taken:
            timestamp = found.record.timestamp
            if timestamp is None or timestamp < 0:  # the producer set none
                timestamp = self._now
            if found.keys:
                keys += found.keys
                values += found.values
                timestamps += [timestamp] * len(found.keys)
                self.size += found.size
                self._untimed |= found.untimed
            if found.problem:
                self._reject(
                    Place(self._share.input.topic, partition), found.record, timestamp, *found.problem
                )
            elif not found.keys:
                self.passed_over += 1
            self.messages += 1
            if self.size > most_bytes or self.messages >= most_messages:
                return True
        return False

    def _answer_writes(self) -> list[Write]:
        topic, given = self._observations, np.array(self._timestamps, np.int64)
        timestamps = self._acceptable(topic, given)
        if self._untimed:
            stamped_anew = topic.config.get("message.timestamp.type") == "LogAppendTime"
            self._spell_out_times(given, np.flatnonzero((timestamps != given) | stamped_anew).tolist())
        partitions = np.fromiter(
            map(_placement(topic.partitions).__getitem__, self._keys), np.int32, len(given)
        )
        all_keys, all_values = (np.fromiter(each, object, len(given)) for each in (self._keys, self._values))
        writes = []
        for partition in np.flatnonzero(np.bincount(partitions)).tolist():
            chosen = np.flatnonzero(partitions == partition)
            keys, values = all_keys[chosen].tolist(), all_values[chosen].tolist()
            written = self._answers.already_written(self._share.name_of(topic.name, partition), keys, values)
            if written < len(keys):
                new = keys[written:], values[written:], timestamps[chosen[written:]]
                writes.append(self._packed(topic, partition, *new))
                self.readings += len(keys) - written
        return writes

    def _spell_out_times(self, timestamps: Ints, indices: list[int]) -> None:
        """These records cannot keep their timestamps, so a reading that relies on one gets it as its time."""
        moments = timestamps[indices].astype("datetime64[ms]")
        for at, text in zip(indices, np.datetime_as_string(moments, timezone="UTC").tolist(), strict=True):
            observation = msgspec.msgpack.decode(self._values[at])
            if observation.get(TIME) is None:
                self._values[at] = msgspec.msgpack.encode(observation | {TIME: text})
