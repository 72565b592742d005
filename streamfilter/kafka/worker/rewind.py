"""Taking a partition's state back to an earlier commit, so that lost answers are worked out again."""

from collections import deque
from dataclasses import replace

from streamfilter.kafka.client.cluster import Client, Topic
from streamfilter.kafka.client.reader import end_offset, first_offset, read_to_end
from streamfilter.kafka.client.writer import Writer, pack
from streamfilter.kafka.state import POSITION_KEY, Position, Stored
from streamfilter.kafka.worker.answers import audit

_FURTHEST = 100_000  # commits


async def rewind(
    client: Client, writer: Writer, state: Topic, partition: int, places: dict[str, int], latest: Position
) -> Position | None:
    """Commit the newest earlier position whose answers all the `places` still hold, with its states.

    None if compaction has removed any of those, or retention the input that follows.
    """
    target = await _intact_position(client, writer, state.name, partition, places, latest)
    if target is None:
        return None
    position, source = target.position, (client, latest.input, partition)
    if not await first_offset(*source) <= position.offset <= await end_offset(*source):
        return None
    then: dict[bytes | None, bytes | None] = {}
    changed: set[bytes | None] = set()
    async for records in read_to_end(client, state.name, partition):
        then |= {record.key: record.value for record in records if record.offset < target.at}
        changed |= {record.key for record in records if record.offset > target.at}
    then.pop(POSITION_KEY, None)
    # Compaction works from the oldest record on, so it leaves no older state in the place of one it removes.
    if sum(value is not None for value in then.values()) != position.series:
        return None
    keys = list(changed - {POSITION_KEY})
    values = [*map(then.get, keys), replace(position, sequences={}, earlier={}).encode()]
    await writer.commit([pack(state, partition, [*keys, POSITION_KEY], values)])
    return position


async def _intact_position(
    client: Client, writer: Writer, topic: str, partition: int, places: dict[str, int], latest: Position
) -> Stored | None:
    history: deque[tuple[int, bytes]] = deque(maxlen=_FURTHEST)
    async for records in read_to_end(client, topic, partition):
        history += [(r.offset, r.value) for r in records if r.key == POSITION_KEY and r.value is not None]
    ends = {name: await end_offset(client, name, place) for name, place in places.items()}
    intact: dict[object, bool] = {}
    for at, record in reversed(history):
        position = Position.decode(record, topic)
        if position.ids != latest.ids or not position.marks.keys() >= places.keys():
            return None
        marks = {name: position.marks[name] for name in places}
        if any(mark.start + mark.count > ends[name] for name, mark in marks.items()):
            continue
        for name, mark in marks.items():
            if (name, mark) not in intact:
                found = await audit(client, name, places[name], mark, writer.producer_id)
                intact[name, mark] = not found.lost
        if all(intact[each] for each in marks.items()):
            return Stored(position, at)
    return None
