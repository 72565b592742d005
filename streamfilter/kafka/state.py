"""The state topic: a record for each series, and one per partition that says how far the input was read."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import msgspec

from streamfilter.engine import Engine
from streamfilter.errors import FormatTooNewError, InputError
from streamfilter.kafka.client.cluster import Client, partition_counts
from streamfilter.kafka.client.reader import Origin, PartitionReader, end_offset, first_offset, read_to_end
from streamfilter.kafka.shares import POSITION_KEY as POSITION_KEY
from streamfilter.kafka.topics import App, repartitioned

POSITION_FORMAT = 1  # a reader passes over fields that it does not know, and a writer leaves them out


class Mark(NamedTuple):
    """The last answers committed to an output: `count` records, at offset `start` or after it.

    The producer's id, its epoch and its next sequence number tell the last of them from any other.
    With a count of 0, the output was taken as it stood when it ended at `start`.
    """

    partition: int  # that of the dead letters changes if they are given more
    start: int
    count: int  # type: ignore[assignment]  # shadows tuple.count
    producer: int
    epoch: int
    sequence: int


@dataclass(frozen=True)
class Position:
    """The next input offset. It commits with the states; the group's offset can lag or expire."""

    input: str
    partitions: int
    offset: int
    # For each other topic that the transaction wrote to, the producer's next sequence number there.
    sequences: dict[str, int] = field(default_factory=dict)
    # The same for topics that only the producer's earlier transactions wrote to. Those all committed.
    earlier: dict[str, int] = field(default_factory=dict)
    # The rest lets a restore notice what the topics have lost. An absent field is not checked.
    series: int | None = None  # how many have a state
    ids: dict[str, str] = field(default_factory=dict)  # of the input and the outputs
    origin: Origin | None = None  # of the input's last batch
    marks: dict[str, Mark] = field(default_factory=dict)
    # A source's offset and origin for each partition that it reads. Its `offset` is their sum.
    reached: dict[int, tuple[int, Origin | None]] = field(default_factory=dict)

    def encode(self) -> bytes:
        fields = {name: value for name, value in vars(self).items() if value or name != "reached"}
        return msgspec.json.encode({"format": POSITION_FORMAT, **fields})

    def offsets(self, own: int) -> dict[int, int]:
        """The next offset of each input partition. `own` is the one that the filter's position is for."""
        return {partition: offset for partition, (offset, _) in self.reached.items()} or {own: self.offset}

    @classmethod
    def decode(cls, record: bytes, topic: str) -> "Position":
        try:
            fields = json.loads(record)
            if fields["format"] <= POSITION_FORMAT:
                written = dict(fields.get("sequences", {})), dict(fields.get("earlier", {}))
                where = str(fields["input"]), int(fields["partitions"]), int(fields["offset"])
                return cls(*where, *written, **_evidence(fields))
        except (ValueError, msgspec.ValidationError, KeyError, TypeError, OverflowError, RecursionError):
            raise InputError(
                f"topic {topic} holds a position that cannot be read: "
                "reprocess as docs/guides/kafka.md describes"
            ) from None
        raise FormatTooNewError(
            f"topic {topic} was written by a later release (format {fields['format']}): upgrade streamfilter"
        )

    def check(self, app: App, partitions: int) -> None:
        if self.input != app.input:
            raise InputError(
                f"the state of {app.name} comes from topic {self.input}, not {app.input}: "
                f"pass --input {self.input}, or choose another --app"
            )
        if self.partitions != partitions:
            raise repartitioned(app, partitions, self.partitions)


_EVIDENCE = {
    "series": int | None,
    "ids": dict[str, str],
    "origin": Origin | None,
    "marks": dict[str, Mark],
    "reached": dict[int, tuple[int, Origin | None]],
}


def _evidence(fields: dict[str, Any]) -> dict[str, Any]:
    return {
        name: msgspec.convert(fields[name], kind, str_keys=True)
        for name, kind in _EVIDENCE.items()
        if name in fields
    }


class Stored(NamedTuple):
    """A position, and its record's offset in the state topic."""

    position: Position
    at: int


async def restore(
    client: Client, app: App, partition: int, engine: Engine, progress: Callable[[int, int], None]
) -> Stored | None:
    """Load the partition's states. The caller has already fenced the last owner, so the end stands still.

    `progress` is told the number of records just read and of offsets left.
    """
    end = await end_offset(client, app.state, partition)
    reader = PartitionReader(client, app.state, partition, await first_offset(client, app.state, partition))
    progress(0, end - reader.position)
    position, at = None, 0
    unreadable: dict[bytes, InputError] = {}
    async for records in reader.until(end):
        latest = {record.key or b"": record.value for record in records}
        if POSITION_KEY in latest:
            position = latest.pop(POSITION_KEY)
            at = next(record.offset for record in reversed(records) if record.key == POSITION_KEY)
        _load(engine, latest, unreadable)
        progress(len(records), max(end - reader.position, 0))
    progress(0, 0)
    for key, error in unreadable.items():
        series = key.decode(errors="replace")
        raise type(error)(
            f"the state of series {series!r} in {app.state} cannot be used ({error}); "
            "or start that series afresh with `streamfilter state SERIES --reset`"
        )
    return None if position is None else Stored(Position.decode(position, app.state), at)


def _load(engine: Engine, states: dict[bytes, bytes | None], unreadable: dict[bytes, InputError]) -> None:
    """A record that cannot be read matters only if no later one replaces it."""
    for key in unreadable.keys() & states.keys():
        del unreadable[key]
    try:
        engine.restore(list(states), list(states.values()))
    except InputError:
        for key, value in states.items():
            try:
                engine.restore([key], [value])
            except InputError as error:
                unreadable[key] = error


async def is_void(client: Client, app: App, position: Position) -> bool:
    """Whether it only marks the start of another input that is empty or gone, as a mistyped one is."""
    if position.input == app.input or position.offset or position.series:
        return False
    partitions = (await partition_counts(client, [position.input])).get(position.input, 0)
    return not any([await end_offset(client, position.input, number) for number in range(partitions)])


async def look_up(
    client: Client, app: App, partition: int, key: bytes = POSITION_KEY
) -> tuple[bytes | None, Position | None]:
    """The committed record of one key in a partition, and the partition's position."""
    found: dict[bytes | None, bytes | None] = {}
    async for records in read_to_end(client, app.state, partition):
        found |= {record.key: record.value for record in records if record.key in (key, POSITION_KEY)}
    position = found.get(POSITION_KEY)
    return found.get(key), None if position is None else Position.decode(position, app.state)
