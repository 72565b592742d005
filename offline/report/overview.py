"""The overview of many series. It keeps a few figures of each, and the data of the worst only."""

import heapq
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from offline.estimation.series import reason
from offline.report.assessment import Assessment, Grade, assess
from offline.report.chart import Axis, Chart, axis_around, number_axis
from offline.report.subject import Subject
from streamfilter.errors import InputError, NumericalError

#: How many series get a row, and how many of those get all their figures.
MOST_ROWS = 200
MOST_DETAILED = 20
MOST_REASONS = 50
MOST_NAMES = 40


class Failure(NamedTuple):
    reason: str
    total: int
    names: list[str]


class FleetOverview:
    def __init__(self, level: float) -> None:
        self.level = level
        self.failures: list[tuple[str, str]] = []
        self.grades: Counter[Grade] = Counter()
        self.concerns: Counter[str] = Counter()
        self._heap: list[tuple[tuple[Grade, float], int, Assessment]] = []
        self._scores: list[tuple[float, float, float, int]] = []

    def add(self, subject: Subject) -> None:
        try:
            assessment = assess(subject, self.level)
        except (InputError, NumericalError) as error:
            self.failures.append((str(subject.name), f"could not be assessed: {reason(error)}"))
            return
        self.grades[assessment.badness[0]] += 1
        judgements = assessment.judgements
        self.concerns.update(sorted({concern.headline for each in judgements for concern in each.concerns}))
        self._scores += [
            (each.mase, each.naive_mase, each.coverage, each.count) for each in judgements if each.count
        ]
        heapq.heappush(self._heap, (assessment.badness, -self.assessed, assessment))
        if len(self._heap) > MOST_ROWS:
            heapq.heappop(self._heap)

    @property
    def assessed(self) -> int:
        return self.grades.total()

    def worst(self) -> list[Assessment]:
        return [assessment for *_, assessment in sorted(self._heap, reverse=True)]

    def reasons(self) -> list[Failure]:
        """The failures by reason, commonest first."""
        names: dict[str, list[str]] = {}
        for name, why in self.failures:
            names.setdefault(why, []).append(name)
        commonest = sorted(names.items(), key=lambda item: -len(item[1]))[:MOST_REASONS]
        most = max(MOST_NAMES, MOST_ROWS * 5 // max(len(commonest), 1))
        return [Failure(why, len(listed), listed[:most]) for why, listed in commonest]

    def figures(self) -> dict[str, Any] | None:
        """The backtest over all series; None if none had enough data."""
        if not self._scores:
            return None
        mase, naive, coverage, counts = np.array(self._scores).T
        finite = np.isfinite(mase) & (naive > 0)
        ratios = mase[finite] / naive[finite]
        lowest = min(100 * self.level - 25, max(10 * np.floor(10 * coverage.min()), 20))
        return {
            "mase": np.median(mase[finite]) if finite.any() else np.nan,
            "naive_mase": np.median(naive[finite]) if finite.any() else np.nan,
            "coverage": coverage @ counts / counts.sum(),
            "forecasts": int(counts.sum()),
            "charts": [
                _histogram("Error relative to the naive forecast", ratios, number_axis(0, 2), 1, "Naive"),
                _histogram(
                    "Coverage of the intervals",
                    100 * coverage,
                    number_axis(lowest, 100, unit="%"),
                    100 * self.level,
                    "Promised",
                ),
            ],
        }


def _histogram(title: str, values: Any, x: Axis, target: float, label: str) -> Chart:
    counts, edges = np.histogram(np.clip(values, x.low, x.high), 20, (x.low, x.high))
    width = edges[1] - edges[0]
    chart = Chart(title, x, number_axis(0, 1.08 * max(counts.max(), 1), 5, whole=True))
    return chart.bars("signal", edges[:-1] + width / 2, counts, 0.85 * width, "Series").mark(target, label)


def sparkline(assessment: Assessment) -> Chart:
    subject = assessment.subject
    y = subject.shown(subject.values[:, assessment.worst])
    x = np.arange(len(y), dtype=float)
    return Chart("", Axis(-0.5, len(y) - 0.5, ()), axis_around(y), detail=40).line("signal thin", x, y)
