"""Whether the input still is the log that the position was read from, and where to go on if not."""

from dataclasses import replace

from streamfilter.kafka.client.cluster import Client
from streamfilter.kafka.client.history import epoch_end, identities
from streamfilter.kafka.client.reader import Origin, PartitionReader, end_offset, first_offset
from streamfilter.kafka.failures import LogChangedError
from streamfilter.kafka.state import Position
from streamfilter.kafka.worker.losses import Loss, Losses


async def resume_input(client: Client, partition: int, position: Position, losses: Losses) -> Position:
    """The position to go on from. Its offset is unchanged if nothing is lost."""
    topic, offset = position.input, position.offset
    where = client, topic, partition
    identity = (await identities(*where, [topic])).get(topic)
    if identity is None:
        raise LogChangedError(f"topic {topic} is missing")
    first, end = await first_offset(*where), await end_offset(*where)
    known = position.ids.get(topic)
    other_topic = bool(known and identity.id and known != identity.id)
    if other_topic and first < offset <= end and (origin := await _same_batch(client, partition, position)):
        return replace(position, origin=origin)

    name, reached = f"{topic}-{partition}", f"offset {offset}, where filtering had got to"
    agreed = (
        end if other_topic or position.origin is None else await _agreed_end(*where, position.origin, end)
    )
    if offset > end and (other_topic or not known):
        cause, resume, lost = f"{name} ends before {reached}: it was recreated or cut", first, 0
    elif other_topic and offset:
        cause, resume, lost = f"{name} was deleted and created again since {reached}", first, first
    elif offset > agreed:
        cause = f"{name} was cut back to offset {agreed} from {reached}"
        resume, lost = max(agreed, first), offset - agreed + max(first - agreed, 0)
    elif offset < first:
        cause = f"offsets {offset} to {first - 1} of {name} were deleted before they were filtered"
        resume, lost = first, first - offset
    else:
        return position
    losses.accept(Loss.INPUT, lost, cause, f"go on from offset {resume}")
    return replace(position, offset=resume, origin=None)


async def _agreed_end(client: Client, topic: str, partition: int, origin: Origin, end: int) -> int:
    """Below this offset, today's log holds what the one did that this batch came from."""
    known = await epoch_end(client, topic, partition, origin.epoch)
    return end if known is None else known


async def _same_batch(client: Client, partition: int, position: Position) -> Origin | None:
    """The batch last read, if it still lies there: a copy that keeps the offsets gets a new topic id."""
    reader = PartitionReader(client, position.input, partition, position.offset - 1)
    await reader.fetch(wait_seconds=0)
    found = reader.next_origin
    return found if found and position.origin and found.checksum == position.origin.checksum else None
