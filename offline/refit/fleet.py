"""A refit of an application, partition by partition and batch by batch."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from offline.estimation.parallel import progress_bar, worker_count
from offline.refit.lockstep import groups_of, judge
from offline.refit.model_cache import ModelCache
from offline.refit.recipe import Recipe
from offline.refit.spool import Spool, scratch_database
from offline.refit.trial import Verdict
from streamfilter.engine import message_series
from streamfilter.errors import InputError
from streamfilter.kafka.client.cluster import Client, partition_counts
from streamfilter.kafka.client.reader import PartitionReader, first_offset, offset_at, read_to_end
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.failures import run
from streamfilter.kafka.models import KEPT_VERSIONS
from streamfilter.kafka.state import POSITION_KEY, Position
from streamfilter.kafka.topics import App, count_partitions
from streamfilter.model.columns import SeriesColumns
from streamfilter.terminal import note

#: A batch is what memory holds at a time, what one transaction publishes, and the most that a kill loses.
BATCH_SERIES = 2000
BATCH_BYTES = 128 << 20


@dataclass(frozen=True)
class Job:
    connection: Connection
    app: App
    recipe: Recipe
    partitions: Sequence[int] | None = None
    dry_run: bool = False
    reported: bool = False
    keep: int = KEPT_VERSIONS
    workers: int | None = None


def refit(job: Job) -> Iterator[list[Verdict]]:
    """The verdicts of each batch, once it is published. No connection stays open while models are fitted."""
    connection, app, recipe = job.connection, job.app, job.recipe
    since_ms = None if recipe.since is None else max(int((time.time() - recipe.since) * 1000), 0)
    partitions = run(_chosen_partitions(job))
    with scratch_database() as database:
        cache = ModelCache(database, connection, app)
        if not (columns := run(cache.series_columns())):
            raise InputError(f"{app.models} holds no model to refit: publish one with `streamfilter publish`")
        job = replace(job, recipe=recipe.holding(cache.longest_season()))
        spool = Spool(database, job.recipe.messages)
        for partition in partitions:
            count = run(_read_partition(job, partition, spool, since_ms, columns))
            note(f"{app.input}-{partition}: {count:,} series")
            yield from _refit_partition(job, spool, cache, count)


async def _chosen_partitions(job: Job) -> Sequence[int]:
    topic, wanted = job.app.input, job.partitions
    async with job.connection.client() as client:
        count = await count_partitions(client, topic)
    if wanted and max(wanted) >= count:
        raise InputError(
            f"{topic} has no partition {max(wanted)}: give --partitions between 0 and {count - 1}"
        )
    return wanted or range(count)


async def _read_partition(
    job: Job, partition: int, spool: Spool, since_ms: int | None, columns: Sequence[SeriesColumns]
) -> int:
    """Returns the number of series. States are read first, so that the messages reach at least as far."""
    spool.start(partition)
    async with job.connection.client() as client:
        await _read_states(client, job.app, partition, spool)
        start = None if since_ms is None else await offset_at(client, job.app.input, partition, since_ms)
        async for records in read_to_end(client, job.app.input, partition, start, wait=False):
            values = [record.value for record in records]
            series = message_series([record.key for record in records], values, columns)
            offsets = [record.offset for record in records]
            timestamps = [-1 if record.timestamp is None else record.timestamp for record in records]
            spool.add(series, zip(offsets, timestamps, values, strict=True))
    return spool.finish()


async def _read_states(client: Client, app: App, partition: int, spool: Spool) -> None:
    if partition >= (await partition_counts(client, [app.state])).get(app.state, 0):
        return
    reader = PartitionReader(client, app.state, partition, await first_offset(client, app.state, partition))
    await reader.fetch(wait_seconds=0)
    # The stable end lies between two transactions, so the states and the position agree there.
    end, last = reader.stable_end, None
    async for records in reader.until(end):
        latest = {record.key or b"": record.value for record in records if record.offset < end}
        last = latest.pop(POSITION_KEY, last)
        spool.add_states(latest.items())
    if last is not None:
        position = Position.decode(last, app.state)
        position.check(app, await count_partitions(client, app.input))
        spool.position = position.offset


def _refit_partition(job: Job, spool: Spool, cache: ModelCache, count: int) -> Iterator[list[Verdict]]:
    workers = worker_count(job.workers)
    for batch in groups_of(spool.backlogs(), lambda backlog: backlog.size, BATCH_SERIES, BATCH_BYTES):
        count -= len(batch)
        if not (batch := [backlog for backlog in batch if job.recipe.covers(backlog.series)]):
            continue
        in_use = run(cache.in_use([backlog.series for backlog in batch]))
        entrants = [(backlog, in_use[backlog.series]) for backlog in batch]
        verdicts: list[Verdict] = []
        with progress_bar(len(batch), "series", None) as bar:
            bar.leave = False
            bar.set_postfix_str(f"then {count:,} more" if count else "")
            for finished in judge(entrants, job.recipe, workers, job.reported):
                verdicts += finished
                bar.update(len(finished))
        if not job.dry_run:
            publication = {
                each.series: (each.version, each.document)
                for each in verdicts
                if each.version and each.document
            }
            overtaken = run(cache.publish(publication, in_use, job.keep)) if publication else set()
            for verdict in verdicts:
                if verdict.series in overtaken:
                    verdict.close("skipped", "its model was changed during the refit")
                    verdict.version = verdict.subject = None
                elif verdict.series in publication:
                    verdict.decision = "published"
        yield sorted(verdicts, key=lambda verdict: verdict.series)
