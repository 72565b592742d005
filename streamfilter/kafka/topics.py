"""An application's five topics: their names, their creation, and what they must be like."""

import difflib
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from streamfilter.errors import InputError
from streamfilter.kafka.client.cluster import (
    FOREVER,
    Client,
    Layout,
    Topic,
    add_partitions,
    create_topics,
    describe_topics,
    partition_counts,
    topic_names,
)
from streamfilter.kafka.client.reader import end_offset
from streamfilter.kafka.failures import TopicUnfitError

# The headers of a dead letter: the beginning of those that say why and whence, and the mark of a cut one.
ERROR_HEADER = "__streams.errors."
TRUNCATED_HEADER = "streamfilter.truncated"
SMALLEST_LIMIT = 4096  # of max.message.bytes: a shortened dead letter fits in this
Fault = InputError | TopicUnfitError  # a running worker refuses the first kind, and waits out the second
_NAME = re.compile(r"[a-zA-Z0-9._-]+")

# What a topic must have, and the tuning that it gets where the broker allows it.
# Results and dead letters keep the input's timestamp, whatever the input topic let in.
_OUTPUT = (
    {"cleanup.policy": "delete"},
    {"max.message.bytes": (2 << 20,), "message.timestamp.after.max.ms": (FOREVER,)},
)
# An alert may fire for longer than any retention, and only its record says that it does.
_ALERTS = ({"cleanup.policy": "delete"}, {"retention.ms": (-1,)})
# The newest segment is never compacted, and a restore reads all of it: so keep segments small.
_COMPACTED = (
    {"cleanup.policy": "compact"},
    {
        "max.message.bytes": (4 << 20, 2 << 20),
        "segment.bytes": (32 << 20, 64 << 20, 128 << 20),
        "segment.ms": (3_600_000, 4 * 3_600_000, 24 * 3_600_000),
    },
)


def check_name(what: str, name: str, longest: int = 249) -> None:
    if not _NAME.fullmatch(name) or len(name) > longest:
        raise InputError(f"{what} {name!r}: use up to {longest} letters, digits, '.', '_' and '-'")


@dataclass(frozen=True)
class App:
    """The names of one application's topics.

    Args:
        name: Begins each topic's name, and is the workers' consumer group.
        input_topic: The topic of observations, if that is not `NAME.observations`.

    Raises:
        InputError: Kafka would refuse a name, or the input is one of the application's other topics.

    Example:
        >>> app = App("plant", input_topic="sensors")
        >>> app.input, app.dead_letters
        ('sensors', 'plant.dead-letters')
    """

    name: str
    input_topic: str | None = None

    def __post_init__(self) -> None:
        check_name("--app", self.name, 200)
        check_name("--input", self.input)
        if self.input in (*self.outputs, self.models, self.alerts):
            raise InputError(f"--input {self.input} is one of the application's own topics: name another")

    @property
    def input(self) -> str:
        """The topic of observations."""
        return self.input_topic or f"{self.name}.observations"

    @property
    def results(self) -> str:
        """`NAME.results`."""
        return f"{self.name}.results"

    @property
    def dead_letters(self) -> str:
        """`NAME.dead-letters`."""
        return f"{self.name}.dead-letters"

    @property
    def state(self) -> str:
        """`NAME.state`."""
        return f"{self.name}.state"

    @property
    def models(self) -> str:
        """`NAME.models`."""
        return f"{self.name}.models"

    @property
    def alerts(self) -> str:
        """`NAME.alerts`, which only an application with alerts has."""
        return f"{self.name}.alerts"

    @property
    def source_state(self) -> str:
        """`NAME.source-state`, which only an application with a source has."""
        return f"{self.name}.source-state"

    @property
    def source_group(self) -> str:
        """The source's consumer group, and the beginning of its transactional ids."""
        return f"{self.name}:source"

    @property
    def outputs(self) -> tuple[str, str, str]:
        """The topics that a worker writes: results, dead letters and state."""
        return self.results, self.dead_letters, self.state

    @property
    def topics(self) -> tuple[str, ...]:
        """All five."""
        return self.input, *self.outputs, self.models

    def transactional_id(self, partition: int) -> str:
        """The id that every owner of this input `partition` uses, so that each fences the one before."""
        return f"{self.name}:{self.input}:{partition}"


@dataclass(frozen=True)
class Sizing:
    """For topics that have to be created. Without a replication factor, the broker's default applies."""

    partitions: int = 4
    replication_factor: int | None = None
    create_topics: bool = True


async def count_partitions(client: Client, name: str) -> int:
    """Of a topic that a command cannot do without."""
    counts = await partition_counts(client, [name])
    if name not in counts:
        raise InputError(f"there is no topic {name}: check --app, or begin with `streamfilter publish`")
    return counts[name]


async def create_missing(client: Client, app: App, sizing: Sizing, *, need_input: bool) -> list[str]:
    """Returns what to tell the user, who may only have mistyped a name.

    Without `need_input`, an application that exists is not given an input: it may read another topic.
    """
    counts = await partition_counts(client, app.topics)
    missing = [name for name in app.topics if name not in counts]
    if app.input in missing and not need_input and app.state in counts:
        missing.remove(app.input)
    if not missing:
        return []
    doubt = await possible_typo(client, app, missing)
    if not sizing.create_topics:
        raise InputError(f"there is no topic {missing[0]}: {doubt or 'create it, or pass --create-topics'}")
    created = []
    if app.input in missing:
        layout = Layout(counts.get(app.state, sizing.partitions), {}, {})
        created += await create_topics(client, {app.input: layout}, sizing.replication_factor)
        counts = await partition_counts(client, app.topics)
    partitions = counts.get(app.input) or counts.get(app.state) or sizing.partitions
    wanted = {
        app.results: Layout(partitions, *_OUTPUT),
        app.dead_letters: Layout(partitions, *_OUTPUT),
        app.state: Layout(partitions, *_COMPACTED),
        app.models: Layout(1, *_COMPACTED),
    }
    if layouts := {name: layout for name, layout in wanted.items() if name not in counts}:
        created += await create_topics(client, layouts, sizing.replication_factor)
    if not created:
        return []
    lines = [f"created {'topics' if len(created) > 1 else 'topic'} {', '.join(created)}"]
    if app.input_topic in created:
        lines.append(
            f"the input {app.input} did not exist, so it is new and empty: {doubt or 'check --input'}"
        )
    elif doubt:
        lines.append(f"the application {app.name} is new: {doubt}")
    return lines


async def application_names(client: Client) -> list[str]:
    topics = await topic_names(client)
    return sorted(topic.removesuffix(".models") for topic in topics if topic.endswith(".models"))


async def possible_typo(client: Client, app: App, missing: list[str]) -> str | None:
    """A question, if a name that is missing is close to one that exists."""
    if app.input_topic in missing:
        flag, name, others = "--input", app.input, set(await topic_names(client)) - set(app.topics)
    elif app.models in missing:
        flag, name, others = "--app", app.name, set(await application_names(client))
    else:
        return None
    close = difflib.get_close_matches(name, others, n=1, cutoff=0.8)
    return f"did you mean {flag} {close[0]}?" if close else None


async def widen_unused(client: Client, app: App) -> None:
    """Give the outputs of an application that has answered nothing as many partitions as its input."""
    if narrow := await narrow_and_unused(client, app):
        await add_partitions(client, narrow)


async def narrow_and_unused(client: Client, app: App) -> dict[str, int]:
    """The topics that `widen_unused` would widen, each with its new count."""
    counts = await partition_counts(client, app.topics)
    narrow = {name: counts[app.input] for name in app.outputs if counts[name] < counts[app.input]}
    if app.state not in narrow:
        return {}
    for name in (app.results, app.dead_letters):
        for partition in range(counts[name]):
            if await end_offset(client, name, partition):
                return {}
    return narrow


def refuse_first(faults: Iterable[Fault]) -> None:
    for fault in faults:
        raise fault


def _not_compacted(topic: Topic) -> Iterator[Fault]:
    if (policy := topic.config["cleanup.policy"]) != "compact":
        yield InputError(
            f"topic {topic.name} has cleanup.policy={policy}, so retention would delete records "
            "that are still needed: set cleanup.policy=compact on it"
        )


async def check_models_topic(client: Client, app: App) -> Topic:
    topic = (await describe_topics(client, [app.models]))[app.models]
    refuse_first(_models_faults(topic))
    return topic


def _models_faults(topic: Topic) -> Iterator[Fault]:
    yield from _not_compacted(topic)
    if topic.partitions != 1:
        yield InputError(
            f"topic {topic.name} has {topic.partitions} partitions, but versions need one order: "
            "delete it and publish the models again"
        )


def repartitioned(app: App, now: int, before: int) -> InputError:
    return InputError(
        f"topic {app.input} has {now} partitions but the state in {app.state} is laid out for {before}, "
        f"so series would lose their state: start a new --app, or reprocess as docs/guides/kafka.md describes"
    )


async def check_for_worker(client: Client, app: App) -> dict[str, Topic]:
    """Describe the topics that a worker writes, and refuse any on which it cannot keep its guarantee."""
    topics = await describe_topics(client, app.topics)
    refuse_first(worker_faults(app, topics))
    return topics


def worker_faults(app: App, topics: dict[str, Topic]) -> Iterator[Fault]:
    """All that is wrong with the five topics."""
    partitions, state, results = topics[app.input].partitions, topics[app.state], topics[app.results]
    yield from _not_compacted(state)
    yield from _models_faults(topics[app.models])
    if state.partitions < partitions:
        yield repartitioned(app, partitions, state.partitions)
    if results.partitions < partitions:
        yield InputError(
            f"topic {app.results} has fewer partitions than {app.input}: raise its count to {partitions}"
        )
    if "compact" in topics[app.dead_letters].config["cleanup.policy"]:
        yield InputError(
            f"topic {app.dead_letters} is compacted, so it takes no record without a key: "
            "set cleanup.policy=delete on it"
        )
    yield from _too_small(*(topics[name] for name in app.outputs))


def alerts_faults(topic: Topic) -> Iterator[Fault]:
    yield from _too_small(topic)
    if "compact" in topic.config["cleanup.policy"]:
        yield InputError(
            f"topic {topic.name} is compacted, so one alert of a series would remove its others: "
            "set cleanup.policy=delete on it"
        )


def source_faults(app: App, topics: dict[str, Topic]) -> Iterator[Fault]:
    """Those that only a source meets."""
    yield from _not_compacted(topics[app.source_state])
    yield from _too_small(topics[app.input], topics[app.source_state])


def _too_small(*topics: Topic) -> Iterator[Fault]:
    for topic in topics:
        if topic.max_bytes < SMALLEST_LIMIT:
            yield TopicUnfitError(
                f"topic {topic.name} takes only {topic.max_bytes} bytes: "
                f"raise its max.message.bytes to at least {SMALLEST_LIMIT}"
            )


async def create_source_state(client: Client, app: App, sizing: Sizing) -> None:
    if await partition_counts(client, [app.source_state]):
        return
    if not sizing.create_topics:
        raise InputError(f"there is no topic {app.source_state}: create it, or pass --create-topics")
    await create_topics(client, {app.source_state: Layout(1, *_COMPACTED)}, sizing.replication_factor)


async def create_alerts(client: Client, app: App, sizing: Sizing) -> None:
    counts = await partition_counts(client, [app.alerts, app.state])
    if app.alerts in counts:
        return
    if not sizing.create_topics:
        raise InputError(
            f"a model has alerts but there is no topic {app.alerts}: create it, or pass --create-topics"
        )
    layout = Layout(counts.get(app.state, sizing.partitions), *_ALERTS)
    await create_topics(client, {app.alerts: layout}, sizing.replication_factor)


async def check_for_source(client: Client, app: App, read: str) -> dict[str, Topic]:
    """As `check_for_worker`, for a source that reads this topic."""
    topics = await check_for_worker(client, app) | await describe_topics(client, [app.source_state, read])
    refuse_first(source_faults(app, topics))
    return topics
