"""A refit of an application, partition by partition and batch by batch."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from offline.estimation.parallel import worker_count
from offline.estimation.progress import progress_bar
from offline.refit.lockstep import groups_of, judge
from offline.refit.model_cache import ModelCache
from offline.refit.partitions import chosen_partitions, read_partition
from offline.refit.recipe import Recipe
from offline.refit.spool import Spool, scratch_database
from offline.refit.trial import Verdict
from streamfilter.errors import InputError
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.failures import run
from streamfilter.kafka.models import KEPT_VERSIONS
from streamfilter.kafka.topics import App
from streamfilter.model.document import Document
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
    partitions = run(chosen_partitions(connection, app, job.partitions))
    with scratch_database() as database:
        cache, spool = ModelCache(database, connection, app), Spool(database, recipe.messages)
        if not (columns := run(cache.series_columns())):
            raise InputError(f"{app.models} holds no model to refit: publish one with `streamfilter publish`")
        for partition in partitions:
            count = run(read_partition(connection, app, partition, spool, since_ms, columns))
            note(f"{app.input}-{partition}: {count:,} series")
            yield from _refit_partition(job, spool, cache, count)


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
            _publish(verdicts, in_use, cache, job.keep)
        yield sorted(verdicts, key=lambda verdict: verdict.series)


def _publish(
    verdicts: list[Verdict], beaten: dict[str, Document | None], cache: ModelCache, keep: int
) -> None:
    publication = {
        each.series: (each.version, each.document) for each in verdicts if each.version and each.document
    }
    overtaken = run(cache.publish(publication, beaten, keep)) if publication else set()
    for verdict in verdicts:
        if verdict.series in overtaken:
            verdict.close("skipped", "its model was changed during the refit")
            verdict.version = verdict.subject = None
        elif verdict.series in publication:
            verdict.decision = "published"
