"""`streamfilter state`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from streamfilter.cli.connecting import kafka_options
from streamfilter.cli.options import option

if TYPE_CHECKING:
    from streamfilter.kafka.connection import Connection
    from streamfilter.kafka.topics import App


@click.command()
@click.argument("series")
@kafka_options
@option("--reset", is_flag=True, help="Forget the state, so that the series starts afresh.")
def state(series: str, connection: Connection, app: App, reset: bool) -> None:
    """Show one series' committed state as JSON, or reset it.

    Workers may keep running.
    """
    import msgspec

    from streamfilter.engine import describe_state
    from streamfilter.kafka.failures import run
    from streamfilter.kafka.models import current_models
    from streamfilter.kafka.tools.series import find_series, reset_series

    found = run(find_series(connection, app, series))
    if len(found) > 1:
        click.echo(f"{series!r} is in {len(found)} partitions: its producers hash keys differently", err=True)
    for stored in found:
        if reset:
            run(reset_series(connection, stored))
            click.echo(f"reset {series!r} in partition {stored.partition}", err=True)
        else:
            document = run(current_models(connection, app, [series])).match(series)
            facts = describe_state(stored.record, document)
            click.echo(msgspec.json.encode({"series": series, "partition": stored.partition, **facts}))
