"""What has been published, and going back to an earlier version."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import Any

from streamfilter.engine import Catalog
from streamfilter.errors import InputError
from streamfilter.kafka.models import ModelStore, ParsedCatalog, Version, parse_version, report_problem
from streamfilter.model.document import Document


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


async def documents_in_force(store: ModelStore, series: Sequence[str]) -> list[Document]:
    catalog = ParsedCatalog()
    await store.load(catalog, report_problem, series)
    return [catalog.parsed[name] for name in series if name in catalog.parsed]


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
