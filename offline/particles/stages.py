"""One period of the tempered particle filter: Herbst and Schorfheide (2019), section 2.

A particle's misfit is e' H⁻¹ e / 2, where e is its measurement error.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from offline.particles.model import PeriodModel, draw, is_discrete, log_density
from offline.smoothing.algebra import root
from streamfilter.errors import InputError, NumericalError
from streamfilter.kernels.layout import Array

#: The model's functions always see chunks of this many particles, so threads cannot change a digit.
CHUNK = 4096


def weigh(misfits: Array, step: float) -> tuple[Array, float]:
    """The weights exp(−step misfit) scaled to sum to 1, and the log of their mean before scaling."""
    least = float(misfits.min())
    weights = np.exp(step * (least - misfits))
    total = float(weights.sum())
    return weights / total, math.log(total / len(misfits)) - step * least


def next_exponent(misfits: Array, exponent: float, r_star: float) -> float:
    """The exponent, at most 1, whose weights have the inefficiency mean(w²) / mean(w)² = r_star.

    Herbst and Schorfheide (2019, section 3). Impossible particles weigh nothing at any exponent, and do
    not count. The root is sought in the log of the step, which an outlier makes as small as it likes.
    """
    excess = misfits[np.isfinite(misfits)]
    excess = excess - excess.min()

    def surplus(step: float) -> tuple[float, float]:
        """log(inefficiency / r_star), and its slope in the log of the step."""
        weights = np.exp(-step * excess)
        squares = weights * weights
        first, second = float(weights.sum()), float(squares.sum())
        slope = 2 * step * (float(weights @ excess) / first - float(squares @ excess) / second)
        return math.log(len(excess) * second / first**2 / r_star), slope

    if surplus(1.0 - exponent)[0] <= 0.0:
        return 1.0
    # Below this step no weight is under 1 / r_star of the largest, so the inefficiency is below r_star.
    low, high = math.log(math.log(r_star) / excess.max()), math.log(1.0 - exponent)
    guess = min(max(-math.log(excess.mean()), low), high)
    for _ in range(100):
        error, slope = surplus(math.exp(guess))
        if abs(error) < 1e-6:
            break
        low, high = (guess, high) if error < 0 else (low, guess)
        newton = guess - error / slope if slope > 0 else math.nan
        guess = newton if low < newton < high else (low + high) / 2
    return min(exponent + math.exp(guess), 1.0)


def _systematic(weights: Array, generator: np.random.Generator) -> Array:
    totals = np.cumsum(weights)
    reached = np.ceil(totals / totals[-1] * len(weights) - generator.random()).astype(np.intp)
    return np.repeat(np.arange(len(weights)), np.diff(reached, prepend=0))


def _multinomial(weights: Array, generator: np.random.Generator) -> Array:
    alive = np.flatnonzero(weights)
    return np.repeat(alive, generator.multinomial(len(weights), weights[alive]))


#: Each returns the index of every survivor.
RESAMPLERS: dict[str, Callable[[Array, np.random.Generator], Array]] = {
    "systematic": _systematic,
    "multinomial": _multinomial,
}


class Tempering(NamedTuple):
    r_star: float
    schedule: tuple[float, ...] | None
    max_stages: int
    resampling: str
    mh_steps: int
    target_acceptance: float | None
    map: Callable[..., Iterable[Any]]


class Cloud(NamedTuple):
    """Each particle's ancestor in the last period, the summary of that state, its shock and its misfit."""

    ancestors: Array
    summaries: Array
    shocks: Array
    misfits: Array


class PeriodResult(NamedTuple):
    states: Array
    loglik: float
    exponents: list[float]
    acceptance: float
    effective_size: float
    scale: float


class Stages:
    def __init__(
        self, period: PeriodModel, row: int, settings: Tempering, generator: np.random.Generator
    ) -> None:
        self._period, self._row, self._settings, self._generator = period, row, settings, generator
        self._observed = len(period.obs_cov) > 0
        try:
            factor = np.linalg.cholesky(period.obs_cov)
        except np.linalg.LinAlgError:
            raise InputError(
                f"obs_cov is singular in row {row}; a particle filter needs some noise on every value"
            ) from None
        self._whiten = np.linalg.inv(factor).T.copy()
        self._constant = -0.5 * len(factor) * math.log(2 * math.pi) - float(np.log(factor.diagonal()).sum())

    def _in_chunks(self, function: Callable[[Array, Array], Array], rows: Array, shocks: Array) -> Array:
        def quietly(rows: Array, shocks: Array) -> Array:
            with np.errstate(all="ignore"):
                return function(rows, shocks)

        if len(rows) <= CHUNK:
            return quietly(rows, shocks)
        edges = range(CHUNK, len(rows), CHUNK)
        return np.concatenate(
            list(self._settings.map(quietly, np.split(rows, edges), np.split(shocks, edges)))
        )

    def _misfits(self, summaries: Array, shocks: Array) -> Array:
        errors = self._period.errors(summaries, shocks) @ self._whiten
        misfits: Array = (errors * errors) @ np.full(len(self._whiten), 0.5)
        # A particle that has left the model's domain is impossible.
        misfits[np.isnan(misfits)] = np.inf
        return misfits

    def _next_exponent(self, cloud: Cloud, exponents: list[float]) -> float:
        settings, stage = self._settings, len(exponents) - 1
        if settings.schedule is not None:
            return settings.schedule[stage]
        if stage + 1 == settings.max_stages:
            return 1.0
        return next_exponent(cloud.misfits, exponents[-1], settings.r_star)

    def _mutate(self, cloud: Cloud, exponent: float, scale: float) -> float:
        """A random walk on the shocks, in place and shaped like their spread. Returns the share accepted."""
        shocks, count, generator = self._period.shocks, len(cloud.shocks), self._generator
        spread = scale * root(cloud_moments(cloud.shocks)[1]).T
        # A random walk never lands on a discrete value. Fresh draws do, and their probabilities cancel.
        afresh, accepted = is_discrete(shocks), 0.0
        target = (0.0 if afresh else log_density(shocks, cloud.shocks)) - exponent * cloud.misfits
        for _ in range(self._settings.mh_steps):
            if afresh:
                moved = draw(shocks, count, generator)
            else:
                moved = cloud.shocks + generator.standard_normal(cloud.shocks.shape) @ spread
            misfits = self._in_chunks(self._misfits, cloud.summaries, moved)
            proposed = (0.0 if afresh else log_density(shocks, moved)) - exponent * misfits
            better = np.flatnonzero(proposed - target > -generator.standard_exponential(count))
            for old, new in ((target, proposed), (cloud.shocks, moved), (cloud.misfits, misfits)):
                old[better] = new.take(better, axis=0)
            accepted += len(better) / count
        return accepted / self._settings.mh_steps

    def _resample(self, cloud: Cloud, weights: Array) -> Cloud:
        survivors = RESAMPLERS[self._settings.resampling](weights, self._generator)
        return Cloud(*(part.take(survivors, axis=0) for part in cloud))

    def _check_alive(self, alive: Array) -> None:
        if not alive.any():
            raise NumericalError(
                f"no particle has a finite state and measurement in row {self._row}; check the model"
            )

    def _coast(self, previous: Array, shocks: Array, scale: float) -> PeriodResult:
        """A period with nothing seen only moves the particles, and drops any that become impossible."""
        states = self._in_chunks(self._period.transition, previous, shocks)
        alive = np.asarray(np.isfinite(states).all(axis=1))
        self._check_alive(alive)
        if not alive.all():
            states = states[RESAMPLERS[self._settings.resampling](alive / alive.sum(), self._generator)]
        return PeriodResult(states, math.log(alive.mean()), [1.0], math.nan, float(alive.sum()), scale)

    def run(self, previous: Array, scale: float) -> PeriodResult:
        period, settings, count = self._period, self._settings, len(previous)
        shocks = draw(period.shocks, count, self._generator)
        if not self._observed:
            return self._coast(previous, shocks, scale)
        summaries = period.summary(previous)
        cloud = Cloud(np.arange(count), summaries, shocks, self._in_chunks(self._misfits, summaries, shocks))
        self._check_alive(np.isfinite(cloud.misfits))
        # The stages' factors (φ[n] / φ[n-1])^(p/2) cancel, which leaves the normal density's own constant.
        loglik, exponents, rates, effective = self._constant, [0.0], [], float(count)
        while exponents[-1] < 1.0:
            exponents.append(self._next_exponent(cloud, exponents))
            weights, log_mean = weigh(cloud.misfits, max(exponents[-1] - exponents[-2], math.ulp(0.0)))
            loglik, effective = loglik + log_mean, min(effective, 1.0 / float(weights @ weights))
            cloud = self._resample(cloud, weights)
            if settings.mh_steps and exponents != [0.0, 1.0]:
                rates.append(self._mutate(cloud, exponents[-1], scale))
                scale = _adapted(scale, rates[-1], settings.target_acceptance)
        states = self._in_chunks(period.transition, previous.take(cloud.ancestors, axis=0), cloud.shocks)
        acceptance = sum(rates) / len(rates) if rates else math.nan
        return PeriodResult(states, loglik, exponents[1:], acceptance, effective, scale)


def _adapted(scale: float, acceptance: float, target: float | None) -> float:
    """Up to 5% longer steps when too many are accepted, and shorter when too few."""
    if target is None:
        return scale
    return min(max(scale * (0.95 + 0.1 / (1.0 + math.exp(20.0 * (target - acceptance)))), 1e-6), 1e3)


def cloud_moments(rows: Array) -> tuple[Array, Array]:
    mean = np.full(len(rows), 1.0 / len(rows)) @ rows
    centered = rows - mean
    return mean, centered.T @ centered / len(rows)
