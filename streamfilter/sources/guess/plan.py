"""Which series get which model: one for most, and patterns for those of another pace or nature."""

import fnmatch
import glob
import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from streamfilter.sources.guess.counters import Nature, nature_of
from streamfilter.sources.guess.fields import Numbers
from streamfilter.sources.guess.guess import Guess
from streamfilter.sources.guess.pace import Pace, find_paces
from streamfilter.sources.guess.rows import Column, Row
from streamfilter.sources.paths import MESSAGE

# Where no part of the ids says what is measured, so many series with so many readings are judged one by one.
_MOST_APART, _LEAST_APART = 200, 5


class Treatment(NamedTuple):
    pace: Pace
    counter: bool


class Metric(NamedTuple):
    """What some series measure, with patterns for its `kind`, its `field` and both."""

    name: str
    context: str
    by_kind: str
    by_field: str
    by_both: str
    declared: bool | None = None  # whether the messages call it a counter, if they say


@dataclass
class Plan:
    """`usual` serves every series that no pattern of `others` does."""

    usual: Treatment
    others: dict[Treatment, list[str]]
    treatments: dict[str, Treatment]  # by series
    metrics: dict[str, Metric]  # by series
    natures: dict[Metric, Nature]


def plan_models(guess: Guess) -> Plan:
    series, metrics = guess.trial.series, _metrics(guess)
    members: dict[Metric, list[str]] = defaultdict(list)
    for name, metric in metrics.items():
        members[metric].append(name)
    paces = find_paces([[series[name][0] for name in names] for names in members.values()])
    natures = {
        metric: nature_of(metric.name, metric.context, [series[name][1] for name in names], metric.declared)
        for metric, names in members.items()
    }
    treatments = {
        name: Treatment(pace, natures[metric] is Nature.COUNTER)
        for (metric, names), pace in zip(members.items(), paces, strict=True)
        for name in names
    }
    # A series that is new later on is taken for a gauge.
    usual = Treatment(Counter(each.pace for each in treatments.values()).most_common(1)[0][0], counter=False)
    one_kind = not guess.numbers.starred and not any(part.is_kind for part in guess.parts)
    if one_kind and set(treatments.values()) == {usual._replace(counter=True)}:
        usual = usual._replace(counter=True)
    return Plan(usual, _patterns(treatments, metrics, usual), treatments, metrics, natures)


def _pattern(parts: list[str | None]) -> str:
    """None stands for any text."""
    kept = [part for at, part in enumerate(parts) if part is not None or at == 0 or parts[at - 1] is not None]
    return "/".join("*" if part is None else glob.escape(part) for part in kept)


def _metrics(guess: Guess) -> dict[str, Metric]:
    numbers, series = guess.numbers, guess.trial.series
    read, found = set(numbers.columns), {}
    prometheus = any(column.name == "__name__" for column in guess.sample.columns)
    for row in guess.sample.rows:
        present = [part for part in guess.parts if part.column in row]
        texts = [str(row[part.column]) for part in present]
        kinds = [text if part.is_kind else None for part, text in zip(present, texts, strict=True)]
        kind = "/".join(filter(None, kinds))
        for column in read.intersection(row) if numbers.starred else ():
            field = numbers.field(column)
            if (name := "/".join([*texts, field])) not in found:
                found[name] = _metric_of_field(field, kinds, column, row)
        if kind and not numbers.starred and (name := "/".join(texts)) not in found:
            named = (kind, "") if numbers.is_nameless else (numbers.path.name, kind)
            exact = wide = _pattern(kinds)
            if prometheus and kind.endswith("_total"):
                wide = exact.replace(glob.escape(kind), "*_total")
            found[name] = Metric(*named, exact, wide, exact)
    # The trial may reach further back than the rows, to series that have ended.
    if any(name in found and times[0] < times[-1] for name, (times, _) in series.items()):
        return {name: found[name] for name in series if name in found}
    few = len(series) <= _MOST_APART
    return {
        name: found.get(name) or _metric_of_id(name, numbers, apart=few and len(times) >= _LEAST_APART)
        for name, (times, _) in series.items()
    }


def _metric_of_field(field: str, kinds: list[str | None], column: Column, row: Row) -> Metric:
    kind, by_kind, by_both = (
        "/".join(filter(None, kinds)),
        _pattern([*kinds, None]),
        _pattern([*kinds, field]),
    )
    if not field.isdecimal():
        return Metric(field, kind or column.name, by_kind, _pattern([None, field]), by_both)
    # A place in a list says nothing by itself. collectd has a list of their types beside it.
    stated = row.get(Column(MESSAGE, ("dstypes", field)))
    declared = None if stated is None else stated in ("derive", "counter")
    return Metric(kind or column.name, "", by_kind, by_both, by_both, declared)


def _metric_of_id(series: str, numbers: Numbers, apart: bool) -> Metric:
    """As an MQTT topic, an id may end in what it measures."""
    before, _, last = series.rpartition("/")
    if numbers.is_nameless and apart:
        return Metric(last, before, exact := glob.escape(series), exact, exact)
    if numbers.is_nameless and before:
        return Metric(last, "", wide := _pattern([None, last]), wide, wide)
    return Metric(numbers.path.name, "", "*", "*", "*")


def _patterns(
    treatments: dict[str, Treatment], metrics: dict[str, Metric], usual: Treatment
) -> dict[Treatment, list[str]]:
    """For each series, the widest pattern that takes in none of another treatment."""

    @cache
    def is_safe(pattern: str, treatment: Treatment) -> bool:
        matches = re.compile(fnmatch.translate(pattern)).match
        return pattern != "*" and not any(map(matches, rivals(treatment)))

    @cache
    def rivals(treatment: Treatment) -> list[str]:
        return [name for name, other in treatments.items() if other != treatment]

    found: dict[Treatment, dict[str, None]] = defaultdict(dict)
    for name, treatment in treatments.items():
        if treatment != usual:
            metric = metrics[name]
            wide = [metric.by_kind] * (not treatment.counter) + [metric.by_field, metric.by_both]
            found[treatment][next((each for each in wide if is_safe(each, treatment)), name)] = None
    return {treatment: sorted(patterns) for treatment, patterns in found.items()}
