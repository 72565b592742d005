"""Whether the newest readings stray as far as their models expect.

No real model is exact, so a test of exactness would fail every application, given enough results. These
tests ask whether a model is surely past a tolerance. They count readings, so a few wild ones decide nothing.
"""

import asyncio
import math
from collections import defaultdict
from collections.abc import Iterable
from itertools import zip_longest
from statistics import NormalDist, fmean
from typing import Any

from streamfilter.errors import InputError
from streamfilter.kafka.check.findings import (
    FAULT,
    NOTE,
    OK,
    SKIPPED,
    Finding,
    Findings,
    listed,
    percent,
)
from streamfilter.kafka.check.subject import Subject
from streamfilter.kafka.client.reader import Record
from streamfilter.kafka.tools.records import ResultReader
from streamfilter.kafka.tools.sample import newest_records
from streamfilter.model.document import Document
from streamfilter.terminal import counted
from streamfilter.text import quoted

Result = dict[str, Any]
Scores = dict[str, list[float]]  # by series, oldest first: the chance of each reading's error

RESULTS = 10_000
MOST_SERIES = 1000  # each may have a model of its own to parse
FEWEST = 30
FALSE_ALARM = 1e-4  # the chance that a check faults a model at the very edge of the tolerance
_MOST_LINES = 3
_NORMAL = NormalDist()


def _share_below(chance: float, variance_ratio: float) -> float:
    """Of the scores, where errors have this many times the variance that the model states."""
    return 2 * _NORMAL.cdf(_NORMAL.inv_cdf(chance / 2) / math.sqrt(variance_ratio))


_MOST_OUTSIDE_95 = _share_below(0.05, 2)  # 17%
_MOST_INSIDE_50 = 1 - _share_below(0.5, 1 / 4)  # 82%


async def check_calibration(subject: Subject) -> Findings:
    await subject.need(subject.app.results)
    newest = await newest_records(subject.client, subject.app.results, RESULTS)
    records = [record for records in newest.values() for record in records]
    try:
        results = await asyncio.to_thread(_by_series, ResultReader(subject.registry), records)
    except InputError as error:
        yield Finding(SKIPPED, str(error))
        return
    await subject.models(results)
    models: defaultdict[tuple[str, bool], Scores] = defaultdict(dict)
    parsed: dict[int, Document | None] = {}
    for series, own in results.items():
        if (route := subject.catalog.route(series)) not in parsed:
            parsed[route] = subject.catalog.match(series)
        if (document := parsed[route]) and (scores := _scores(own, document)):
            models[document.name, document.adaptive][series] = scores
    scored = [score for model in models.values() for own in model.values() for score in own]
    if len(scored) < FEWEST:
        fields = {name for own in results.values() for name in own[-1]}
        blind = fields and not fields & {"p_value", "rarity"}
        yield Finding(
            SKIPPED,
            "needs p_value or rarity among the workers' --fields"
            if blind and not scored
            else f"needs {FEWEST} scored results of the models in force, and there are {len(scored)}",
        )
        return
    verdicts = (judge_model(*model, scores, FALSE_ALARM / len(models)) for model, scores in models.items())
    found = sorted(filter(None, verdicts), key=lambda finding: finding.verdict != FAULT)
    for finding in found[:_MOST_LINES]:
        yield finding
    if more := found[_MOST_LINES:]:
        yield Finding(more[0].verdict, f"and {counted(len(more), 'more model')}")
    if not found:
        yield Finding(OK, _outside(scored))


def _by_series(reader: ResultReader, records: list[Record]) -> dict[str, list[Result]]:
    """Those with the most results."""
    results = defaultdict(list)
    for record in records:
        if record.key and (result := reader.read(record)):
            results[record.key.decode(errors="replace")].append(result)
    return dict(sorted(results.items(), key=lambda item: -len(item[1]))[:MOST_SERIES])


def _scores(results: list[Result], document: Document) -> list[float]:
    """A revision repeats a reading, and another version's results say nothing of this one."""
    version = document.version
    own = [each for each in results if each.get("version", version) == version and not each.get("revision")]
    return [score for each in own if (score := _score(each, document)) is not None]


def _score(result: Result, document: Document) -> float | None:
    for name in ("rarity", "p_value"):
        if (score := _number(result.get(name))) is not None:
            return score
    value, expected, variance = (_number(result.get(name)) for name in ("value", "expected", "expected_var"))
    if value is None or expected is None or not variance or variance < 0 or document.transform:
        return None  # under a transform the variance is on another scale
    return math.erfc(abs(value - expected) / math.sqrt(2 * variance))


def _number(cell: object) -> float | None:
    """Of several values, the first."""
    first = cell[0] if isinstance(cell, list) and cell else cell
    return first if isinstance(first, float) and math.isfinite(first) else None


def _outside(scores: list[float]) -> str:
    share = fmean(score < 0.05 for score in scores)
    return f"{percent(share)} of {counted(len(scores), 'recent reading')} are surprises at the 5% level"


def _surely_over(limit: float, events: Iterable[list[bool]], risk: float) -> bool:
    """Whether the events' chance is over `limit`, by Hoeffding's bound for shares (his theorem 1).

    One incident moves many series at once. So the newest readings of all series count as one trial,
    those before them as another, and so on.
    """
    rounds = zip_longest(*map(reversed, events))
    shares = [fmean(event for event in each if event is not None) for each in rounds]
    if (share := fmean(shares)) <= limit:
        return False
    pairs = (share, limit), (1 - share, 1 - limit)
    return len(shares) * sum(p * math.log(p / q) for p, q in pairs if p > 0) > -math.log(risk)


def judge_model(name: str, adaptive: bool, scores: Scores, risk: float = FALSE_ALARM) -> Finding | None:
    """What is wrong with one model, if anything."""
    scored = [score for own in scores.values() for score in own]
    outside = {series: [score < 0.05 for score in own] for series, own in scores.items()}
    share, about = fmean(score < 0.05 for score in scored), f"model {quoted(name)}: {_outside(scored)}"
    cure = (
        "fit one that has the series' trend and seasons"
        if adaptive
        else "run `streamfilter refit`, or set adaptive = true"
    )
    if share > _MOST_OUTSIDE_95 and _surely_over(_MOST_OUTSIDE_95, outside.values(), risk / 2):
        return Finding(FAULT, f"{about}, so it expects too little noise: {cure}")
    # Spikes widen a sound model's intervals too, but then some readings lie outside them.
    inside = ([score > 0.5 for score in own] for own in scores.values())
    if not adaptive and share < 0.005 and _surely_over(_MOST_INSIDE_50, inside, risk / 2):
        return Finding(FAULT, f"{about}, and its intervals are over twice too wide: {cure}")
    if share > _MOST_OUTSIDE_95 and len(scored) >= FEWEST:
        return Finding(NOTE, f"{about}, but over too few periods to tell a poor model from an incident")
    if odd := [
        each for each, own in outside.items() if _surely_over(_MOST_OUTSIDE_95, [own], risk / len(scores))
    ]:
        return Finding(NOTE, f"{about}, but far more in {listed(list(map(quoted, odd)))}: {cure}")
    return None
