"""How well a fitted model predicts the end of a series: one period ahead, or up to a horizon."""

import math
from typing import Any, NamedTuple

import numpy as np

from offline.estimation.series import Sample, as_series
from streamfilter.errors import InputError
from streamfilter.kalman.filtering import Method, filter, update
from streamfilter.kernels.layout import Array
from streamfilter.model.model import Model

#: A larger model must win by more held-out log-likelihood than this, or the win is likely to be chance.
MARGIN = 2.0
#: Forecasts from neighbouring periods make much the same errors, so more of them would tell little.
MOST_ORIGINS = 16
#: Of a longer horizon so many steps are scored, ever further apart, so that the near ones still count.
MOST_STEPS = 48
#: Beyond so many standard deviations an error costs in proportion, so that no one spike decides.
FAR = 4.0


def first_held_out(sample: Sample, holdout: float) -> int:
    """A count or a share is of the periods that have a value."""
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


def one_step_loglik(model: Model, sample: Sample, split: int, method: Method) -> tuple[float, int]:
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
    total, count = one_step_loglik(model, sample, first_held_out(sample, holdout), "standard")
    return total / count


class Forecasts(NamedTuple):
    """Forecasts of values that were seen, one entry each. `rows` and `columns` say where in y they are."""

    rows: Array
    columns: Array
    mean: Array
    std: Array

    def logliks(self, y: Array) -> Array:
        """The normal log-density of each value of y (n, p), with Huber's tails."""
        errors = abs(y[self.rows, self.columns] - self.mean) / self.std
        costs = np.where(errors < FAR, errors**2 / 2, FAR * (errors - FAR / 2))
        return np.asarray(-costs - np.log(self.std * math.sqrt(2 * math.pi)))


def forecasts_of_end(model: Model, sample: Sample, split: int, horizon: int, origins: int) -> Forecasts:
    """From some periods at or after `split`, each made from what had been seen before it."""
    y, exog, view = sample.y, sample.exog, sample.view(model)
    observed = split + np.flatnonzero(sample.seen[split:].any(axis=1))
    starts = observed[np.unique(np.linspace(0, len(observed) - 1, origins).round().astype(int))]
    steps = np.arange(horizon)
    if horizon > MOST_STEPS:
        steps = np.unique(np.geomspace(1, horizon, MOST_STEPS).round().astype(int)) - 1
    state, done, parts = sample.state, 0, []
    for start in starts.tolist():
        state, done = update(view, y[done:start], state, exog[done:start]).state, start
        ahead = slice(start, start + horizon)
        run = filter(view, y[ahead] * np.nan, state, exog[ahead], keep=("innovations", "innovation_cov"))
        scored = steps[steps < len(run.expected)]
        places, columns = np.nonzero(sample.seen[start + scored])
        rows = scored[places]
        # What nothing has determined yet, such as a regressor's first effect, counts as not known at all.
        variances = np.where(run.unbounded[rows, columns], np.inf, run.innovation_cov[rows, columns, columns])
        parts.append((start + rows, columns, run.expected[rows, columns], np.sqrt(variances)))
    return Forecasts(*map(np.concatenate, zip(*parts, strict=True)))
