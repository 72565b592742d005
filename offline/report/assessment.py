"""How far a model can be trusted on a series, in figures and in plain words."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import special

from offline.estimation.residuals import FEWEST_RESIDUALS, Diagnostics, ResidualTest, diagnostics
from offline.report.backtest import Backtest, backtest, first_origin, naive_season
from offline.report.subject import Subject
from streamfilter.errors import InputError

HOLDOUT = 0.25
#: P-values. With several checks on each of many series, 5% would flag too many by chance.
BORDERLINE, SIGNIFICANT, DECISIVE = 0.05, 0.01, 0.001
#: A long series makes any flaw significant, so it must also be large enough to matter.
NOTABLE_ERROR, GRAVE_ERROR = 1.05, 1.25
NOTABLE_MISSES, GRAVE_MISSES = 1.5, 2.0
FEWEST_FORECASTS = 5
#: A finding's headline and detail.
Words = tuple[str, str]


class Grade(IntEnum):
    GOOD = 0
    CHECK = 1
    POOR = 2


class Finding(NamedTuple):
    grade: Grade
    headline: str
    detail: str


class ResidualCheck(NamedTuple):
    title: str
    method: str
    statistic: float
    pvalue: float
    finding: Finding


def _accuracy(test: Backtest, i: int) -> Finding:
    own, naive = (abs(test.actual - guess)[test.scored[:, 0, i], 0, i] for guess in (test.mean, test.naive))
    rule = (
        "repeating the last value"
        if test.season == 1
        else f"repeating the value {test.season} periods earlier"
    )
    if own.mean() <= 1e-9 * np.nanmax(abs(test.actual[:, 0, i])):
        return Finding(Grade.GOOD, "Forecasts exactly", "The forecasts have no error to speak of.")
    if not naive.any():
        return Finding(Grade.CHECK, "Worse than naive", f"The model errs where {rule} would have been exact.")
    ratio, excess = own.mean() / naive.mean(), own - naive
    if ratio < 1 / NOTABLE_ERROR:
        return Finding(Grade.GOOD, "Beats naive", f"Errors are {1 - ratio:.0%} smaller than those of {rule}.")
    if ratio <= NOTABLE_ERROR:
        return Finding(Grade.GOOD, "Level with naive", f"Errors are about as large as those of {rule}.")
    with np.errstate(divide="ignore"):
        chance = special.stdtr(len(own) - 1, -excess.mean() * math.sqrt(len(own)) / excess.std(ddof=1))
    detail = f"Errors are {ratio - 1:.0%} larger than those of {rule}"
    if chance >= BORDERLINE:
        return Finding(Grade.GOOD, "Level with naive", f"{detail}, which may be chance.")
    grave = chance < SIGNIFICANT and ratio > GRAVE_ERROR
    return Finding(Grade.POOR if grave else Grade.CHECK, "Worse than naive", f"{detail}.")


def _calibration(test: Backtest, i: int) -> Finding:
    count, promised = int(test.count[0, i]), 1 - test.level
    held = int((test.inside & test.scored)[:, 0, i].sum())
    excess = (1 - held / count) / promised
    detail = f"{held:,} of {count:,} values fell inside their {test.level * 100:g}% interval."
    too_few, too_many = special.bdtr(held, count, test.level), special.bdtr(count - held, count, promised)
    if too_few < SIGNIFICANT and excess > NOTABLE_MISSES:
        grade = Grade.POOR if too_few < DECISIVE and excess > GRAVE_MISSES else Grade.CHECK
        return Finding(grade, "Intervals too narrow", f"{detail} Expect more surprises than they promise.")
    if too_many < SIGNIFICANT and excess < 1 / GRAVE_MISSES:
        return Finding(Grade.CHECK, "Intervals too wide", f"{detail} Real anomalies may go unnoticed.")
    return Finding(Grade.GOOD, "Intervals hold", detail)


def _tests(found: Diagnostics, i: int, adaptive: bool) -> Iterator[ResidualCheck]:
    def check(
        title: str, method: str, test: ResidualTest, passed: Words, failed: Words, learned: bool = False
    ) -> ResidualCheck:
        statistic, pvalue = (float(np.atleast_1d(part)[i]) for part in test)
        if math.isnan(pvalue):
            finding = Finding(Grade.GOOD, "Not tested", "The residuals are too few, or do not vary.")
        elif pvalue < BORDERLINE and learned:
            finding = Finding(Grade.GOOD, failed[0], "The model is adaptive, so its intervals allow for it.")
        elif pvalue < SIGNIFICANT:
            finding = Finding(Grade.CHECK, *failed)
        elif pvalue < BORDERLINE:
            finding = Finding(Grade.GOOD, "Borderline", f"Weak evidence of a flaw. {failed[1]}")
        else:
            finding = Finding(Grade.GOOD, *passed)
        return ResidualCheck(title, method, statistic, pvalue, finding)

    passed = "No pattern left", "One error says nothing about the next."
    cause = "Past errors predict later ones: a season, a cycle or a regressor may be missing."
    failed = "Errors follow a pattern", cause
    yield check("Independence", f"Ljung-Box, {found.lags} lags", found.ljung_box, passed, failed)

    passed = "Errors look normal", "Their shape is the one that the intervals assume."
    cause = "They lack the bell shape that the intervals assume: look for outliers, or take logs."
    failed = "Errors are not normal", cause
    yield check("Normality", "Jarque-Bera", found.jarque_bera, passed, failed, adaptive)

    growing = np.atleast_1d(found.homoscedasticity.statistic)[i] > 1
    passed = "Noise is steady", "No clear change in the size of the errors."
    cause = f"Late errors are {'larger' if growing else 'smaller'} than early ones: fit recent data."
    failed = "Noise has grown" if growing else "Noise has shrunk", cause
    method = "Variance ratio, late to early"
    yield check("Constant variance", method, found.homoscedasticity, passed, failed, adaptive)


@dataclass(frozen=True)
class Judgement:
    """The verdict on one observed value. A figure is NaN where there was too little data."""

    backtest: list[Finding]
    tests: list[ResidualCheck]
    mase: float = math.nan
    naive_mase: float = math.nan
    coverage: float = math.nan
    count: int = 0

    @property
    def tested(self) -> int:
        return sum(not math.isnan(test.pvalue) for test in self.tests)

    @property
    def passed(self) -> int:
        return sum(test.pvalue >= SIGNIFICANT for test in self.tests)

    @property
    def concerns(self) -> list[Finding]:
        findings = [*self.backtest, *(test.finding for test in self.tests)]
        return sorted((each for each in findings if each.grade), key=lambda each: -each.grade)

    def badness(self, level: float) -> tuple[Grade, float]:
        """Its grade, and within that how far it falls short of the naive forecast and of its intervals."""
        grade = max((each.grade for each in self.concerns), default=Grade.GOOD)
        if not self.count:
            return grade, 0.0
        ratio = self.mase / self.naive_mase if 0 < self.naive_mase < math.inf else 1.0
        failed = self.tested - self.passed
        return grade, math.log(max(ratio, 0.01)) + 5 * max(level - self.coverage, 0.0) + 0.1 * failed


@dataclass(frozen=True, eq=False)
class Assessment:
    subject: Subject
    level: float
    one_step: Backtest | None
    diagnostics: Diagnostics | None
    judgements: list[Judgement]

    @property
    def worst(self) -> int:
        """The observed value that fares worst."""
        return max(range(len(self.judgements)), key=lambda i: self.judgements[i].badness(self.level))

    @property
    def badness(self) -> tuple[Grade, float]:
        return self.judgements[self.worst].badness(self.level)


def _judge(subject: Subject, test: Backtest | None, found: Diagnostics | None, i: int) -> Judgement:
    findings, tests = [], list(_tests(found, i, subject.adaptive)) if found else []
    if subject.fit and not subject.fit.converged:
        findings.append(Finding(Grade.CHECK, "Fit did not converge", "Better parameters may exist."))
    if test is None or test.count[0, i] < FEWEST_FORECASTS:
        few = Finding(Grade.CHECK, "Too little data", "There are too few recent values to test forecasts on.")
        return Judgement([*findings, few], tests)
    findings += [_accuracy(test, i), _calibration(test, i)]
    mase, naive_mase, coverage = (float(score[0, i]) for score in (test.mase, test.naive_mase, test.coverage))
    return Judgement(findings, tests, mase, naive_mase, coverage, int(test.count[0, i]))


def run_backtest(subject: Subject, level: float, horizon: int = 1, origins: int | None = None) -> Backtest:
    season = naive_season(subject.seasons, first_origin(len(subject.values), HOLDOUT))
    return backtest(
        subject.dated_model,
        subject.values,
        subject.inputs,
        horizon=horizon,
        holdout=HOLDOUT,
        origins=origins,
        season=season,
        level=level,
        log=subject.log,
        adaptive=subject.adaptive,
    )


def assess(subject: Subject, level: float) -> Assessment:
    if np.isnan(subject.values).all():
        raise InputError("the series has no values to report on")
    test = run_backtest(subject, level) if len(subject.values) > FEWEST_RESIDUALS else None
    try:
        found = diagnostics(subject.dated_model, subject.values, subject.inputs)
    except InputError:
        found = None
    judgements = [_judge(subject, test, found, i) for i in range(subject.model.obs_dim)]
    return Assessment(subject, level, test, found, judgements)
