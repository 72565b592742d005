"""`streamfilter publish` and `streamfilter models`."""

from __future__ import annotations

import json
import time
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from streamfilter.cli.connecting import Duration, kafka_options, sizing_options
from streamfilter.cli.options import option
from streamfilter.terminal import note, printable, text_table

if TYPE_CHECKING:
    from streamfilter.kafka.connection import Connection
    from streamfilter.kafka.topics import App, Sizing

_COLUMNS = ("series", "name", "kind", "version", "published", "status", "problem")


@click.command()
@click.argument("files", metavar="MODEL...", nargs=-1, required=True, type=click.Path(path_type=Path))
@kafka_options
@sizing_options
@option("--keep", type=click.IntRange(1), default=5, help="Versions to keep of each of these series.")
async def publish(
    files: tuple[Path, ...], connection: Connection, app: App, sizing: Sizing, keep: int
) -> None:
    """Put models in force for an application's workers.

    MODEL is a document, or a JSON Lines file of many. All are published or none, and running workers
    switch to them between two messages. Missing topics are created.
    """
    from streamfilter.kafka.models import open_models, prepare
    from streamfilter.kafka.topics import create_missing
    from streamfilter.model.document import read_documents

    publication = prepare(document for file in files for document in read_documents(file))
    async with connection.client() as client:
        await create_missing(client, app, sizing, need_input=False)
    async with open_models(connection, app) as store:
        await store.publish(publication, keep)
    what = f"{len(publication):,} models"
    if len(publication) == 1:
        [(series, (version, _))] = publication.items()
        what = f"version {version} for series {series!r}"
    note(f"published {what} to {app.models}")


@click.command()
@click.argument("series", nargs=-1)
@kafka_options
@option("--history", is_flag=True, help="Also list earlier versions.")
@option("--json", "as_json", is_flag=True, help="List as JSON Lines.")
@option("--export", is_flag=True, help="Print the documents in force, as JSON Lines.")
@option("--rollback", is_flag=True, help="Put the version before the latest in force again.")
@option("--to", metavar="VERSION", help="With --rollback: this version, or the one that begins so.")
@option("--remove", is_flag=True, help="Withdraw every version.")
@option("--within", type=Duration(), help="Only series last published this recently, as 2h.")
async def models(
    series: tuple[str, ...],
    connection: Connection,
    app: App,
    history: bool,
    as_json: bool,
    export: bool,
    rollback: bool,
    to: str | None,
    remove: bool,
    within: float | None,
) -> None:
    """List published models, or roll them back.

    SERIES is an id or a pattern exactly as it was published, such as '*'.
    """
    if export + rollback + remove + (history or as_json) > 1:
        raise click.UsageError("Give only one of --export, --rollback, --remove and a listing option.")
    if to and not rollback:
        raise click.UsageError("--to goes with --rollback.")
    if (rollback or remove) and not (series or within):
        raise click.UsageError("Say which models: name each SERIES, or give --within.")

    from streamfilter.kafka.models import open_models
    from streamfilter.kafka.tools.versions import documents_in_force, listing, roll_back, select

    async with open_models(connection, app) as store:
        chosen = select(store, series, None if within is None else int((time.time() - within) * 1000))
        if not chosen:
            note(f"no {'such ' if within else ''}models in {app.models}")
        elif rollback:
            for name, version in (await roll_back(store, chosen, to)).items():
                now = f"back at version {version}" if version else "back on a wider pattern's model"
                note(f"{printable(name)}: {now}")
        elif remove:
            await store.switch(withdrawn=chosen)
            note(f"removed the models of {len(chosen):,} series or patterns")
        elif export:
            for document in await documents_in_force(store, chosen):
                click.echo(document.to_json())
        else:
            _show(await listing(store, chosen, history), as_json)


def _show(rows: Iterable[dict[str, Any]], as_json: bool) -> None:
    if as_json:
        click.echo("\n".join(map(json.dumps, rows)))
        return
    table = [[printable(row.get(column, "")) for column in _COLUMNS] for row in rows]
    table.insert(0, [column.upper() for column in _COLUMNS[:-1]] + [""])
    click.echo(text_table(table, "<"))
