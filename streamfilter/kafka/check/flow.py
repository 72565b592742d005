"""Whether records move: workers in the group, their lag, and transactions that hold readers back."""

import asyncio
import time
from collections.abc import AsyncIterator
from typing import NamedTuple

from streamfilter.kafka.check.findings import (
    FAULT,
    NOTE,
    OK,
    CannotTellError,
    Finding,
    Findings,
    listed,
)
from streamfilter.kafka.check.subject import Subject
from streamfilter.kafka.client.ends import end_offsets
from streamfilter.kafka.client.history import transaction_of
from streamfilter.kafka.client.reader import first_offset, stored_batches
from streamfilter.kafka.client.standing import describe_group
from streamfilter.kafka.failures import FOREIGN_GROUP
from streamfilter.kafka.shares import Place
from streamfilter.kafka.worker.source.positions import starting_offset
from streamfilter.terminal import counted
from streamfilter.text import quoted

_LOOK_SECONDS = 0.25
# A backlog that does not shrink is a fault past both of these, as for the rule StreamfilterLagging.
_LONG_RECORDS, _LONG_SECONDS = 1000, 60


class Look(NamedTuple):
    """By partition, the offsets that workers have reached and those that they could reach."""

    at: float
    done: dict[Place, int]
    ends: dict[Place, int]

    @property
    def lag(self) -> int:
        return sum(max(end - self.done[place], 0) for place, end in self.ends.items())


async def _workers(subject: Subject, group: str) -> int:
    return (await subject.group(group)).clients.count(subject.connection.settings()["client_id"])


async def check_workers(subject: Subject) -> Findings:
    app = subject.app
    if subject.absent:  # a worker would create topics under a name that may be mistyped
        raise CannotTellError("needs the application")
    workers = await _workers(subject, app.name)
    if len((await subject.group(app.name)).clients) > workers:
        yield Finding(FAULT, FOREIGN_GROUP)
    elif not workers:
        sourced = subject.source or await subject.can_read(app.source_state)
        start = f"streamfilter worker{' --source FILE' if sourced else ''}"
        yield Finding(
            FAULT, f"none is running: start `{start}`, or read the log of one that is starting or has stopped"
        )
    elif subject.source and not await _workers(subject, app.source_group):
        yield Finding(
            FAULT,
            f"{workers} running, but none runs the source: start them with --source, once its topics exist",
        )
    else:
        yield Finding(OK, f"{workers} running")
    if not subject.source and (await describe_group(subject.client, app.source_group)).clients:
        yield Finding(NOTE, "they have a source: add --source FILE to check that too")


async def check_lag(subject: Subject) -> Findings:
    yield await _lag(subject, subject.app.name, [subject.app.input], partitioned=True)


async def check_source_lag(subject: Subject) -> Findings:
    source = subject.source
    assert source is not None
    yield await _lag(subject, subject.app.source_group, list(source.topics), source.partitioned)


async def _lag(subject: Subject, group: str, topics: list[str], partitioned: bool) -> Finding:
    partitions = {topic: await subject.need(topic) for topic in topics}
    workers = await _workers(subject, group)
    first = last = await _look(subject, partitions)
    if not any(first.ends.values()):
        return Finding(NOTE, f"nothing has come to {listed(topics)} yet")
    if first.lag and not workers:
        return Finding(NOTE, f"{counted(first.lag, 'offset')} of {listed(topics)} waiting for a worker")
    async for waited in _watching(subject):
        last = await _look(subject, partitions) if waited else first
        behind, stuck = _unfinished(first, last)
        if not behind or (not stuck and waited >= subject.wait_seconds / 2):
            break
    shares = sum(partitions.values()) if partitioned else len(topics)
    return judge_lag(first, last, spare=shares - workers)


def _unfinished(first: Look, last: Look) -> tuple[list[Place], list[Place]]:
    """The partitions that still have some of what waited at first, and those of them that have not moved."""
    behind = [place for place, end in first.ends.items() if last.done[place] < end]
    return behind, [place for place in behind if last.done[place] <= first.done[place]]


def judge_lag(first: Look, last: Look, spare: int) -> Finding:
    """`spare` more workers would have something to do."""
    (behind, stuck), seconds = _unfinished(first, last), last.at - first.at
    if not behind:
        return Finding(OK, "the workers keep up" if first.lag else "nothing waits")
    lag = f"{counted(last.lag, 'offset')} behind"
    if stuck:
        return Finding(
            FAULT,
            f"{lag}, and nothing moved in {listed(list(map(str, stuck)))} for {seconds:.0f} s: "
            "a worker's log and its /readyz say what it waits for",
        )
    if last.lag < first.lag:
        left = last.lag * seconds / (first.lag - last.lag)
        return Finding(NOTE, f"{lag}, and catching up: about {_span(left)} to go")
    work = last.lag * seconds / max(sum(last.done.values()) - sum(first.done.values()), 1)
    cure = (
        f"start up to {spare} more"
        if spare > 0
        else "give them more CPU, or spread the input over more partitions"
    )
    verdict = FAULT if last.lag > _LONG_RECORDS and work > _LONG_SECONDS else NOTE
    return Finding(
        verdict, f"{lag}, about {_span(work)} of work, and the workers are not catching up: {cure}"
    )


def _span(seconds: float) -> str:
    if seconds < 120:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.0f} h"


async def _look(subject: Subject, partitions: dict[str, int]) -> Look:
    client, look = subject.client, Look(time.monotonic(), {}, {})
    for topic, count in partitions.items():
        progress = await subject.progress(topic)
        for number, end in sorted((await end_offsets(client, topic, range(count), stable=True)).items()):
            place = Place(topic, number)
            look.ends[place] = end
            if number in progress:
                look.done[place] = progress[number]
            elif subject.source and topic != subject.app.input:
                look.done[place] = await starting_offset(client, place, subject.source, [])
            else:
                look.done[place] = await first_offset(client, *place)
    return look


async def _watching(subject: Subject) -> AsyncIterator[float]:
    """The seconds since it began, from 0 until they have passed the subject's wait."""
    began, waited = time.monotonic(), 0.0
    yield waited
    while waited < subject.wait_seconds:
        await asyncio.sleep(_LOOK_SECONDS)
        yield (waited := time.monotonic() - began)


async def check_transactions(subject: Subject) -> Findings:
    app = subject.app
    names = [*app.topics, app.alerts, *([*subject.source.topics, app.source_state] if subject.source else [])]
    held: dict[Place, int] = {}  # where a transaction began that was open at the first look
    if not (topics := [name for name in names if await subject.can_read(name)]):
        raise CannotTellError("needs the topics")
    for topic in topics:
        partitions = range(await subject.need(topic))
        ends = await end_offsets(subject.client, topic, partitions, stable=False)
        stable = await end_offsets(subject.client, topic, partitions, stable=True)
        held |= {
            Place(topic, number): stable[number] for number in partitions if stable[number] < ends[number]
        }
    async for _ in _watching(subject):
        for topic in {place.topic for place in held}:
            numbers = [place.partition for place in held if place.topic == topic]
            for number, stable_end in (
                await end_offsets(subject.client, topic, numbers, stable=True)
            ).items():
                if stable_end > held[Place(topic, number)]:
                    del held[Place(topic, number)]
        if not held:
            yield Finding(OK, "none holds readers back")
            return
    for topic in dict.fromkeys(place.topic for place in held):
        places = [place for place in held if place.topic == topic]
        owner, cure = await _owner_and_cure(subject, places[0], held[places[0]])
        yield Finding(
            FAULT,
            f"an open transaction{owner} has held back the readers of {listed(list(map(str, places)))} "
            f"for over {subject.wait_seconds:g} s: {cure}",
        )


async def _owner_and_cure(subject: Subject, place: Place, offset: int) -> tuple[str, str]:
    app = subject.app
    [producer, *_] = [
        batch.producer_id async for batch in stored_batches(subject.client, *place, offset, offset + 1)
    ]
    name, _ = await transaction_of(subject.client, producer) or ("", "")
    owner = f" of {quoted(name, 200)}" if name else ""
    if name.startswith(f"{app.name}:publish:"):
        return owner, "it ends with its timeout; if not, `streamfilter models` ends it"
    if name.startswith(f"{app.name}:"):
        return owner, "the next worker to take that partition ends it"
    return owner, "its producer must end it; if that is gone, see `kafka-transactions.sh find-hanging`"
