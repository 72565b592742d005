"""Whether a source's topics exist, and whether their newest messages give readings."""

import asyncio
from collections import defaultdict
from contextlib import suppress

from streamfilter.errors import Problem
from streamfilter.kafka.check.findings import (
    FAULT,
    NOTE,
    OK,
    TOLERATED_SHARE,
    CannotTellError,
    Finding,
    Findings,
)
from streamfilter.kafka.check.models import unserved
from streamfilter.kafka.check.subject import SAMPLE, Subject
from streamfilter.kafka.client.cluster import partition_counts, topic_names
from streamfilter.kafka.client.reader import Record
from streamfilter.kafka.client.standing import READ
from streamfilter.kafka.client.writer import now_ms
from streamfilter.kafka.tools.sample import newest_records
from streamfilter.sources.rules import Rules
from streamfilter.terminal import counted
from streamfilter.text import quoted, suggestion

_MOST_READINGS = 100_000


async def check_registry(subject: Subject) -> Findings:
    assert subject.registry is not None
    await asyncio.to_thread(subject.registry.probe)
    yield Finding(OK, f"{subject.registry.url} answers")


async def check_source(subject: Subject) -> Findings:
    assert subject.source is not None
    client, topics = subject.client, list(subject.source.topics)
    rules = Rules(subject.source, subject.registry)
    await subject.need_right(READ, topics)
    counts = await partition_counts(client, topics)
    for topic in topics:
        if topic not in counts:
            doubt = suggestion(topic, await topic_names(client))
            cure = (
                doubt if doubt.endswith("?") else "correct `topics` in the source file, or start its producer"
            )
            yield Finding(FAULT, f"there is no topic {topic}, so workers wait: {cure}")
            continue
        newest = await newest_records(client, topic, max(SAMPLE // len(topics), 100))
        records = sorted(
            (each for own in newest.values() for each in own), key=lambda each: -(each.timestamp or 0)
        )
        found, ids = await asyncio.to_thread(_try_rules, rules, topic, records, await _has_readings(subject))
        with suppress(CannotTellError):
            found += await unserved(subject, ids)
        for finding in found:
            yield finding


async def _has_readings(subject: Subject) -> bool:
    """Then a source whose newest messages give none may only be after rare ones."""
    topic = subject.app.input
    return await subject.can_read(topic) and any((await newest_records(subject.client, topic, 1)).values())


def _try_rules(
    rules: Rules, topic: str, records: list[Record], has_worked: bool
) -> tuple[list[Finding], list[bytes]]:
    """What the records give, and the series of each reading."""
    if not records:
        return [Finding(NOTE, f"{topic} holds no message")], []
    ids: list[bytes] = []
    problems: defaultdict[str, list[Problem]] = defaultdict(list)
    tried = 0
    for record in records:
        tried += 1
        readings = rules.readings(topic, record.key, record.value, max(record.timestamp or 0, 0) or now_ms())
        ids += readings.keys
        if readings.problem:
            problems[readings.problem.code].append(readings.problem)
        if len(ids) > _MOST_READINGS:
            break
    sample, found = f"the newest {counted(tried, 'message')} of {topic}", []
    if ids:
        example = quoted(ids[0].decode(errors="replace"))
        found.append(
            Finding(
                OK,
                f"{sample} give {counted(len(ids), 'reading')} of {len(set(ids)):,} series, like {example}",
            )
        )
    elif not problems:
        found.append(
            Finding(
                NOTE if has_worked else FAULT,
                f"none of {sample} gives a reading: check `where` and [fields] in the source file",
            )
        )
    for code, own in problems.items():
        verdict = FAULT if len(own) > TOLERATED_SHARE * tried else NOTE
        found.append(Finding(verdict, f"{len(own):,} of {sample} are {code!r}: {own[0].message[:500]}"))
    return found, ids
