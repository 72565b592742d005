"""Keeps a worker's catalog in step with the models topic."""

import asyncio
import logging
import time
from collections.abc import Sequence

from streamfilter.engine import Catalog, Options, warm_up
from streamfilter.engine.form import steps_ahead
from streamfilter.kafka.client.cluster import Client
from streamfilter.kafka.client.history import Identity, epoch_end, identities
from streamfilter.kafka.client.reader import (
    OffsetOutOfRangeError,
    PartitionReader,
    first_offset,
    stable_offset,
)
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.failures import Backoff, LogChangedError, Outage
from streamfilter.kafka.models import ModelStore, Version, report_problem
from streamfilter.kafka.topics import App, check_models_topic
from streamfilter.kafka.worker.preview import Preview
from streamfilter.kafka.worker.slices import Cost
from streamfilter.monitor.metrics import Metrics
from streamfilter.text.durations import Period

log = logging.getLogger(__name__)

#: Filtering waits so long for new models. If they take longer to load, the series that are under way go
#: on with the old meanwhile.
PAUSE_SECONDS = 0.25
_ADMITTING_SECONDS = 0.02  # at a time


async def _read_whole_publications(store: ModelStore) -> None:
    """A fetch may end inside a transaction, but the stable end does not."""
    while store.reader.lag:
        await store.read(store.reader.stable_end)


class ModelFollower:
    """While `usable` is set, the catalog is complete, holds a model and changes only all at once.

    The exception is `admit`, which changes nothing for a series that is under way.
    """

    def __init__(
        self, connection: Connection, app: App, options: Options, metrics: Metrics, outage: Outage
    ) -> None:
        self._connection = connection
        self._app = app
        self._options = options
        self._metrics = metrics
        self._outage = outage
        self.catalog = Catalog()
        self.usable = asyncio.Event()
        self.current = asyncio.Event()  # the last look at the topic found nothing that is not in force
        self.cost = Cost()
        self.compiling = False
        self._warm: set[str] = set()  # the optional kernels that are ready
        self._preview: Preview | None = None  # of the load in hand
        self._indexed = asyncio.Event()  # there is a preview, or the catalog is current
        self._widest = 1
        self._periods: set[Period] = set()

    async def run(self) -> None:
        backoff = Backoff(self._outage)
        while True:
            try:
                await self._follow(backoff)
            except Exception as error:
                self.usable.clear()
                self.current.clear()
                self._indexed.clear()
                await backoff.after(error, "reading the models")

    async def admit(self, client: Client, keys: Sequence[bytes | None]) -> int:
        """Give new series the models that they will have after the load. Returns how many of the first do.

        That holds for the messages that were fetched before the call. With 0, wait for `current`.
        """
        await self._indexed.wait()
        if not (preview := self._preview):
            return 0
        # The follower does not look at the topic while it loads, so there may be a later publication.
        if await stable_offset(client, self._app.models, 0) != preview.end or preview is not self._preview:
            return 0
        count, deadline = 0, time.monotonic() + _ADMITTING_SECONDS
        for key in keys:
            if not key or not self._admit(preview, key.decode(errors="surrogateescape")):
                break  # without a key, even the series' id depends on the models
            count += 1
            if time.monotonic() > deadline:
                break
        self._find_cost()
        return count

    def _admit(self, preview: Preview, series: str) -> bool:
        if preview.leaves_alone(series):
            return True
        if document := preview.serve(series, self.catalog):
            self._widest = max(self._widest, document.model.state_dim + document.model.obs_dim)
            self._periods.update(filter(None, [document.clock.step]))
        return document is not None

    async def _follow(self, backoff: Backoff) -> None:
        topic = self._app.models
        async with self._connection.client() as client:
            await check_models_topic(client, self._app)
            identity = await self._identity(client)
            store = ModelStore(self._connection, self._app, client, await first_offset(client, topic, 0))
            await store.read()
            await _read_whole_publications(store)
            # Start from nothing: removals may have been missed while the topic was out of reach.
            await store.load(draft := Catalog(), self._on_problem)
            await self._adopt(store, draft)
            while True:
                backoff.reset()
                while not store.reader.lag:
                    store.reader.take(1)  # lets go of a fetch that was read to its last record
                    identity = await self._fetch(client, store.reader, identity)
                await self._catch_up(store)

    async def _catch_up(self, store: ModelStore) -> None:
        """The short pause makes a small publish count for the messages that are sent just after it."""
        resume = self.usable.set if self.usable.is_set() else self.usable.clear
        timer = asyncio.get_running_loop().call_later(PAUSE_SECONDS, resume)
        self.usable.clear()
        try:
            await _read_whole_publications(store)
            draft, self._preview = self.catalog.draft(), Preview(store, self._warm)
            self._indexed.set()
            await store.load(draft, self._on_problem)
            timer.cancel()
            await self._adopt(store, draft)
        finally:
            timer.cancel()
            self._preview = None
            self._indexed.clear()

    async def _adopt(self, store: ModelStore, draft: Catalog) -> None:
        """Compiling is done in a thread, so that heartbeats go on and the partitions stay this worker's."""
        if new := sorted(draft.extras - self._warm):
            log.info("loading the code for %s, or compiling it if this is the first time", " and ".join(new))
            self.compiling = True
            await asyncio.to_thread(warm_up, self._options, extras=new)
            self.compiling = False
            self._warm.update(new)
        self.catalog.adopt(draft)
        self._on_loaded(store)

    async def _fetch(self, client: Client, reader: PartitionReader, before: Identity) -> Identity:
        """A log that was replaced or cut can grow back to the reader's position, which hides versions."""
        intact = True
        try:
            await reader.fetch(wait_seconds=5 if self.current.is_set() else 0)
        except OffsetOutOfRangeError:
            intact = False
        if reader.lag:
            self.current.clear()
            self._indexed.clear()
        now = await self._identity(client)
        if now.id != before.id:
            raise LogChangedError(f"topic {reader.topic} was deleted and created again")
        if intact and now.epochs != before.epochs and reader.last_origin:
            agreed = await epoch_end(client, reader.topic, 0, reader.last_origin.epoch)
            intact = agreed is None or agreed >= reader.position
        if not intact:
            raise LogChangedError(f"{reader.topic} has lost its last records: check `streamfilter models`")
        if not reader.lag:
            self.current.set()
            self._indexed.set()
        return now

    async def _identity(self, client: Client) -> Identity:
        topic = self._app.models
        if topic not in (found := await identities(client, topic, 0, [topic])):
            raise LogChangedError(f"topic {topic} is missing")
        return found[topic]

    def _on_problem(self, version: Version) -> None:
        self._metrics.model_errors.inc()
        report_problem(version)

    def _on_loaded(self, store: ModelStore) -> None:
        self._metrics.set_models([(name, version) for _, name, version in self.catalog.versions()])
        if not store.in_force:
            self.usable.clear()
            log.info("waiting for a model: publish one with `streamfilter publish`")
            return
        self._widest = max(version.width for version in store.in_force.values())
        self._periods = {version.step for version in store.in_force.values() if version.step}
        horizons = [steps_ahead(self._options, step) for step in self._periods]
        for refusal in sorted({refusal for _, refusal in horizons if refusal}):
            log.warning("some model's readings become dead letters: %s", refusal)
        self._find_cost()
        self.usable.set()
        log.info("models in force: %d", len(store.in_force))

    def _find_cost(self) -> None:
        steps = max((steps_ahead(self._options, step)[0] for step in self._periods), default=0)
        self.cost = Cost(self._widest, steps, self.catalog.most_results)
