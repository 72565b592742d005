"""Whether this login has the ACLs that a worker needs, by what the broker reports."""

from collections import defaultdict

from streamfilter.kafka.check.findings import FAULT, NOTE, OK, Finding, Findings, listed
from streamfilter.kafka.check.subject import Subject
from streamfilter.kafka.client.standing import (
    DESCRIBE_CONFIGS,
    READ,
    WRITE,
    describe_group,
    may_describe_transactions,
    topic_rights,
)

_READER, _WRITER = (READ, DESCRIBE_CONFIGS), (READ, WRITE, DESCRIBE_CONFIGS)


async def _needed_on_topics(subject: Subject) -> dict[str, tuple[str, ...]]:
    """The tables in docs/guides/security.md and docs/reference/sources.md."""
    app = subject.app
    needed: dict[str, tuple[str, ...]] = dict.fromkeys(app.topics, _READER)
    written = [*app.outputs, *([app.alerts] if await subject.has_alerts() else [])]
    if subject.source:
        needed |= dict.fromkeys(subject.source.topics, _READER)
        written += [app.input, app.source_state]
    return needed | dict.fromkeys(written, _WRITER)


async def check_rights(subject: Subject) -> Findings:
    app, client = subject.app, subject.client
    needed = await _needed_on_topics(subject)
    lacking: defaultdict[tuple[str, ...], list[str]] = defaultdict(list)
    unknown = []
    held = await topic_rights(client, needed)
    for topic, wanted in needed.items():
        if (rights := held[topic]) is None:
            unknown.append(f"topic {topic}")
        elif absent := tuple(right for right in wanted if right not in rights):
            lacking[absent].append(topic)
    grants = [
        f"{', '.join(rights)} on topic{'s' * (len(topics) > 1)} {', '.join(topics)}"
        for rights, topics in lacking.items()
    ]
    names = [app.name, app.source_group] if subject.source else [app.name]
    groups = {name: await describe_group(client, name) for name in names}
    for name, group in groups.items():
        if group.rights is None:
            unknown.append(f"group {name}")
        elif READ not in group.rights:
            grants.append(f"{READ} on group {name}")
    ids = [app.transactional_id(0), *([f"{app.source_group}:"] if subject.source else [])]
    if not all([await may_describe_transactions(client, each) for each in ids]):
        grants.append(f"{WRITE} on transactional ids with the prefix {app.name}:")

    may_look = set(lacking) <= {(WRITE,)} and all(group.described for group in groups.values())
    if grants and may_look and groups[app.name].clients:  # which would have stopped without their rights
        yield Finding(NOTE, f"enough to check, but a worker with this login would need {'; '.join(grants)}")
    else:
        for grant in grants:
            yield Finding(FAULT, f"this login lacks an ACL: grant {grant}")
    if unknown:
        yield Finding(NOTE, f"the broker does not say what this login may do with {listed(unknown)}")
    elif not grants:
        yield Finding(
            OK, "all that a worker needs, though only a worker can try Write on its transactional ids"
        )
