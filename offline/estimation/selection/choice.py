"""Choosing a structure by how well it predicts the end of the data."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from offline.estimation.fitting import usable_samples
from offline.estimation.options import FitOptions
from offline.estimation.selection.automatic import Automatic, fit_to
from offline.estimation.selection.scoring import MARGIN, first_held_out, one_step_loglik
from offline.estimation.series import Sample, Series, as_series, named_series, reason
from streamfilter.errors import InputError
from streamfilter.kalman.inputs import require_model
from streamfilter.model.arrays import numbers, whole_number
from streamfilter.model.model import Model
from streamfilter.terminal import text_table

TRIAL_STARTS = 3


@dataclass(frozen=True, eq=False)
class Choice:
    """The winner among the candidates of `choose_model`.

    Attributes:
        name: Such as "drift + season 7".
        model: Its model, with unknowns. What the choice has settled, such as a damping, is set.
        fit: Its `Fit` to all the data; for many series, a `PooledFit`.
        scores: Each candidate's mean log-likelihood per held-out value.
        skipped: Each candidate without a score, with the reason.
        why: The reason for the choice, in a few words.
        transform: "log" or "log1p" if the model and its fit are of logarithms, which takes `log=True`.
    """

    name: str
    model: Model
    fit: Any
    scores: dict[str, float]
    skipped: dict[str, str]
    why: str = ""
    transform: str | None = None

    def summary(self) -> str:
        """The candidates from best to worst, as text."""
        rows = [["structure", "held-out log-likelihood per value", ""]]
        for name, score in sorted(self.scores.items(), key=lambda item: -item[1]):
            rows.append([name, f"{score:.4f}", "chosen" * (name == self.name)])
        skipped = [f"{name} was skipped: {why}" for name, why in self.skipped.items()]
        return "\n".join([text_table(rows), *skipped, f"Chose {self.name}: {self.why}."])


class _Contest:
    """Fits the user's candidates to the early part of each series and scores them on the rest."""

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
        splits = {name: first_held_out(sample, self._holdout) for name, sample in samples.items()}
        early = {}
        for name, sample in samples.items():
            values = sample.y.copy()
            values[splits[name] :] = np.nan
            early[name] = sample.with_values(values)
        options = replace(self._options, starts=self._options.starts or TRIAL_STARTS, verbose="quiet")
        try:
            found = fit_to(model, early, self._pooled, options)
        except InputError as error:
            raise InputError(f"without the held-out periods, {error}") from None
        parts = [
            one_step_loglik(found.model, sample, splits[name], options.method)
            for name, sample in samples.items()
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


def choose(
    data: Any, season: Any, holdout: float, options: FitOptions, horizon: int | None = None, log: bool = False
) -> Choice:
    """Among the built-in structures."""
    periods = [] if season is None else sorted(set(numbers(season, "season").ravel().tolist()))
    automatic = Automatic(_named(data), isinstance(data, Mapping), holdout, options)
    automatic.run(periods, None if horizon is None else whole_number(horizon, "horizon", 1), log)
    winner, (model, found) = automatic.winner, automatic.fit()
    return Choice(
        winner.name, model, found, automatic.scores, automatic.skipped, automatic.why, winner.transform
    )


def _named(data: Any) -> dict[Hashable, Series]:
    if not (series := named_series(data if isinstance(data, Mapping) else {"y": data})):
        raise InputError("there is no series to choose a model for")
    return series


def _choose_among(candidates: Mapping[str, Model], data: Any, holdout: float, options: FitOptions) -> Choice:
    series, pooled = _named(data), isinstance(data, Mapping)
    contest = _Contest(series, pooled, holdout, options)
    for name, model in candidates.items():
        contest.enter(name, require_model(model))
    model = contest.models[winner := contest.leader()]
    why = "it is the smallest of those that predicted the held-out periods best"
    return Choice(winner, model, fit_to(model, series, pooled, options), contest.scores, contest.skipped, why)


def choose_model(
    y: Any,
    season: float | Sequence[float] | None = None,
    *,
    exog: Any = None,
    times: Any = None,
    candidates: Mapping[str, Model] | None = None,
    holdout: float = 0.25,
    control: Any = None,
    horizon: int | None = None,
    log: bool = False,
    **options: Any,
) -> Choice:
    """Pick the structure that forecasts the end of the data best, and fit it.

    The built-in candidates are judged by their forecasts up to `horizon`. Your own are fitted without the
    end, and the one with the fewest parameters within 2 of the best one-step log-likelihood wins.

    Args:
        y: (n, p) or a `Series`; or a map of many, which are to share one pooled model.
        season: The length, or lengths, that the built-in candidates try.
        candidates: A map from name to model, in place of the built-in ones.
        holdout: How many of the periods that have a value are held out: a count, or a share below 1.
        horizon: How many periods ahead you forecast. By default two cycles of the shortest season, or one
            if it is long; without a season, 8.
        log: Whether built-in candidates may model the logarithm of y. See the result's `transform`.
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
    if candidates is None:
        return choose(data, season, holdout, FitOptions.of(options), horizon, log)
    if season is not None or horizon or log or not isinstance(candidates, Mapping) or not candidates:
        raise InputError(
            "candidates must be a map from name to model, and takes the place of season, horizon and log"
        )
    return _choose_among(candidates, data, holdout, FitOptions.of(options))
