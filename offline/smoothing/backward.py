"""The two backward recursions.

Each carries a vector u from the last period to the first, and reads the state off it:

    (u[t-1], η[t]) = step u[t] + drive e[t] + noise N(0, I)        x[t] = a[t] + loadings u[t]

where a is the filtered mean and e the standardised innovations. Before the fold, u also holds the
standard normals of δ, which move both a and e.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from offline.smoothing.algebra import row_squares, run_covariances, run_means, square
from offline.smoothing.forward import Fold, Forward, Gains, PeriodBlock, check_possible
from streamfilter.kernels.layout import Array

#: Koopman's variances are differences. Their relative error is about ε times the square of this ratio.
MOST_CANCELLATION = 1e5


class LostDigitsError(Exception):
    """Koopman's recursion has cancelled too much; Hamilton's must take over."""


def check_difference(variances: Array, terms: Array) -> None:
    """Raise `LostDigitsError` unless these variances are a fair share of the terms that they came from."""
    if (terms > MOST_CANCELLATION * variances).any():
        raise LostDigitsError


class BackwardSteps(NamedTuple):
    step: Array
    drive: Array
    noise: Array
    loadings: Array


class Koopman:
    """Koopman (1993): u is the weighted sum r of later innovations, and its "covariance" is −N.

    r[t-1] = T' (Z' F⁻¹ v + (I − K Z)' r[t]), the shock is Q R' times that bracket, x = a + P r and
    V = P − P N P. It never inverts a state covariance.
    """

    #: Whether it needs the forward pass's rotations.
    rotations = False
    #: Whether its variances are differences, which must be checked.
    subtracts = True
    #: The variance of each entry of u after the last period.
    last_variance = 0.0

    def steps(self, gains: Gains) -> BackwardSteps:
        periods = gains.periods
        design = (gains.whiten * (gains.deviations > 0)[:, :, None]) @ periods.Z
        moves = np.concatenate([periods.T, periods.R @ square(periods.Q_root)], axis=2)
        seen = design @ moves
        return BackwardSteps((moves - gains.gain @ seen).mT, seen.mT, seen.mT[:, :, :0], square(gains.roots))

    def spread(self, gains: Gains, steps: BackwardSteps) -> Array:
        """What each period adds to the covariance of (u, η)."""
        spread, m = -square(steps.drive), gains.roots.shape[1]
        spread[:, m:, m:] += square(gains.periods.Q_root)
        return spread

    def unfold(self, fold: Fold) -> tuple[Array, Array]:
        """u before the fold is the first matrix times u after it, plus the second times N(0, I)."""
        m, count = fold.loadings.shape
        return np.vstack([np.eye(m), fold.loadings.T]), np.eye(m + count)[:, m:]

    def base(self, gains: Gains) -> Array:
        """A root of the part of the state's covariance that does not go through u."""
        return gains.roots


class Hamilton:
    """Hamilton (1994, 13.6): regress each state on the next, x[t] = a[t] + J (x[t+1] − a[t+1|t]) + noise.

    J = P[t] T' P[t+1|t]⁻¹ need not exist, and amplifies rounding error where it barely does. So u is the
    state in the standard normals of its filtered root, where J is a block of the filter's own rotation.
    """

    rotations = True
    subtracts = False
    last_variance = 1.0

    def steps(self, gains: Gains) -> BackwardSteps:
        m, p = gains.gain.shape[1:]
        both = np.concatenate([gains.rotation, gains.leftover], axis=2)
        both[:, m:] = gains.periods.Q_root @ both[:, m:]
        return BackwardSteps(both[:, :, p : p + m], both[:, :, :p], both[:, :, p + m :], gains.roots)

    def spread(self, gains: Gains, steps: BackwardSteps) -> Array:
        return square(steps.noise)

    def unfold(self, fold: Fold) -> tuple[Array, Array]:
        m = len(fold.loadings)
        return fold.rotation[:, :m], fold.rotation[:, m:]

    def base(self, gains: Gains) -> Array:
        return gains.roots[:, :, :0]


class FactoredCovariance(NamedTuple):
    """The state's covariance is base base' + loadings middle loadings'."""

    base: Array
    loadings: Array
    middle: Array
    shock_cov: Array
    subtracts: bool


class SmoothedBlock(NamedTuple):
    """One block's results. `states` and `shocks` have a column per draw."""

    block: PeriodBlock
    gains: Gains
    states: Array
    shocks: Array
    spread: FactoredCovariance | None


class Backward:
    """Yields the blocks from last to first: draws given a generator, else means and perhaps covariances."""

    def __init__(
        self,
        forward: Forward,
        recursion: Koopman | Hamilton,
        covariances: bool = False,
        generator: np.random.Generator | None = None,
        draws: int = 1,
    ) -> None:
        self._forward, self._recursion, self._generator = forward, recursion, generator
        m = forward.problem.m
        self._u = generator.standard_normal((m, draws)) if generator else np.zeros((m, forward.columns))
        self._cov = recursion.last_variance * np.eye(m) if covariances else None

    def resume(self, r: Array, N: Array) -> Self:
        """Begin with what Koopman's recursion has made of the periods after the forward pass's last."""
        self._u, self._cov = r[:, None], -N
        return self

    def __iter__(self) -> Iterator[SmoothedBlock]:
        fold = self._forward.fold
        for count in range(len(self._forward.blocks), 0, -1):
            if fold and fold.blocks == count:
                step, noise = self._recursion.unfold(fold)
                self._u = step @ self._u + self._drawn(noise)
                if self._cov is not None:
                    self._unfold_cov(step, noise)
            yield self._piece(self._forward.blocks[count - 1])

    def _unfold_cov(self, step: Array, noise: Array) -> None:
        assert self._cov is not None
        m, sizes = len(self._cov), np.sqrt(abs(self._cov.diagonal()))
        self._cov = step @ self._cov @ step.T + square(noise)
        if self._recursion.subtracts and np.isfinite(self._cov).all():
            check_difference(np.linalg.eigvalsh(self._cov[m:, m:])[:1], 1.0 + (abs(step[m:]) @ sizes) ** 2)

    def _drawn(self, noise: Array) -> Array:
        if self._generator is None:
            return np.zeros(())
        shape = (*noise.shape[:-2], noise.shape[-1], self._u.shape[1])
        drawn: Array = noise @ self._generator.standard_normal(shape)
        return drawn

    def _piece(self, block: PeriodBlock) -> SmoothedBlock:
        forward, m, size = self._forward, self._forward.problem.m, len(self._u)
        gains, columns = forward.gains(block), forward.columns
        means, innovations = forward.filter(block, gains)
        check_possible(block, gains, means, innovations, forward.problem.no_deviation())
        steps = self._recursion.steps(gains)
        driven = steps.drive @ innovations
        whole = np.concatenate([steps.step, driven[:, :, columns:]], axis=2)
        loadings = np.concatenate([steps.loadings, means[1:, :, columns:]], axis=2)
        inputs = driven[:, :, :columns] + self._drawn(steps.noise)

        step = np.tile(np.eye(size), (len(whole), 1, 1))
        step[:, :m] = whole[::-1, :m]
        pushes = np.zeros((len(whole), *self._u.shape))
        pushes[:, :m] = inputs[::-1, :m]
        u = run_means(self._u, step, pushes)[::-1]
        self._u = u[0]
        states = means[1:, :, :columns] + loadings @ u[1:]
        shocks = whole[:, m:] @ u[1:] + inputs[:, m:]
        if self._cov is None:
            return SmoothedBlock(block, gains, states, shocks, None)

        added, widening = self._recursion.spread(gains, steps), np.zeros_like(step)
        widening[:, :m, :m] = added[::-1, :m, :m]
        covs = run_covariances(self._cov, step, widening)[::-1]
        self._cov = covs[0]
        shock_cov = whole[:, m:] @ covs[1:] @ whole[:, m:].mT + added[:, m:, m:]
        if subtracts := self._recursion.subtracts:
            check_difference(np.einsum("tii->ti", shock_cov), row_squares(gains.periods.Q_root))
        spread = FactoredCovariance(self._recursion.base(gains), loadings, covs[1:], shock_cov, subtracts)
        return SmoothedBlock(block, gains, states, shocks, spread)
