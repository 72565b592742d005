"""Taking a partition's state back to an earlier commit, so that lost answers are worked out again."""

from collections import deque
from dataclasses import replace

from streamfilter.kafka.client.cluster import Client, Topic
from streamfilter.kafka.client.reader import end_offset, first_offset, read_to_end
from streamfilter.kafka.client.writer import Writer, pack
from streamfilter.kafka.shares import Place, Share
from streamfilter.kafka.state import Position, Stored
from streamfilter.kafka.worker.answers import audit

_FURTHEST = 100_000  # commits


async def rewind(
    client: Client, writer: Writer, state: Topic, share: Share, places: dict[str, Place], latest: Position
) -> Position | None:
    """Commit the newest earlier position whose answers all the `places` still hold, with its states.

    None if compaction has removed any of those, or retention the input that follows.
    """
    target = await _intact_position(client, writer, share, places, latest)
    if target is None:
        return None
    position = target.position
    for partition, offset in position.offsets(share.input.partition).items():
        source = client, latest.input, partition
        if not await first_offset(*source) <= offset <= await end_offset(*source):
            return None
    states = {} if position.series is None else await _states_then(client, share, target)
    if states is None:
        return None
    states[share.key] = replace(position, sequences={}, earlier={}).encode()
    await writer.commit([pack(state, share.state.partition, list(states), list(states.values()))])
    return position


async def _states_then(
    client: Client, share: Share, target: Stored
) -> dict[bytes | None, bytes | None] | None:
    """What each series that has changed since had as its state."""
    then: dict[bytes | None, bytes | None] = {}
    changed: set[bytes | None] = set()
    async for records in read_to_end(client, *share.state):
        then |= {record.key: record.value for record in records if record.offset < target.at}
        changed |= {record.key for record in records if record.offset > target.at}
    then.pop(share.key, None)
    # Compaction works from the oldest record on, so it leaves no older state in the place of one it removes.
    if sum(value is not None for value in then.values()) != target.position.series:
        return None
    return {key: then.get(key) for key in changed - {share.key}}


async def _intact_position(
    client: Client, writer: Writer, share: Share, places: dict[str, Place], latest: Position
) -> Stored | None:
    history: deque[tuple[int, bytes]] = deque(maxlen=_FURTHEST)
    async for records in read_to_end(client, *share.state):
        history += [(r.offset, r.value) for r in records if r.key == share.key and r.value is not None]
    ends = {name: await end_offset(client, *place) for name, place in places.items()}
    intact: dict[object, bool] = {}
    for at, record in reversed(history):
        position = Position.decode(record, share.state.topic)
        if position.ids != latest.ids or not position.marks.keys() >= places.keys():
            return None
        marks = {name: position.marks[name] for name in places}
        if any(mark.partition != places[name].partition for name, mark in marks.items()):
            return None
        if any(mark.start + mark.count > ends[name] for name, mark in marks.items()):
            continue
        for name, mark in marks.items():
            if (name, mark) not in intact:
                found = await audit(client, places[name].topic, mark, writer.producer_id)
                intact[name, mark] = not found.lost
        if all(intact[each] for each in marks.items()):
            return Stored(position, at)
    return None
