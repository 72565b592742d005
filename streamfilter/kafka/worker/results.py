"""What one transaction of the filter writes: results, dead letters and changed states."""

from collections import Counter

import numpy as np

from streamfilter.engine import Engine, Health
from streamfilter.engine.layout import Index, Ints
from streamfilter.engine.outcome import TOO_LARGE
from streamfilter.engine.packed import Packed
from streamfilter.kafka.client.batches import Packer
from streamfilter.kafka.client.cluster import Topic
from streamfilter.kafka.client.columns import Records
from streamfilter.kafka.client.writer import CODECS, Write
from streamfilter.kafka.failures import TopicUnfitError
from streamfilter.kafka.shares import Share
from streamfilter.kafka.topics import App
from streamfilter.kafka.worker.answers import Answers
from streamfilter.kafka.worker.output import Output
from streamfilter.limits import MAX_KEY_BYTES
from streamfilter.monitor.metrics import COMBINED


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
        self._packer = Packer(self._results.max_batch_bytes, CODECS[compression])
        self.keyless = 0  # results of records without a key
        self.input_timestamps: list[Ints] = []  # an array for each call of `filter`
        self.statuses: Counter[str] = Counter()
        self.health: list[dict[str, Health]] = []

    def filter(self, records: Records) -> None:
        """Step the engine over the records, and keep the outcome."""
        engine, timestamps = self._engine, np.where(records.timestamps < 0, self._now, records.timestamps)
        results = engine.filter(records.keys, records.values, timestamps)
        outcome = results.summary()
        self.messages += len(records)
        self.input_timestamps.append(timestamps)
        self.statuses.update(outcome.statuses)
        self.statuses[COMBINED] += outcome.combined
        self.health.append(outcome.health)
        for index, code, message in outcome.rejections:
            self._reject(self._share.input, records[index], timestamps[index], code, message)
        if results:
            sources = results.sources()
            self.keyless += int(np.count_nonzero(records.keys.lengths[sources] <= 0))
            values = results.packed(engine.options.encoding, engine.schema_ids)
            self._keep_results(results.keys(), values, sources, records, timestamps)

    def _keep_results(
        self, keys: Packed, values: Packed, sources: Index, records: Records, timestamps: Ints
    ) -> None:
        self.size += values.size
        if (too_large := keys.lengths + values.lengths > self._results.max_record_bytes).any():
            unfit = dict(zip(sources[too_large].tolist(), values.lengths[too_large].tolist(), strict=True))
            for index, size in unfit.items():
                message = (
                    f"the reading was applied, but its result of {size} bytes does not fit "
                    f"{self._results.name}: raise that topic's max.message.bytes"
                )
                self._reject(self._share.input, records[index], int(timestamps[index]), TOO_LARGE, message)
            kept = np.flatnonzero(~np.isin(sources, list(unfit)))
            keys, values, sources = keys.take(kept), values.take(kept), sources[kept]
        new = slice(self._answers.already_written(self._results.name, keys, values), None)
        acceptable = self._acceptable(self._results, timestamps[sources[new]])
        self._packer.add(keys.take(new), values.take(new), acceptable)

    def _answer_writes(self) -> list[Write]:
        batches = self._packer.batches
        return [Write(self._results.name, self._partition, batches)] if batches else []

    def _changed_states(self) -> tuple[Packed, Packed]:
        """Each is written once, however often it changed."""
        keys, states = self._engine.packed_changes()
        largest = states.lengths.max(initial=0)
        if largest + MAX_KEY_BYTES > self._state.max_record_bytes:
            raise TopicUnfitError(
                f"a state of {largest} bytes does not fit {self._state.name}: raise its max.message.bytes"
            )
        return keys, states
