"""`streamfilter publish`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from streamfilter.cli.connecting import kafka_options, sizing_options
from streamfilter.cli.options import option

if TYPE_CHECKING:
    from streamfilter.kafka.connection import Connection
    from streamfilter.kafka.topics import App, Sizing


@click.command()
@click.argument("files", metavar="MODEL...", nargs=-1, required=True, type=click.Path(path_type=Path))
@kafka_options
@sizing_options
@option("--keep", type=click.IntRange(1), default=5, help="Versions to keep of each of these series.")
def publish(files: tuple[Path, ...], connection: Connection, app: App, sizing: Sizing, keep: int) -> None:
    """Put models in force for an application's workers.

    MODEL is a document, or a JSON Lines file of many. All are published or none, and running workers
    switch to them between two messages. Missing topics are created.
    """
    from streamfilter.kafka.failures import run
    from streamfilter.kafka.models import open_models, prepare
    from streamfilter.kafka.topics import create_missing
    from streamfilter.model.document import read_documents

    publication = prepare(document for file in files for document in read_documents(file))

    async def work() -> None:
        async with connection.client() as client:
            await create_missing(client, app, sizing, need_input=False)
        async with open_models(connection, app) as store:
            await store.publish(publication, keep)

    run(work())
    what = f"{len(publication):,} models"
    if len(publication) == 1:
        [(series, (version, _))] = publication.items()
        what = f"version {version} for series {series!r}"
    click.echo(f"published {what} to {app.models}", err=True)
