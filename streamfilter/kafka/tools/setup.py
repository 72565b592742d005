"""`streamfilter init`: from topics to a source file and a published model."""

import asyncio
import difflib
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import click

from streamfilter.atomic import atomic_write
from streamfilter.errors import InputError
from streamfilter.kafka.client.cluster import Client, partition_counts, topic_names
from streamfilter.kafka.client.reader import first_offset
from streamfilter.kafka.client.writer import now_ms
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.models import KEPT_VERSIONS, open_models
from streamfilter.kafka.tools.sample import newest_records
from streamfilter.kafka.tools.versions import publish_files
from streamfilter.kafka.topics import App, Sizing, check_name
from streamfilter.sources.formats import Registry
from streamfilter.sources.guess.account import account
from streamfilter.sources.guess.files import model_text, source_text
from streamfilter.sources.guess.guess import Guess, guess_source
from streamfilter.sources.guess.plan import plan_models
from streamfilter.sources.guess.rows import Sampled, TooFewError
from streamfilter.terminal import note, printable

SAMPLING_SECONDS = 60
_POLL_SECONDS = 1
_DAY_MS = 86_400_000


@dataclass(frozen=True)
class Sampling:
    """The options of `init` that say what to look at."""

    topics: Sequence[str]
    records: int
    wait: float
    by: Sequence[str]
    time: str | None
    registry: Registry | None


async def write_files(
    sampling: Sampling, connection: Connection, app: App, source: Path, model: Path, force: bool
) -> None:
    """Sample the topics, show what was found, and write both files or neither."""
    for topic in sampling.topics:
        check_name("--topic", topic)
        if topic in (*app.topics, app.alerts, app.source_state):
            raise InputError(f"--topic {topic} is one of the application's own: name the producers' topic")
    _require_room([source, model], force)
    async with connection.client() as client:
        guess = await _guess(client, sampling)
    plan = plan_models(guess)
    texts = {source: source_text(guess), model: model_text(guess, plan)}
    click.echo(account(guess, plan) + "\n")
    _require_room([source, model], force)
    source.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as drafts:
        for path, text in texts.items():
            drafts.enter_context(atomic_write(path)).write(text.encode())
    note(f"wrote {source} and {model}")


def _require_room(paths: list[Path], force: bool) -> None:
    for path in paths:
        if path.is_dir() or (not force and (path.exists() or path.is_symlink())):
            cure = "choose another --dir" + ("" if path.is_dir() else ", or replace both files with --force")
            raise InputError(f"{path} exists, so nothing was written: {cure}")


async def _require_topics(client: Client, topics: Sequence[str]) -> None:
    counts = await partition_counts(client, topics)
    for topic in topics:
        if topic not in counts:
            close = difflib.get_close_matches(topic, await topic_names(client), n=1)
            cure = f"did you mean {close[0]}?" if close else "check --topic, or start the producer"
            raise InputError(f"there is no topic {topic}: {cure}")


async def sample_topics(client: Client, topics: Sequence[str], count: int) -> list[Sampled]:
    """About `count` of the newest records, in the order of their timestamps."""
    try:
        async with asyncio.timeout(SAMPLING_SECONDS) as limit:
            samples = [await _sample(client, topic, -(-count // len(topics))) for topic in topics]
    except TimeoutError:
        if limit.expired():
            raise TimeoutError(f"sampling took over {SAMPLING_SECONDS} s: lower --records") from None
        raise
    return sorted((record for sample in samples for record in sample), key=lambda record: record.timestamp_ms)


async def _sample(client: Client, topic: str, count: int) -> list[Sampled]:
    sample, since = [], 0
    for partition, records in (await newest_records(client, topic, count)).items():
        stamps = [
            now_ms() if each.timestamp is None or each.timestamp < 0 else each.timestamp for each in records
        ]
        sample += [Sampled(topic, each.key, each.value, at) for each, at in zip(records, stamps, strict=True)]
        if records and records[0].offset > await first_offset(client, topic, partition):
            since = max(since, min(stamps))
    # Without keys a series lies on all partitions, and would have gaps before the shortest tail begins.
    keyed = any(record.key for record in sample)
    return [record for record in sample if keyed or record.timestamp_ms >= since]


async def _guess(client: Client, sampling: Sampling) -> Guess:
    deadline, waiting = time.monotonic() + sampling.wait, False
    await _require_topics(client, sampling.topics)
    while True:
        records = await sample_topics(client, sampling.topics, sampling.records)
        sampled = {record.topic for record in records}
        empty = [topic for topic in sampling.topics if topic not in sampled]
        over = time.monotonic() >= deadline
        cause = f"{', '.join(empty)} has no records"
        if not empty or (records and over):
            try:
                guess = guess_source(sampling.topics, records, sampling.registry, sampling.by, sampling.time)
            except TooFewError as error:
                cause = printable(str(error))
            except InputError as error:
                raise InputError(printable(str(error))) from None
            else:
                rest = f"; {', '.join(empty)} has none, and is taken to be alike" if empty else ""
                note(
                    f"sampled {len(records):,} records of {', '.join(sorted(sampled))}{rest}{_age(records)}\n"
                )
                return guess
        if over:
            more = "start the producer, and run this again once each series has two readings"
            full = len(records) >= sampling.records // 2
            cure = "raise --records" if full else more
            raise InputError(f"{cause}: {cure}" + ", or name the ids' parts with --by" * bool(records))
        if not waiting:
            note(f"{cause}; waiting up to {sampling.wait:g} s for more")
        waiting = True
        await asyncio.sleep(_POLL_SECONDS)


def _age(records: list[Sampled]) -> str:
    days = (now_ms() - records[-1].timestamp_ms) / _DAY_MS
    return f"; the newest is {days:.1f} days old, so check that the producer still runs" if days >= 1 else ""


async def publish_if_none(model: Path, connection: Connection, app: App, sizing: Sizing) -> bool:
    """False if the application has models already, which then stay in force."""
    async with connection.client() as client:
        exists = await partition_counts(client, [app.models])
    if exists:
        async with open_models(connection, app) as store:
            if store.versions:
                note(f"{app.models} has models already, so {model} was not published")
                return False
    await publish_files((model,), connection, app, sizing, KEPT_VERSIONS)
    return True
