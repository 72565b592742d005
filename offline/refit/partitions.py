"""Reading one partition's history, and how far its workers have come, into a spool."""

from collections.abc import Sequence

from offline.refit.spool import Spool
from streamfilter.engine import message_series
from streamfilter.errors import InputError
from streamfilter.kafka.client.cluster import Client, partition_counts
from streamfilter.kafka.client.reader import PartitionReader, first_offset, offset_at, read_to_end
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.state import POSITION_KEY, Position
from streamfilter.kafka.topics import App, count_partitions


async def chosen_partitions(connection: Connection, app: App, wanted: Sequence[int] | None) -> Sequence[int]:
    async with connection.client() as client:
        count = await count_partitions(client, app.input)
    if wanted and max(wanted) >= count:
        raise InputError(
            f"{app.input} has no partition {max(wanted)}: give --partitions between 0 and {count - 1}"
        )
    return wanted or range(count)


async def read_partition(
    connection: Connection,
    app: App,
    partition: int,
    spool: Spool,
    since_ms: int | None,
    series_columns: Sequence[str],
) -> int:
    """Returns the number of series. States are read first, so that the messages reach at least as far."""
    spool.start(partition)
    async with connection.client() as client:
        await _read_states(client, app, partition, spool)
        start = None if since_ms is None else await offset_at(client, app.input, partition, since_ms)
        async for records in read_to_end(client, app.input, partition, start):
            values = [record.value for record in records]
            series = message_series([record.key for record in records], values, series_columns)
            offsets = [record.offset for record in records]
            timestamps = [-1 if record.timestamp is None else record.timestamp for record in records]
            spool.add(series, zip(offsets, timestamps, values, strict=True))
    return spool.finish()


async def _read_states(client: Client, app: App, partition: int, spool: Spool) -> None:
    if partition >= (await partition_counts(client, [app.state])).get(app.state, 0):
        return
    reader = PartitionReader(client, app.state, partition, await first_offset(client, app.state, partition))
    await reader.fetch(wait_seconds=0)
    # The stable end lies between two transactions, so the states and the position agree there.
    end, last = reader.stable_end, None
    async for records in reader.until(end):
        latest = {record.key or b"": record.value for record in records if record.offset < end}
        last = latest.pop(POSITION_KEY, last)
        spool.add_states(latest.items())
    if last is not None:
        position = Position.decode(last, app.state)
        position.check(app, await count_partitions(client, app.input))
        spool.position = position.offset
