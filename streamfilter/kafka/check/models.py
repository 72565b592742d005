"""Whether there are models, whether they can be used, and whether they serve the series that arrive."""

from collections import Counter

from streamfilter.engine.catalog import NO_ROUTE
from streamfilter.engine.decode.series_ids import series_ids
from streamfilter.kafka.check.findings import (
    FAULT,
    NOTE,
    OK,
    TOLERATED_SHARE,
    Finding,
    Findings,
    listed,
)
from streamfilter.kafka.check.subject import SAMPLE, Subject
from streamfilter.kafka.models import ModelStore
from streamfilter.kafka.tools.sample import newest_records
from streamfilter.kafka.worker.losses import keyless_warning
from streamfilter.terminal import counted
from streamfilter.text import quoted

_MOST_BROKEN = 3


async def check_models(subject: Subject) -> Findings:
    store, topic = await subject.models(), subject.app.input
    newest = await newest_records(subject.client, topic, SAMPLE) if await subject.can_read(topic) else {}
    records = [record for records in newest.values() for record in records]
    keys, values = [record.key for record in records], [record.value for record in records]
    named = series_ids(keys, values, subject.catalog.series_columns(), None, {})
    ids = list(filter(None, named))  # the dead letters tell of the others
    about_series = await unserved(subject, ids)  # which also has their models parsed
    found = _broken(store) + about_series
    if not store.versions:
        found = [Finding(FAULT, "there is none, so workers wait: publish one with `streamfilter publish`")]
    elif not found:
        text = f"{len(store.versions):,} in force"
        if len(store.in_force) < len(store.versions):
            text += f" ({len(store.in_force):,} were tried)"
        if ids:
            text += f", for {len(set(ids)):,} series in the newest {counted(len(ids), 'reading')}"
        found = [Finding(OK, text)]
    if len(newest) > 1 and any(series and not key for series, key in zip(named, keys, strict=True)):
        found.append(Finding(NOTE, keyless_warning(topic)))
    for finding in found:
        yield finding


def _broken(store: ModelStore) -> list[Finding]:
    broken = [each for kept in store.versions.values() for each in kept.values() if each.problem]
    texts = []
    for version in broken[:_MOST_BROKEN]:
        stays = ", so the one before stays in force" if version.series in store.in_force else ""
        problem = str(version.problem)[:300]
        texts.append(
            f"the model for {quoted(version.series)} is broken{stays} ({problem}): publish a sound one"
        )
    if more := len(broken[_MOST_BROKEN:]):
        texts.append(f"and {more:,} more: see `streamfilter models --history`")
    return [Finding(FAULT, text) for text in texts]


async def unserved(subject: Subject, ids: list[bytes]) -> list[Finding]:
    """About the readings with these ids, if there are models and some have none."""
    readings = Counter(each.decode(errors="replace") for each in ids)
    store = await subject.models(readings)
    lacking = [series for series, _ in readings.most_common() if subject.catalog.route(series) == NO_ROUTE]
    if not (lacking and store.in_force):
        return []
    share = sum(readings[series] for series in lacking) / len(ids)
    text = (
        f"no model serves {listed(list(map(quoted, lacking)))}, of {len(readings):,} recent series: "
        f"publish one whose `series` matches (there are some for {listed(list(map(quoted, store.versions)))})"
    )
    return [Finding(FAULT if share > TOLERATED_SHARE else NOTE, text)]
