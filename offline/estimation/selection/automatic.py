"""The choice among the built-in structures: a plain favourite, and rivals that must forecast clearly better.

The best score among many is mostly luck, so each rival has a handicap. A candidate is fitted once, to all
the data: only a few variances see the periods that are scored, while each forecast sees only its past.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from offline.estimation.fitting import fit_series, fit_shared, usable_samples
from offline.estimation.options import FitOptions
from offline.estimation.parallel import worker_count
from offline.estimation.selection.candidates import Candidate, logarithm_for
from offline.estimation.selection.scoring import MARGIN, MOST_ORIGINS, first_held_out, forecasts_of_end
from offline.estimation.selection.seasons import (
    Season,
    adjusted,
    seasons_to_try,
    shown,
    spans_two_cycles,
    trimmed,
)
from offline.estimation.series import Sample, Series, reason
from streamfilter.errors import InputError
from streamfilter.kernels.layout import Array
from streamfilter.model.arrays import numbers
from streamfilter.model.containers import as_table
from streamfilter.model.model import Model
from streamfilter.model.state import State
from streamfilter.model.transforms import transformed
from streamfilter.progress import stage

#: The log-likelihood by which a rival must win; and one that costs dearly where it is wrong.
HANDICAP, RISKY_HANDICAP = 4.0, 10.0
#: From so many periods on, the trend may be judged by its own history. A gain in likelihood beyond doubt.
LONG_HISTORY, BEYOND_DOUBT = 150, 20.0
#: The errors' coefficient, where it is not estimated.
USUAL_AR = 0.9
#: The horizon where no season suggests one.
PLAIN_HORIZON = 8
#: The errors of overlapping forecasts move together: however many, they weigh as so many values at most.
MOST_EVIDENCE = 40
#: Periods × states² of a trial fit, which takes the latest periods; and of a last fit from several starts.
TRIAL_WORK, THOROUGH_WORK = 1_000_000, 200_000
FEWEST_TRIAL_PERIODS, MOST_TRIAL_PERIODS = 1000, 50_000
#: A pool is judged on so many of its series, evenly spread.
MOST_JUDGED = 32
#: On the log, a 95% bound this many times the largest value shows intervals that are of no use.
WILD = 10.0


class _Entry(NamedTuple):
    """A fitted candidate. `logliks` has a value for each forecast, in the data's own units."""

    candidate: Candidate
    fit: Any
    logliks: Array
    exact: bool


def fit_to(model: Model, series: Mapping[Hashable, Series], pooled: bool, options: FitOptions) -> Any:
    """A `PooledFit`, or the `Fit` to the one series."""
    if pooled:
        return fit_shared(model, series, options, worker_count(None))
    return fit_series(model, next(iter(series.values())), options)


def _width(array: Any, name: str) -> int:
    return 0 if array is None else (*numbers(as_table(array, 1).array(name), name).shape, 1, 1)[1]


def _shape_of(example: Series) -> dict[str, Any]:
    widths = {name: _width(getattr(example, name), name) for name in ("y", "exog", "control")}
    return {"dim": widths.pop("y"), **widths, "continuous": example.times is not None}


class Automatic:
    """Makes the choice. Then `winner` is fitted by `fit`, and `why` says in a line how it came to win."""

    def __init__(
        self, series: Mapping[Hashable, Series], pooled: bool, holdout: float, options: FitOptions
    ) -> None:
        self._series, self._pooled, self._holdout, self._options = series, pooled, holdout, options
        self._shape = _shape_of(next(iter(series.values())))
        plain = Candidate("level").model(self._shape)
        if pooled:
            self._samples = usable_samples(plain, series, options.presample)[0]
        else:
            self._samples = {name: Sample(plain, each, options.presample) for name, each in series.items()}
        # All candidates are scored on the same values, so a short series must not rule out the large ones.
        enough = max(sample.periods for sample in self._samples.values()) / 2
        long = [name for name, sample in self._samples.items() if sample.periods >= enough]
        self._judged = {name: self._samples[name] for name in long[:: math.ceil(len(long) / MOST_JUDGED)]}
        self._long = all(sample.periods >= LONG_HISTORY for sample in self._judged.values())
        self._held_out = sum(
            int(each.seen[first_held_out(each, holdout) :].sum()) for each in self._judged.values()
        )
        self._entries: dict[str, _Entry] = {}
        self._trial_data: dict[str | None, dict[Hashable, Series]] = {}
        self._horizon, self._periods = PLAIN_HORIZON, MOST_TRIAL_PERIODS
        self._favourite = Candidate("level")
        self.skipped: dict[str, str] = {}

    def run(self, periods: Sequence[float], horizon: int | None, log: bool) -> None:
        if self._shape["continuous"] and periods:
            raise InputError("continuous time has no seasons; leave out either season or times")
        seasons = self._seasons(periods)
        self._horizon = horizon or self._usual_horizon(periods)
        states = 3 + sum(2 * each.waves for each in seasons if not each.slow)
        self._periods = min(max(TRIAL_WORK // states**2, FEWEST_TRIAL_PERIODS), MOST_TRIAL_PERIODS)
        self._favourite = self._find_favourite(self._enter_drift(seasons))
        if not self._entries:
            raise InputError(f"no structure could be scored: {self.skipped[self._favourite.name]}")
        if not any(entry.exact for entry in self._entries.values()):
            series, samples = list(self._series.values()), list(self._samples.values())
            self._enter_rivals(logarithm_for(series, samples) if log else None)

    def _seasons(self, periods: Sequence[float]) -> tuple[Season, ...]:
        """Those that the history can carry; of the slow ones, those that it shows."""
        samples, carried = list(self._judged.values()), []
        for period in periods:
            Candidate("level", (Season(period, 1, False),)).model({})  # Refuses what is no season.
            if any(spans_two_cycles(sample.seen.any(axis=1), period) for sample in samples):
                carried.append(period)
            else:
                self.skipped[f"level + season {period:g}"] = "too little data: a season needs two cycles"
        tried = seasons_to_try(carried)
        found = [shown(each, tried[:i], samples) if each.slow else each for i, each in enumerate(tried)]
        return tuple(each for each in found if each.waves)

    def _usual_horizon(self, periods: Sequence[float]) -> int:
        """Two cycles of the shortest season, or one of a long one, as far as the held-out periods reach."""
        usual = max(min(2 * periods[0], 48), periods[0]) if periods else PLAIN_HORIZON
        return max(min(round(usual), self._held_out // len(self._judged)), 1)

    def _data(self, candidate: Candidate) -> dict[Hashable, Series]:
        """The latest periods on the candidate's scale. Slow seasons are all but fixed, and are taken out."""
        if candidate.transform not in self._trial_data:
            data, slow = {}, [each for each in candidate.seasons if each.slow]
            for name, sample in self._judged.items():
                y, shifts = transformed(sample.y, candidate.transform), self._series[name].clock_shifts
                series = sample.with_values(adjusted(y, sample.exog, slow, shifts) if slow else y)
                if first := self._first_row(name):
                    shifts = shifts and shifts.over(first, len(y) - first)
                    series = Series(series.y[first:], series.exog[first:], clock_shifts=shifts)
                data[name] = series
            self._trial_data[candidate.transform] = data
        return self._trial_data[candidate.transform]

    def _first_row(self, name: Hashable) -> int:
        sample, plain = self._judged[name], replace(self._series[name], clock_shifts=None).is_plain
        rows = np.flatnonzero(sample.seen.any(axis=1))
        whole = not plain or sample.presample or not isinstance(self._holdout, float)
        return 0 if whole or len(rows) <= self._periods else int(rows[-self._periods])

    def _try(self, candidate: Candidate) -> Any:
        """Its trial fit; None if it has none."""
        options = replace(self._options, starts=self._options.starts or 1, tolerance=1e-2, verbose="quiet")
        if np.isnan(candidate.ar) and options.start is None:
            options = replace(options, start={"ar1": 0.8})
        try:
            with stage(f"trying {candidate.name}"):
                return fit_to(
                    candidate.quick.model(self._shape), self._data(candidate), self._pooled, options
                )
        except (InputError, ArithmeticError) as error:
            self.skipped[candidate.name] = reason(error)
            return None

    def _score(self, candidate: Candidate, found: Any) -> _Entry:
        parts, exact = [], found.exact
        for name, series in self._data(candidate).items():
            sample = Sample(found.model, series, self._options.presample)
            split, origins = first_held_out(sample, self._holdout), max(MOST_ORIGINS // len(self._judged), 4)
            made = forecasts_of_end(found.model, sample, split, self._horizon, origins)
            parts.append(made.logliks(sample.y))
            if candidate.transform:
                if (
                    (made.mean + 2 * made.std)[np.isfinite(made.std)] > np.nanmax(sample.y) + np.log(WILD)
                ).any():
                    raise InputError("its intervals are far wider than the data")
                logs = transformed(self._judged[name].y[self._first_row(name) :], candidate.transform)
                parts[-1] -= logs[made.rows, made.columns]  # the derivative of the logarithm
            exact = exact and sample.reproduced(found.model, 1e-4).all()
        logliks = np.concatenate(parts)
        if not np.isfinite(logliks).any():
            raise InputError("too little data: the state is still diffuse in the held-out periods")
        return _Entry(candidate, found, logliks, exact)

    def _enter(self, candidate: Candidate, found: Any = None) -> None:
        if candidate.name in self._entries or candidate.name in self.skipped:
            return
        try:
            with np.errstate(all="ignore"):
                if found := found or self._try(candidate):
                    self._entries[candidate.name] = self._score(candidate, found)
        except (InputError, ArithmeticError) as error:
            self.skipped[candidate.name] = reason(error)

    def _enter_drift(self, seasons: tuple[Season, ...]) -> Candidate:
        """With the seasons that can be fitted, less the waves that its fit cannot tell from zero."""
        drift = Candidate("drift", seasons)
        if found := self._try(drift):
            kept = (trimmed(each, found.model.state_names, self._states(found)) for each in seasons)
            fitted, drift = drift, Candidate("drift", tuple(each for each in kept if each.waves))
            self._enter(drift, found if drift == fitted else None)
        if drift.name in self._entries or not (quick := drift.quick.seasons):
            return drift
        return self._enter_drift(tuple(each for each in drift.seasons if each != quick[-1]))

    def _states(self, found: Any) -> list[State]:
        return list(found.states.values()) if self._pooled else [found.state]

    def _find_favourite(self, drift: Candidate) -> Candidate:
        """The fixed drift, which is hard to beat; unless the history speaks for less of a trend, or more."""
        level, trend = (drift._replace(trend=name) for name in ("level", "trend"))
        self._enter(level)
        self._enter(trend)
        if level.name not in self._entries or drift.name not in self._entries:
            return drift if drift.name in self._entries else level
        found, totals = self._entries[drift.name].fit, self._totals()
        if self._long and totals.get(trend.name, -math.inf) > totals[drift.name] - MARGIN:
            gain = self._entries[trend.name].fit.loglik - found.loglik
            if gain > BEYOND_DOUBT * len(self._judged):
                return trend
        slopes = [i for i, name in enumerate(found.model.state_names) if name.startswith("slope")]
        with np.errstate(all="ignore"):
            size = np.sqrt(np.mean([(s.mean[slopes] / s.std[slopes]) ** 2 for s in self._states(found)]))
        # Amounts tend to grow or shrink, and intervals must allow for that until a long history rules it out.
        if not self._long and all(np.nanmin(sample.y) > 0 for sample in self._judged.values()):
            return level if size < 0.5 else drift
        return level if size < (3 if totals[level.name] >= totals[drift.name] else 1) else drift

    def _enter_rivals(self, transform: str | None) -> None:
        favourite, leader = self._favourite, self.winner
        if transform:
            # A slope that had to bend may be straight on the log.
            trend = "drift" if leader.trend == "trend" else leader.trend
            self._enter(leader._replace(trend=trend, transform=transform))
        if not self._shape["continuous"]:
            leader = self.winner
            self._enter(favourite._replace(trend="damped trend", transform=transform))
            # Beside a season's states, estimating the coefficient would cost more than all other trials.
            free = not favourite.quick.seasons and self._held_out >= MOST_EVIDENCE
            trend = "drift" if leader.trend == "trend" else leader.trend
            self._enter(leader._replace(trend=trend, ar=math.nan if free else USUAL_AR))

    @property
    def scores(self) -> dict[str, float]:
        """Each candidate's mean log-likelihood, over the forecasts that all of them could make."""
        table = np.array([entry.logliks for entry in self._entries.values()])
        common = np.isfinite(table).all(axis=0)
        means = table[:, common].mean(axis=1) if common.any() else table.mean(axis=1)
        return dict(zip(self._entries, means.tolist(), strict=True))

    def _totals(self) -> dict[str, float]:
        weight = min(self._held_out, MOST_EVIDENCE * math.sqrt(len(self._judged)))
        return {name: weight * score for name, score in self.scores.items()}

    def _handicap(self, candidate: Candidate) -> float:
        if candidate == self._favourite:
            return 0.0
        runs_away = candidate.trend == "trend" or (candidate.trend == "drift" and candidate.transform)
        # A few calm cycles favour what promises to stay put, and its intervals are then too narrow.
        settles = not self._long and (candidate.ar or candidate.trend == "level" != self._favourite.trend)
        return RISKY_HANDICAP if runs_away or settles else HANDICAP

    @property
    def winner(self) -> Candidate:
        # Where the noise is only assumed, scores say nothing; and a free slope covers a later change.
        if exact := [entry.candidate for entry in self._entries.values() if entry.exact]:
            return min(exact, key=lambda each: ("level", "trend", each.trend).index(each.trend))
        totals, candidates = self._totals(), (entry.candidate for entry in self._entries.values())
        return max(candidates, key=lambda each: totals[each.name] - self._handicap(each))

    @property
    def why(self) -> str:
        winner, favourite = self.winner, self._favourite
        if self._entries[winner.name].exact:
            return "it reproduces the data"
        reach = f"up to {self._horizon} periods ahead" if self._horizon > 1 else "one period ahead"
        if winner == favourite or favourite.name not in self._entries:
            return f"no other structure forecast clearly better, {reach}"
        return f"it forecast clearly better than {favourite.name}, {reach}"

    def fit(self) -> tuple[Model, Any]:
        """The winner's model with its unknowns, and its fit to all the data on its scale."""
        winner, series, options = self.winner, dict(self._series), self._options
        trial = self._entries[winner.name].fit.params
        if np.isnan(winner.ar):
            winner = winner._replace(ar=_rounded(trial["ar1"]))
        values = {name: transformed(each.y, winner.transform) for name, each in self._samples.items()}
        if winner.transform:
            series |= {name: self._samples[name].with_values(y) for name, y in values.items()}
        model = winner.model(self._shape, list(values.values()))
        if sum(map(len, values.values())) * model.state_dim**2 > THOROUGH_WORK and options.start is None:
            start = {name: trial[name] for name in model.param_names if name in trial}
            options = replace(options, start=start, starts=options.starts or 1, tolerance=1e-3)
        return model, fit_to(model, series, self._pooled, options)


def _rounded(coefficient: float) -> float:
    """To two digits of its distance from 1, and short of the unit root that would double the level."""
    distance = max(float(f"{1 - abs(coefficient):.2g}"), 1e-4)
    return math.copysign(max(round(1 - distance, 6), 0.01), coefficient)
