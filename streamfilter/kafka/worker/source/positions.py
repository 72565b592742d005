"""A source's shares, and the records that say how far each has read."""

from streamfilter.errors import InputError
from streamfilter.kafka.client.cluster import Client, Topic
from streamfilter.kafka.client.reader import Record, first_offset, offset_at, read_to_end, stable_offset
from streamfilter.kafka.client.writer import now_ms
from streamfilter.kafka.shares import Place, Share
from streamfilter.kafka.state import Position, Stored
from streamfilter.kafka.topics import App
from streamfilter.sources.source import Source

_ALL = "all"


def source_share(app: App, topics: dict[str, Topic], place: Place, partitioned: bool) -> Share:
    """Of one partition of a `partitioned` topic. Else of all the topic's partitions."""
    name = f"{place.topic}:{place.partition if partitioned else _ALL}"
    observations = (Place(app.input, number) for number in range(topics[app.input].partitions))
    outputs = {str(each): each for each in observations}
    outputs[app.dead_letters] = Place(app.dead_letters, place.partition % topics[app.dead_letters].partitions)
    crowded = frozenset({app.input, app.dead_letters})
    return Share(
        f"{app.source_group}:{name}", place, outputs, Place(app.source_state, 0), name.encode(), crowded
    )


async def stored_positions(client: Client, share: Share) -> dict[bytes, Stored]:
    """Those of all shares of this one's topic, by their keys. Call after fencing."""
    topic = share.input.topic
    latest: dict[bytes, Record] = {}
    prefix, whole = f"{topic}:".encode(), f"{topic}:{_ALL}".encode()
    async for records in read_to_end(client, *share.state):
        latest |= {record.key: record for record in records if record.key and record.key.startswith(prefix)}
    found = {
        key: Stored(Position.decode(record.value, share.state.topic), record.offset)
        for key, record in latest.items()
        if record.value is not None
    }
    if any((key == whole) != (share.key == whole) for key in found):
        raise InputError(
            f"topic {topic} has been read with partitioned = {str(share.key == whole).lower()}: set that "
            f"again, or stop the workers, delete {share.state.topic} and let `start` say where to go on"
        )
    return found


async def starting_offset(client: Client, place: Place, source: Source, known: list[Position]) -> int:
    """For a partition without a position. One that was added since the `known` positions is read whole."""
    if source.start == "earliest" or any(position.partitions <= place.partition for position in known):
        return await first_offset(client, *place)
    if isinstance(source.start, str):
        return await stable_offset(client, *place)
    return await offset_at(client, *place, max(now_ms() - int(source.start * 1000), 0))
