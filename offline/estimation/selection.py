"""Choosing a structure by how well it predicts data that it was not fitted to."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from offline.estimation.fitting import fit_series, fit_shared, usable_samples
from offline.estimation.options import FitOptions
from offline.estimation.parallel import worker_count
from offline.estimation.series import Sample, Series, as_series, named_series, reason
from streamfilter.errors import InputError
from streamfilter.kalman.filtering import Method
from streamfilter.kalman.inputs import require_model
from streamfilter.model.arrays import numbers
from streamfilter.model.containers import as_table
from streamfilter.model.families.structural import structural
from streamfilter.model.model import Model
from streamfilter.terminal import text_table

#: A larger model must win by more held-out log-likelihood than this, or the win is likely to be chance.
MARGIN = 2.0
TRIAL_STARTS = 3


@dataclass(frozen=True, eq=False)
class Choice:
    """The winner among the candidates of `choose_model`.

    Attributes:
        name: Such as "trend + season 7".
        model: Its model, with unknowns.
        fit: Its `Fit` to all the data; for many series, a `PooledFit`.
        scores: Each candidate's mean held-out log-likelihood per value.
        skipped: Each candidate without a score, with the reason.
    """

    name: str
    model: Model
    fit: Any
    scores: dict[str, float]
    skipped: dict[str, str]

    def summary(self) -> str:
        """The candidates from best to worst, as text."""
        rows = [["structure", "held-out log-likelihood per value", ""]]
        for name, score in sorted(self.scores.items(), key=lambda item: -item[1]):
            rows.append([name, f"{score:.4f}", "chosen" * (name == self.name)])
        skipped = [f"{name} was skipped: {why}" for name, why in self.skipped.items()]
        return "\n".join([text_table(rows), *skipped])


def _split(sample: Sample, holdout: float) -> int:
    """The first held-out period. A count or a share is of the periods that have a value."""
    observed = sample.presample + np.flatnonzero(sample.seen[sample.presample :].any(axis=1))
    is_count = isinstance(holdout, int | np.integer) and not isinstance(holdout, bool) and holdout >= 1
    if not is_count and not (isinstance(holdout, float) and 0 < holdout < 1):
        raise InputError(f"holdout must be a number of periods, or a share between 0 and 1, not {holdout!r}")
    count = int(holdout) if is_count else max(round(holdout * len(observed)), 1)
    if count > len(observed):
        raise InputError(
            f"too little data: holdout needs {count} observed periods, there are {len(observed)}"
        )
    return int(observed[-count])


def _held_out(model: Model, sample: Sample, split: int, method: Method) -> tuple[float, int]:
    """The sum of the one-step log-likelihoods from period `split`, and the number of values in it."""
    filtered, first = sample.filter(model, method, keep=()), split - sample.presample
    if (filtered.unbounded[first:] & sample.seen[split:]).any():
        raise InputError("too little data: the state is still diffuse in the held-out periods")
    return float(filtered.loglik[first:].sum()), int(sample.seen[split:].sum())


def held_out_loglik(
    model: Model, y: Any, holdout: float = 0.25, exog: Any = None, *, control: Any = None
) -> float:
    """The mean log-likelihood per value of one-step predictions over the end of the data.

    `model`, `y`, `exog` and `control` are as in `streamfilter.filter`, and `holdout` as in `choose_model`.

    Raises:
        InputError: There is too little data for the holdout, or the state is still diffuse in it.
    """
    sample = Sample(model, as_series(y, exog=exog, control=control))
    total, count = _held_out(model, sample, _split(sample, holdout), "standard")
    return total / count


class _Contest:
    """Fits candidates to the early part of each series and scores them on the rest."""

    def __init__(
        self, series: Mapping[Hashable, Series], pooled: bool, holdout: float, options: FitOptions
    ) -> None:
        self._series, self._pooled, self._holdout, self._options = series, pooled, holdout, options
        self.models: dict[str, Model] = {}
        self.totals: dict[str, float] = {}
        self.scores: dict[str, float] = {}
        self.skipped: dict[str, str] = {}
        #: The candidates that reproduce the data. Their noise is assumed, so their scores say nothing.
        self._exact: set[str] = set()

    def fit(self, model: Model, series: Mapping[Hashable, Series], options: FitOptions) -> Any:
        if self._pooled:
            return fit_shared(model, series, options, worker_count(None))
        return fit_series(model, next(iter(series.values())), options)

    def _samples(self, model: Model) -> dict[Hashable, Sample]:
        presample = self._options.presample
        if not self._pooled:
            return {name: Sample(model, each, presample) for name, each in self._series.items()}
        samples = usable_samples(model, self._series, presample)[0]
        # All candidates are scored on the same values, so a short series must not rule out the large ones.
        enough = max(sample.periods for sample in samples.values()) / 2
        return {name: sample for name, sample in samples.items() if sample.periods >= enough}

    def _score(self, model: Model) -> tuple[float, int, bool]:
        samples = self._samples(model)
        splits = {name: _split(sample, self._holdout) for name, sample in samples.items()}
        early = {}
        for name, sample in samples.items():
            values = sample.y.copy()
            values[splits[name] :] = np.nan
            early[name] = sample.with_values(values)
        options = replace(self._options, starts=self._options.starts or TRIAL_STARTS, verbose="quiet")
        try:
            found = self.fit(model, early, options)
        except InputError as error:
            raise InputError(f"without the held-out periods, {error}") from None
        parts = [
            _held_out(found.model, sample, splits[name], options.method) for name, sample in samples.items()
        ]
        exact = found.exact and all(each.reproduced(found.model, 1e-4).all() for each in samples.values())
        return sum(total for total, _ in parts), sum(count for _, count in parts), exact

    def enter(self, name: str, model: Model) -> None:
        try:
            total, count, exact = self._score(model)
        except (InputError, ArithmeticError) as error:
            self.skipped[name] = reason(error)
        else:
            self.models[name], self.totals[name], self.scores[name] = model, total, total / count
            if exact:
                self._exact.add(name)

    def leader(self) -> str:
        """The smallest candidate among those that reproduce the data, else within the margin of the best."""
        if not self.totals:
            raise InputError(f"no structure could be scored: {next(iter(self.skipped.values()))}")
        best = max(self.totals.values())
        close = {name: self.models[name] for name, total in self.totals.items() if total >= best - MARGIN}
        close = {name: model for name, model in self.models.items() if name in self._exact} or close
        return min(
            close, key=lambda name: (len(close[name].parameters), close[name].state_dim, -self.totals[name])
        )


def _width(array: Any, name: str) -> int:
    return 0 if array is None else (*numbers(as_table(array, 1).array(name), name).shape, 1, 1)[1]


def _label(trend: str, seasons: Sequence[float], errors: str = "") -> str:
    parts = [{"level": "level", "linear": "trend", "damped": "damped trend"}[trend]]
    return " + ".join([*parts, *(f"season {period:g}" for period in seasons), *([errors] if errors else [])])


def _enter_built_ins(contest: _Contest, example: Series, season: Any) -> None:
    """First trends and seasons, which are quick to fit; then two refinements with the winner's seasons."""
    continuous = example.times is not None
    shape: dict[str, Any] = {"dim": _width(example.y, "y"), "exog": _width(example.exog, "exog")}
    shape["control"] = _width(example.control, "control")
    periods = [] if season is None else sorted(set(numbers(season, "season").ravel().tolist()))
    if continuous and periods:
        raise InputError("continuous time has no seasons; leave out either season or times")
    choices = [[], *([period] for period in periods), *([periods] if len(periods) > 1 else [])]
    seasons_of = {}
    for seasons in choices:
        for trend in ("level", "linear"):
            seasons_of[label := _label(trend, seasons)] = seasons
            contest.enter(label, structural(seasons, trend=trend, continuous=continuous, **shape))
    if not continuous:
        seasons = seasons_of[contest.leader()]
        contest.enter(_label("damped", seasons), structural(seasons, trend="damped", **shape))
        contest.enter(
            _label("level", seasons, "AR(1)"), structural(seasons, trend="level", arma=(1, 0), **shape)
        )


def choose(data: Any, season: Any, candidates: Any, holdout: float, options: FitOptions) -> Choice:
    pooled = isinstance(data, Mapping)
    series = named_series(data if pooled else {"y": data})
    if not series:
        raise InputError("there is no series to choose a model for")
    contest = _Contest(series, pooled, holdout, options)
    if candidates is None:
        _enter_built_ins(contest, next(iter(series.values())), season)
    elif season is not None or not isinstance(candidates, Mapping) or not candidates:
        raise InputError("candidates must be a map from name to model, and takes the place of season")
    else:
        for name, model in candidates.items():
            contest.enter(name, require_model(model))
    model = contest.models[winner := contest.leader()]
    return Choice(winner, model, contest.fit(model, series, options), contest.scores, contest.skipped)


def choose_model(
    y: Any,
    season: float | Sequence[float] | None = None,
    *,
    exog: Any = None,
    times: Any = None,
    candidates: Mapping[str, Model] | None = None,
    holdout: float = 0.25,
    control: Any = None,
    **options: Any,
) -> Choice:
    """Fit each candidate without the end of the data, and pick the one that predicts the end best.

    The candidate with the fewest parameters within 2 of the best total log-likelihood wins.

    Args:
        y: (n, p) or a `Series`; or a map of many, which are to share one pooled model.
        season: The length, or lengths, that the built-in candidates try.
        candidates: A map from name to model, in place of the built-in ones.
        holdout: How many of the periods that have a value are held out: a count, or a share below 1.
        **options: As in `fit_many`.

    `exog`, `control` and `times` are as in `Series`, for a single series.

    Returns:
        The winner, fitted again to all the data, and every score.

    Raises:
        InputError: No candidate could be scored.
    """
    if isinstance(y, Mapping) and any(each is not None for each in (exog, times, control)):
        raise InputError("with many series, give each its own exog, control and times in a Series")
    data = y if isinstance(y, Mapping) else as_series(y, exog=exog, times=times, control=control)
    return choose(data, season, candidates, holdout, FitOptions.of(options))
