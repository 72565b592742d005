"""Whether the topics exist and are as a worker demands, by the worker's own rules."""

from dataclasses import replace

from streamfilter.errors import InputError
from streamfilter.kafka.check.findings import FAULT, NOTE, OK, Finding, Findings, listed
from streamfilter.kafka.check.subject import Subject
from streamfilter.kafka.client.cluster import Topic, describe_topics, partition_counts
from streamfilter.kafka.client.standing import DESCRIBE_CONFIGS
from streamfilter.kafka.failures import too_few_replicas
from streamfilter.kafka.state import POSITION_KEY, Position, is_void
from streamfilter.kafka.tools.sample import newest_records
from streamfilter.kafka.topics import (
    alerts_faults,
    application_names,
    narrow_and_unused,
    possible_typo,
    source_faults,
    worker_faults,
)
from streamfilter.kafka.worker.input_log import resume_input
from streamfilter.kafka.worker.losses import Losses
from streamfilter.monitor.metrics import Metrics
from streamfilter.terminal import counted
from streamfilter.text import quoted


async def check_topics(subject: Subject) -> Findings:
    app, client = subject.app, subject.client
    names = [
        *app.topics,
        *[app.alerts] * await subject.has_alerts(),
        *[app.source_state] * bool(subject.source),
    ]
    await subject.need_right(DESCRIBE_CONFIGS, names)
    counts = await partition_counts(client, names)
    found = [Finding(FAULT, text) for text in await _position_faults(subject, counts)]
    if not subject.other_input:
        if missing := [name for name in names if name not in counts]:
            found.append(Finding(FAULT, await _about_missing(subject, missing)))
        if counts.keys() >= set(app.topics):
            found += await _unfit(subject, await describe_topics(client, counts))
    for finding in dict.fromkeys(found):
        yield finding
    if not found:
        yield Finding(
            OK,
            f"all {len(names)} are fit for a worker, with {counted(counts[app.input], 'input partition')}",
        )


async def _about_missing(subject: Subject, missing: list[str]) -> str:
    app = subject.app
    doubt = await possible_typo(subject.client, app, missing)
    if set(missing) >= {*app.outputs, app.models}:
        subject.absent, others = True, await application_names(subject.client)
        known = f" (the cluster has {listed(list(map(quoted, others)), 5)})" if others else ""
        cure = f"check --app{known}, or begin with `streamfilter init` or `streamfilter publish`"
        return f"there is no application {app.name}: {doubt or cure}"
    cure = (
        "check --input"
        if app.input_topic in missing
        else "a worker that may create topics makes it when it starts"
    )
    return f"there is no topic {', '.join(missing)}: {doubt or cure}"


async def _unfit(subject: Subject, topics: dict[str, Topic]) -> list[Finding]:
    app, found = subject.app, []
    if narrow := await narrow_and_unused(subject.client, app):
        topics |= {name: replace(topics[name], partitions=count) for name, count in narrow.items()}
        found.append(
            Finding(NOTE, f"a worker will try to give {', '.join(narrow)} the input's partition count")
        )
    faults = list(worker_faults(app, topics))
    if app.alerts in topics:
        faults += alerts_faults(topics[app.alerts])
    if app.source_state in topics:
        faults += source_faults(app, topics)
    found += [Finding(FAULT, str(fault)) for fault in faults]
    if short := [(name, number) for name, topic in topics.items() for number in sorted(topic.short)]:
        others = f", as have {listed([f'{name}-{n}' for name, n in short[1:]])}" if short[1:] else ""
        found.append(Finding(FAULT, f"{too_few_replicas(*short[0])}{others}: bring the lost broker back"))
    if "compact" in topics[app.input].config["cleanup.policy"]:
        text = f"compaction can remove unread readings of {app.input}: set cleanup.policy=delete on it"
        found.append(Finding(NOTE, text))
    return found


async def _position_faults(subject: Subject, counts: dict[str, int]) -> list[str]:
    """The first thing that a restore would refuse in the positions, which end each commit."""
    app, client = subject.app, subject.client
    if app.state not in counts:
        return []
    await subject.need(app.state)
    newest = await newest_records(client, app.state, 4 * counts[app.state])
    try:
        positions = {
            number: Position.decode(record.value, app.state)
            for number, records in newest.items()
            for record in records
            if record.key == POSITION_KEY and record.value
        }
        own = {number: each for number, each in positions.items() if not await is_void(client, app, each)}
        subject.other_input = any(each.input != app.input for each in own.values())
        subject.positions = {number: each.offset for number, each in own.items()}
        metrics = Metrics()
        for number, position in own.items():
            position.check(app, counts.get(app.input, position.partitions))
            if app.input in counts:
                await resume_input(client, number, position, Losses(number, (), metrics))
    except InputError as error:
        return [str(error)]
    return []
