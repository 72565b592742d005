"""Which share of the newest input was rejected, by reason. Older dead letters are no fault of today."""

from collections import defaultdict
from collections.abc import Container
from itertools import pairwise
from typing import Any

import msgspec

from streamfilter.engine import outcome
from streamfilter.kafka.check.findings import (
    FAULT,
    NOTE,
    OK,
    TOLERATED_SHARE,
    Finding,
    Findings,
    percent,
)
from streamfilter.kafka.check.subject import SAMPLE, Subject
from streamfilter.kafka.client.reader import first_offset
from streamfilter.kafka.client.standing import describe_group
from streamfilter.kafka.tools.records import dead_letter_as_json
from streamfilter.kafka.tools.sample import newest_records
from streamfilter.terminal import counted
from streamfilter.text import quoted

Letter = dict[str, Any]

# A letter's own message has the cure for that record. These are for a great many.
CURES = {
    outcome.MALFORMED: "Mend the producer, or read its format with a --source",
    outcome.INVALID_VALUE: "Mend the producer, or the model's [columns], or the source's [fields]",
    outcome.TOO_LARGE: "See docs/reference/limits.md",
    outcome.NO_MODEL: "A model with series = '*' serves every series",
    outcome.LATE: "Or are the producers' clocks wrong, or is old input being sent again?",
    outcome.DUPLICATE: "Or do several series share one id, or is the model's period too long?",
    outcome.GAP_TOO_LARGE: "Are the times in the unit that the model expects?",
    outcome.NUMERICAL: "Scale the values down, or refit the model",
}
_CEASED = 10  # a cause has ceased once so many letters were due and none came
_MOST_TOPICS = 10


async def check_dead_letters(subject: Subject) -> Findings:
    app, client = subject.app, subject.client
    await subject.need(app.dead_letters)
    newest = await newest_records(client, app.dead_letters, 2 * SAMPLE)
    by_topic: defaultdict[str, list[Letter]] = defaultdict(list)
    cut = set()  # the origins whose older letters were not read
    for number, records in newest.items():
        letters: list[Letter] = [msgspec.json.decode(dead_letter_as_json(record)) for record in records]
        letters = [each for each in letters if None not in (each["topic"], each["partition"], each["offset"])]
        for letter in letters:
            by_topic[letter["topic"]].append(letter)
        if records and records[0].offset > await first_offset(client, app.dead_letters, number):
            cut |= {(letter["topic"], letter["partition"]) for letter in letters}
    found = []
    for topic, letters in list(by_topic.items())[:_MOST_TOPICS]:
        if topic == app.input or await _is_source(subject, topic):
            partly = {number for name, number in cut if name == topic}
            answered = await _answered(subject, topic, letters, partly)
            # A source's partitions share one of dead letters, where the newest may hide those of the others.
            hidden = topic != app.input and bool(partly) and not partly >= answered.keys()
            found += _by_reason(topic, letters, answered, "at least " * hidden)
        else:
            text = f"some come from topic {quoted(topic)}: give the workers' --source to have them judged"
            found.append(Finding(NOTE, text))
    for finding in found or [Finding(OK, "none from the newest input" if by_topic else "none")]:
        yield finding


async def _is_source(subject: Subject, topic: str) -> bool:
    """Without the source file, the offsets of its group tell what the workers read."""
    if subject.source:
        return topic in subject.source.topics
    described = (await describe_group(subject.client, subject.app.source_group)).described
    return described and bool(await subject.progress(topic)) and await subject.can_read(topic)


async def _answered(
    subject: Subject, topic: str, letters: list[Letter], partly: set[int]
) -> dict[int, list[int]]:
    """By partition, the offsets of the newest records that workers have dealt with.

    In the partitions whose letters were read `partly`, they begin with the oldest of those.
    """
    await subject.need(topic)
    await subject.group(subject.app.name if topic == subject.app.input else subject.app.source_group)
    done, oldest = await subject.progress(topic), dict[int, int]()
    for letter in letters:
        number, offset = int(letter["partition"]), int(letter["offset"])
        done[number] = max(done.get(number, 0), offset + 1)
        if number in partly:
            oldest[number] = min(oldest.get(number, offset), offset)
    return {
        number: [record.offset for record in records if record.offset >= oldest.get(number, 0)]
        for number, records in (await newest_records(subject.client, topic, SAMPLE, done)).items()
    }


def _by_reason(
    topic: str, letters: list[Letter], answered: dict[int, list[int]], bound: str
) -> list[Finding]:
    recent = {(number, offset) for number, offsets in answered.items() for offset in offsets}
    reasons: defaultdict[str, dict[tuple[int, int], Letter]] = defaultdict(dict)
    for letter in letters:
        if (origin := (letter["partition"], letter["offset"])) in recent:
            reasons[letter["exception"]][origin] = letter
    found = []
    for code, rejected in sorted(reasons.items(), key=lambda item: -len(item[1]))[: len(CURES)]:
        since, longest_lull = _lulls(answered, rejected)
        share, example = len(rejected) / len(recent), rejected[max(rejected)]
        text = (
            f"{bound}{len(rejected):,} of the newest {counted(len(recent), 'record')} of {topic} "
            f"({percent(share)}) are {quoted(code)}"
        )
        if share * since > _CEASED and since > 2 * longest_lull:
            found.append(Finding(NOTE, f"{text}, but none of the last {since:,}"))
        else:
            key = f", key {quoted(example['key'])}" if isinstance(example["key"], str) else ""
            text += f", as at partition {example['partition']}, offset {example['offset']}{key}: "
            text += str(example["message"])[:500]
            if share > TOLERATED_SHARE:
                found.append(Finding(FAULT, f"{text}. {CURES.get(code, '')}"))
            else:
                found.append(Finding(NOTE, text))
    return found


def _lulls(answered: dict[int, list[int]], rejected: Container[tuple[int, int]]) -> tuple[int, int]:
    """The records since the last rejected one, and the most between two: a fleet's come in bursts.

    Each is summed over the partitions that have any.
    """
    since = longest = 0
    for number, offsets in answered.items():
        if places := [at for at, offset in enumerate(offsets) if (number, offset) in rejected]:
            since += len(offsets) - 1 - places[-1]
            longest += max((after - before - 1 for before, after in pairwise(places)), default=0)
    return since, longest
