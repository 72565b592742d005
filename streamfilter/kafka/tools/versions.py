"""Publishing models, listing them, and going back to an earlier version."""

import json
import time
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import click

from streamfilter.engine import Catalog
from streamfilter.errors import InputError
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.models import (
    ModelStore,
    ParsedCatalog,
    Version,
    open_models,
    parse_version,
    prepare,
    report_problem,
)
from streamfilter.kafka.topics import App, Sizing, create_alerts, create_missing
from streamfilter.model.document import read_documents
from streamfilter.model.document.advice import note_unmoved_seasons
from streamfilter.terminal import note, printable, text_table

_COLUMNS = ("series", "name", "kind", "version", "published", "status", "problem")


async def publish_files(
    files: tuple[Path, ...], connection: Connection, app: App, sizing: Sizing, keep: int
) -> None:
    documents = [document for file in files for document in read_documents(file)]
    publication = prepare(documents)
    note_unmoved_seasons(documents)
    async with connection.client() as client:
        for line in await create_missing(client, app, sizing, need_input=False):
            note(line)
        if any(document.has_alerts for document in documents):
            await create_alerts(client, app, sizing)
    async with open_models(connection, app) as store:
        await store.publish(publication, keep)
    what = f"{len(publication):,} models"
    if len(publication) == 1:
        [(series, (version, _))] = publication.items()
        what = f"version {version} for series {series!r}"
    note(f"published {what} to {app.models}")


async def manage(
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
    """List, export, roll back or remove, as the options of `streamfilter models` say."""
    if export + rollback + remove + (history or as_json) > 1:
        raise click.UsageError("Give only one of --export, --rollback, --remove and a listing option.")
    if to and not rollback:
        raise click.UsageError("--to goes with --rollback.")
    if (rollback or remove) and not (series or within):
        raise click.UsageError("Say which models: name each SERIES, or give --within.")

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
            await store.load(catalog := ParsedCatalog(), report_problem, chosen)
            for document in filter(None, map(catalog.parsed.get, chosen)):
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


def select(store: ModelStore, series: Sequence[str], since_ms: int | None) -> list[str]:
    """The given ids and patterns, or all; with `since_ms`, those last published since then."""
    for name in series:
        if name not in store.versions:
            raise InputError(
                f"no model is published for {name!r}: give a SERIES as `streamfilter models` lists it"
            )
    chosen = list(dict.fromkeys(series)) or sorted(store.versions)
    return [
        name for name in chosen if since_ms is None or _newest_first(store, name)[0].timestamp_ms >= since_ms
    ]


def _newest_first(store: ModelStore, series: str) -> list[Version]:
    return list(reversed(store.versions[series].values()))


async def listing(store: ModelStore, series: Sequence[str], earlier: bool) -> Iterator[dict[str, Any]]:
    """A row for each version in force and each broken one after it; with `earlier`, for all."""
    catalog = ParsedCatalog()
    await store.load(catalog, only=series)
    shown = []
    for name in series:
        current = store.in_force.get(name)
        oldest = 0 if earlier or current is None else current.offset
        shown += [version for version in _newest_first(store, name) if version.offset >= oldest]
    texts = await store.texts(v for v in shown if v is not store.in_force.get(v.series))

    def row(version: Version) -> dict[str, Any]:
        published = datetime.fromtimestamp(version.timestamp_ms // 1000, UTC).isoformat()
        facts = {"series": version.series, "version": version.version, "published": published}
        if version is store.in_force.get(version.series):
            status, document = "current", catalog.parsed[version.series]
        else:
            try:
                status, document = "earlier", parse_version(version, texts.get(version.offset, b""))
            except InputError as error:
                version.problem = version.problem or error
        if version.problem:
            return facts | {"status": "broken", "problem": str(version.problem)}
        return facts | {"status": status, "name": document.name, "kind": document.model.to_spec()["kind"]}

    return map(row, shown)


async def roll_back(store: ModelStore, series: Sequence[str], to: str | None) -> dict[str, str | None]:
    """Returns the version now in force for each series; None where a wider pattern serves it again."""
    catalog = Catalog()
    await store.load(catalog, only=series)
    targets = {name: _target(store, name, to) for name in series}
    withdrawn = [name for name, target in targets.items() if target is None]
    for name in withdrawn:
        catalog.remove(name)
    for name in withdrawn:
        if catalog.match(name) is None:
            raise InputError(
                f"{name!r} has no earlier version to go back to: use --remove, or publish another"
            )
    await store.switch([target for target in targets.values() if target], withdrawn)
    return {name: target.version if target else None for name, target in targets.items()}


def _target(store: ModelStore, series: str, to: str | None) -> Version | None:
    versions = _newest_first(store, series)
    if to is None:
        return next((version for version in versions[1:] if version.problem is None), None)
    matches = [version for version in versions if version.version.startswith(to)]
    if len(matches) != 1:
        kept = ", ".join(version.version for version in versions)
        raise InputError(f"--to {to} names no single version of {series!r}: choose from {kept}")
    return matches[0]
