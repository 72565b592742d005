"""What one transaction of the filter writes: results, dead letters and changed states."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from streamfilter.engine import Engine, Health, Outcome
from streamfilter.engine.layout import Ints
from streamfilter.engine.outcome import TOO_LARGE
from streamfilter.kafka.client.cluster import Topic
from streamfilter.kafka.client.reader import Record
from streamfilter.kafka.client.writer import Batch, Write
from streamfilter.kafka.failures import TopicUnfitError
from streamfilter.kafka.shares import Share
from streamfilter.kafka.topics import App
from streamfilter.kafka.worker.answers import Answers
from streamfilter.kafka.worker.output import Output
from streamfilter.limits import MAX_KEY_BYTES
from streamfilter.monitor.metrics import COMBINED

_PACK_BYTES = 1 << 20  # results are packed once there are so many: as objects they take more memory


class FilterOutput(Output):
    """Collects what the engine makes of one partition's records."""

    def __init__(
        self,
        app: App,
        topics: dict[str, Topic],
        share: Share,
        compression: str,
        answers: Answers,
        engine: Engine,
    ) -> None:
        super().__init__(app, topics, share, compression, answers)
        self._engine = engine
        self._results = topics[app.results]
        self._partition = share.outputs[app.results].partition
        self._keys: list[bytes] = []
        self._values: list[bytes] = []
        self._timestamps: list[Ints] = []
        self._unpacked_bytes = 0
        self._result_batches: list[Batch] = []
        self.keyless = 0  # results of records without a key
        self.input_timestamps: list[Ints] = []  # an array for each call of `filter`
        self.statuses: Counter[str] = Counter()
        self.health: list[dict[str, Health]] = []

    def filter(self, records: Sequence[Record]) -> None:
        """Step the engine over the records, and keep the outcome."""
        timestamps = np.fromiter([record.timestamp or 0 for record in records], np.int64, len(records))
        timestamps[timestamps < 0] = self._now  # the producer set none
        keys, values = [record.key for record in records], [record.value for record in records]
        outcome = self._engine.process(keys, values, timestamps)
        self.messages += len(records)
        self.input_timestamps.append(timestamps)
        self.statuses.update(outcome.statuses)
        self.statuses[COMBINED] += outcome.combined
        self.health.append(outcome.health)
        for index, code, message in outcome.rejections:
            self._reject(self._share.input, records[index], timestamps[index], code, message)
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
                self._reject(self._share.input, records[index], timestamps[index], TOO_LARGE, message)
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
        self._result_batches += self._packed(
            self._results, self._partition, self._keys, self._values, timestamps
        ).batches
        self._keys, self._values, self._timestamps, self._unpacked_bytes = [], [], [], 0

    def _answer_writes(self) -> list[Write]:
        if self._values:
            self._pack_results()
        batches = self._result_batches
        return [Write(self._results.name, self._partition, batches)] if batches else []

    def _changed_states(self) -> tuple[Sequence[bytes], Sequence[bytes | None]]:
        """Each is written once, however often it changed."""
        keys, states = self._engine.changes()
        largest = max(map(len, filter(None, states)), default=0)
        if largest + MAX_KEY_BYTES > self._state.max_record_bytes:
            raise TopicUnfitError(
                f"a state of {largest} bytes does not fit {self._state.name}: raise its max.message.bytes"
            )
        return keys, states
