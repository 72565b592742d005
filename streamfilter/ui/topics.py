"""Feeding the page from an application's topics. It reads what is committed, and joins no group."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any, Self

import msgspec

from streamfilter.engine import Catalog
from streamfilter.errors import InputError
from streamfilter.kafka.alerts import read_notice
from streamfilter.kafka.client.cluster import Client, partition_counts
from streamfilter.kafka.client.lookout import keep_watch
from streamfilter.kafka.client.reader import (
    OffsetOutOfRangeError,
    PartitionReader,
    Record,
    end_offset,
    first_offset,
    read_to_end,
    stable_offset,
)
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.failures import (
    BROKER_ERRORS,
    Backoff,
    Outage,
    UnreachableError,
    describe,
    refusal,
    run,
)
from streamfilter.kafka.models import ModelStore, split_key
from streamfilter.kafka.tools.records import ResultReader, dead_letter_as_json
from streamfilter.kafka.topics import App
from streamfilter.model.document.patterns import covers, is_pattern
from streamfilter.sources.formats import Registry
from streamfilter.terminal import note
from streamfilter.ui.board import Board
from streamfilter.ui.results import Result
from streamfilter.ui.series import History

# Offsets before the end of a topic, over all its partitions.
RECENT_RESULTS = 400_000
RECENT_ALERTS = 1_000_000
RECENT_DEAD_LETTERS = 100_000
DEEPEST_SEARCH = 20_000_000

_SLICE = 2048
_SEARCH_STEPS = 5000, 200_000  # the first, and the longest
_PAUSE_SECONDS = 0.2
_REFUSED_SECONDS = 30

_NO_TOPIC = (
    "There is no topic `{}`. Check `--app`. A new application begins with `streamfilter init --topic TOPIC`, "
    "and then `streamfilter worker --source source.toml`."
)
_NO_RESULTS = (
    "Start `streamfilter worker`, with `--source source.toml` for readings in your own topics. "
    "If it runs already, `streamfilter check` says what is wrong."
)

Job = Callable[[Client], Awaitable[bool]]  # does a little, and says whether there was anything to do


class _ShownOutage(Outage):
    def __init__(self, board: Board) -> None:
        super().__init__()
        self._board = board

    def report(self, error: UnreachableError) -> None:
        super().report(error)
        self._board.outage = str(error)

    def end(self) -> None:
        super().end()
        self._board.outage = None


class _Follower:
    """Follows every partition of a topic from its `recent` records on. The topic may come, go and widen."""

    def __init__(
        self, topic: str, recent: int, take: Callable[[int, list[Record]], None], forget: Callable[[], None]
    ) -> None:
        self.topic, self._recent, self._take, self._forget = topic, recent, take, forget
        self.exists = False
        self.is_cut = False  # older records were left unread
        self.lags: dict[int, int] = {}
        self._positions: dict[int, int] = {}

    async def step(self, client: Client) -> bool:
        count = (await partition_counts(client, [self.topic])).get(self.topic, 0)
        if count < len(self._positions):
            self._begin_again()
        self.exists = count > 0
        busy = False
        for partition in range(count):
            try:
                busy |= await self._read(client, partition, self._recent // count)
            except OffsetOutOfRangeError:
                position = self._positions.pop(partition)
                if position > await end_offset(client, self.topic, partition):
                    self._begin_again()
        return busy

    def _begin_again(self) -> None:
        """The topic is gone, or another has taken its name."""
        self._positions, self.lags, self.is_cut = {}, {}, False
        self._forget()

    async def _read(self, client: Client, partition: int, recent: int) -> bool:
        if partition not in self._positions:
            first = await first_offset(client, self.topic, partition)
            start = max(await stable_offset(client, self.topic, partition) - recent, first)
            self._positions[partition] = start
            self.is_cut |= start > first
        before = self._positions[partition]
        reader = PartitionReader(client, self.topic, partition, before)
        await reader.fetch(0)
        while reader.fetched_bytes:
            records = reader.take(_SLICE)
            self.lags[partition] = reader.lag
            self._take(partition, records)
            self._positions[partition] = reader.position
            await asyncio.sleep(0)
        self.lags[partition] = reader.lag
        return reader.position > before


class TopicFeed:
    """Only the results must be readable. Trouble with any other topic is a notice on the page."""

    def __init__(self, connection: Connection, app: App, registry: Registry | None) -> None:
        self._connection, self._app = connection, app
        self.board = board = Board(
            app.name, dict.fromkeys(("results", "alerts", "dead_letters", "model"), "")
        )
        self._outage = _ShownOutage(self.board)
        self._reader = ResultReader(registry)
        self._results = _Follower(app.results, RECENT_RESULTS, self._add_results, board.forget_results)
        self._alerts = _Follower(app.alerts, RECENT_ALERTS, self._add_alerts, board.forget_alerts)
        self._dead_letters = _Follower(
            app.dead_letters, RECENT_DEAD_LETTERS, self._add_dead_letters, board.forget_dead_letters
        )
        self._backlog = 1  # the longest so far
        self._said_missing = self._behind = False

    def __enter__(self) -> Self:
        self._connection.settings()  # refuses files that cannot be loaded
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def run(self) -> None:
        """Until it is interrupted, or the cluster refuses the results."""
        run(self.follow())

    async def follow(self) -> None:
        app = self._app
        work = [
            keep_watch(self._connection.settings(), [app.results], self._outage),
            self._repeat(f"reading {app.results}", self._follow_results, needed=True),
            self._repeat(f"searching {app.results}", self._search, needed=True),
            self._repeat(f"reading {self._alerts.topic}", self._follow_alerts),
            self._repeat(f"reading {app.dead_letters}", self._follow_dead_letters),
            self._repeat(f"reading {app.models}", self._find_models),
        ]
        tasks = list(map(asyncio.ensure_future, work))
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _repeat(self, doing: str, job: Job, needed: bool = False) -> None:
        backoff = Backoff(self._outage)
        while True:
            try:
                try:
                    async with self._connection.client() as client:
                        while True:
                            busy = await job(client)
                            backoff.reset()
                            self.board.notify(doing, None)
                            await asyncio.sleep(0 if busy else _PAUSE_SECONDS)
                except BROKER_ERRORS as error:
                    lasts = backoff.failing and not (
                        self._outage.ongoing or isinstance(error, UnreachableError)
                    )
                    self.board.notify(doing, f"Trouble {doing}: {describe(error)}" if lasts else None)
                    await backoff.after(error, doing)
            except InputError as error:
                if needed:
                    raise
                self.board.notify(doing, f"Trouble {doing}: {error}")
                await asyncio.sleep(_REFUSED_SECONDS)

    async def _follow_results(self, client: Client) -> bool:
        results, board = self._results, self.board
        busy = await results.step(client)
        board.hints["results"] = _NO_RESULTS if results.exists else _NO_TOPIC.format(results.topic)
        if not (results.exists or self._said_missing):
            self._said_missing = True
            note(f"there is no topic {results.topic} yet: check --app")
        lag = sum(results.lags.values())
        self._backlog = max(self._backlog, lag + board.listing.results)
        if board.progress < 1:
            board.progress = 1.0 if lag < _SLICE else 1 - lag / self._backlog
        return busy

    async def _follow_alerts(self, client: Client) -> bool:
        try:
            busy = await self._alerts.step(client)
        except BROKER_ERRORS as error:
            if not (refused := refusal(error)):
                raise
            # An application without alerts needs no right to them, so this is no trouble.
            self.board.hints["alerts"] = f"None can be shown: {refused}."
            await asyncio.sleep(_REFUSED_SECONDS)
            return False
        absent = f"There is no topic `{self._alerts.topic}`. It comes with the first model that has alerts."
        self.board.hints["alerts"] = "" if self._alerts.exists else absent
        if self._alerts.is_cut:
            self.board.notify(
                "old alerts", f"Alerts before the last {RECENT_ALERTS:,} records are not shown."
            )
        return busy

    async def _follow_dead_letters(self, client: Client) -> bool:
        busy = await self._dead_letters.step(client)
        cut = f"The count began with the last {RECENT_DEAD_LETTERS:,} records."
        self.board.hints["dead_letters"] = cut if self._dead_letters.is_cut else ""
        return busy

    def _decoded(self, records: list[Record]) -> list[tuple[str, int, Result]]:
        results = []
        for record in records:
            try:
                result = self._reader.read(record)
            except InputError as error:
                self.board.notify("undecoded", f"Some results are left out: {error}.")
                continue
            if result is None or record.key is None or not all(type(name) is str for name in result):
                self.board.notify("unreadable", f"Some records of `{self._app.results}` are not results.")
            else:
                results.append((record.key.decode(errors="replace"), record.offset, result))
        return results

    def _add_results(self, partition: int, records: list[Record]) -> None:
        # Workers can write faster than this decodes. Then the list misses some, but no chart does.
        self._behind = sum(self._results.lags.values()) > (1 if self._behind else 2) * RECENT_RESULTS
        if self._behind:
            with self.board.lock:
                keys = {series.encode() for series in self.board.histories}
            records = [record for record in records if record.key in keys]
        notice = "Results come faster than the page reads them, so the list passes over some."
        self.board.notify("behind", notice if self._behind else None)
        self.board.add_results(self._decoded(records), partition)

    def _add_alerts(self, partition: int, records: list[Record]) -> None:
        notices = (read_notice(record, self._alerts.topic, partition) for record in records)
        self.board.add_alerts([notice.fields if notice else {} for notice in notices])

    def _add_dead_letters(self, _: int, records: list[Record]) -> None:
        letters: list[dict[str, Any]] = [msgspec.json.decode(dead_letter_as_json(each)) for each in records]
        self.board.add_dead_letters(letters)

    async def _search(self, client: Client) -> bool:
        """A step back through the results, for the series that was last asked for."""
        if (history := self.board.to_search()) is None:
            return False
        topic = self._app.results
        if history.unsearched is None:
            partitions = range((await partition_counts(client, [topic])).get(topic, 0))
            history.unsearched = {each: await stable_offset(client, topic, each) for each in partitions}
        with self.board.lock:
            own = self.board.listing.partition_of(history.series)
        if own in history.unsearched:
            history.unsearched = {own: history.unsearched[own]}
        size = min(max(history.searched, _SEARCH_STEPS[0]), _SEARCH_STEPS[1])
        for partition in list(history.unsearched):
            if await self._search_partition(client, history, history.unsearched, partition, size):
                history.unsearched = {
                    each: end for each, end in history.unsearched.items() if each == partition
                }
                break
        history.partial |= bool(history.unsearched) and history.searched >= DEEPEST_SEARCH
        if history.partial or not history.unsearched:
            history.found.set()
        return True

    async def _search_partition(
        self, client: Client, history: History, ends: dict[int, int], partition: int, size: int
    ) -> bool:
        """Whether the series was there."""
        first, end = await first_offset(client, self._app.results, partition), ends[partition]
        start, key, found = max(end - size, first), history.series.encode(), False
        async for records in PartitionReader(client, self._app.results, partition, start).until(end, _SLICE):
            if results := self._decoded([record for record in records if record.key == key]):
                found = True
                with self.board.lock:
                    for _, offset, result in results:
                        history.add((offset, partition), result)
        history.searched += max(end - start, 0)
        ends[partition] = start
        if start <= first:
            del ends[partition]
        return found

    async def _find_models(self, client: Client) -> bool:
        """Keeps only the documents that could serve the open series: a fleet may have one for each."""
        topic = self._app.models
        with self.board.lock:
            histories = list(self.board.histories.values())
        if not (histories and await partition_counts(client, [topic])):
            return False
        end = await stable_offset(client, topic, 0)
        if not (ids := {history.series for history in histories if history.models_end != end}):
            return False
        store, catalog = ModelStore(self._connection, self._app, client, 0), Catalog()
        async for records in read_to_end(client, topic, 0, wait=False):
            store.index(record for record in records if _may_serve(split_key(record.key)[0], ids))
        await store.load(catalog)
        for history in histories:
            if history.series in ids:
                history.use(catalog.match(history.series))
                history.models_end = end
        return False


def _may_serve(name: str, ids: set[str]) -> bool:
    return name in ids or (is_pattern(name) and any(covers(name, series) for series in ids))
