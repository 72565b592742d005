"""From stepped readings to the outcome of a batch."""

import operator
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from streamfilter.engine.encode.results import add_p_values, encode_results
from streamfilter.engine.layout import AT, DEGREES, GAP, LOGLIK, OUTLIER, SQUARES, STATUS, Index, Ints, Report
from streamfilter.engine.model_group import ModelGroup
from streamfilter.engine.outcome import STATUSES, Health, Outcome, Rejection
from streamfilter.engine.step.stepper import Stepped, Stepper
from streamfilter.errors import Problems

_STATUS_NAMES = np.array(STATUSES, object)


class Part(NamedTuple):
    """The results of one group."""

    sources: Index
    keys: list[bytes]
    values: list[bytes]
    statuses: dict[str, int]
    health: dict[str, Health]


def encode_part(stepper: Stepper, stepped: Stepped, sources: Index, keys: list[bytes], places: Ints) -> Part:
    """`sources`, `keys` and the models' `places` have one item per result."""
    group, notes = stepper.group, stepped.report.notes
    counts = np.bincount(notes[:, STATUS]).tolist()
    statuses = {name: count for name, count in zip(STATUSES, counts, strict=False) if count}
    names = next(iter(group.name_counts)) if len(group.name_counts) == 1 else group.names[places].tolist()
    labels = {
        "series": keys,
        "t": _times(stepped.times, notes[:, AT], group),
        "model": names,
        "version": group.versions[places[0]] if len(group) == 1 else group.versions[places].tolist(),
        "status": next(iter(statuses)) if len(statuses) == 1 else _STATUS_NAMES[notes[:, STATUS]].tolist(),
        "gap": notes[:, GAP].tolist() if notes[:, GAP].any() else 0,
        "revision": stepped.revisions,
    }
    add_p_values(stepped.report, stepper.fields)
    values = encode_results(labels, stepper.fields, stepped.report.numbers, stepper.options.encoding)
    return Part(sources, keys, values, statuses, _health(stepped.report, names))


def _times(times: list[Any], ticks: Ints, group: ModelGroup) -> list[Any]:
    # Looking for None by `in` would compare it with every time, which is several times slower.
    if all(times):
        return times
    label = group.settings.schema.clock.label
    return [label(tick) if time is None else time for time, tick in zip(times, ticks.tolist(), strict=True)]


def _health(report: Report, names: str | list[str]) -> dict[str, Health]:
    scores = report.scores
    judged = (scores[:, DEGREES] > 0) & (report.notes[:, STATUS] != OUTLIER) & np.isfinite(scores[:, LOGLIK])
    if not judged.all():
        scores = scores[judged]
    if isinstance(names, str):
        sums = [float(scores[:, column].sum()) for column in (LOGLIK, SQUARES, DEGREES)]
        return {names: Health(len(scores), sums[0], sums[1], int(sums[2]))} if len(scores) else {}
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
    groups = np.fromiter(map(numbers.__getitem__, names), np.intp, len(names))[judged]
    totals = [np.bincount(groups, weights, len(numbers)).tolist() for weights in (None, *scores.T)]
    return {
        name: Health(count, loglik, squares, int(degrees))
        for name, count, loglik, squares, degrees in zip(numbers, *totals, strict=True)
        if count
    }


def rejections_of(problems: Problems) -> list[Rejection]:
    return [Rejection(index, problem.code, problem.message) for index, problem in sorted(problems.items())]


def assemble(parts: Sequence[Part], problems: Problems) -> Outcome:
    rejections = rejections_of(problems)
    if not parts:
        return Outcome(rejections=rejections)
    if len(parts) == 1:
        (part,) = parts
        return Outcome(part.keys, part.values, part.sources.tolist(), rejections, part.statuses, part.health)
    sources = np.concatenate([part.sources for part in parts])
    order = np.argsort(sources, kind="stable")
    keys = [key for part in parts for key in part.keys]
    values = [value for part in parts for value in part.values]
    statuses: Counter[str] = Counter()
    health: dict[str, Health] = {}
    for part in parts:
        statuses.update(part.statuses)
        for name, sums in part.health.items():
            health[name] = Health(*map(operator.add, sums, health[name])) if name in health else sums
    keys, values = (list(map(items.__getitem__, order.tolist())) for items in (keys, values))
    return Outcome(keys, values, sources[order].tolist(), rejections, dict(statuses), health)
