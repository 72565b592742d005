"""The forward pass that all smoothers share: a square-root filter, a block of periods at a time.

The filter runs as if the diffuse part δ of the start were known, with one more column of means for each
of its entries. Once the data pin δ down well it is folded into the covariance; folding it in as soon as
it is identified would lose every digit under a slow season. Only each block's start has to be kept.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from offline.smoothing import diffuse
from offline.smoothing.algebra import row_squares, run_means
from offline.smoothing.kernels import TINY, factor_periods
from offline.smoothing.problem import Periods, SmoothingProblem
from streamfilter.errors import InputError, NumericalError
from streamfilter.kernels.layout import Array

#: Sizes in floats: of the arrays of one block, and of the gains kept rather than computed again.
BLOCK_SIZE = 2_000_000
KEPT_SIZE = 20_000_000
#: δ is folded in when its variance is at most this many times that of an innovation.
HARMLESS = 100.0


class Perturbation(NamedTuple):
    """Standard normals, a column per draw, for every source of randomness in the model."""

    start: Array
    equations: Array
    shocks: Array
    noise: Array


class Gains(NamedTuple):
    """The part of the filter that does not depend on the values seen.

    `whiten` standardises the innovations; for a value of zero variance it leaves the plain residual.
    `gain` takes them into the state, and `closed` is the step from one filtered mean to the next.
    `rotation` and `leftover` write the last state's and the shocks' standard normals in those of
    the innovations and the new state, and in others that nothing later depends on.
    """

    periods: Periods
    deviations: Array
    whiten: Array
    gain: Array
    closed: Array
    roots: Array
    rotation: Array
    leftover: Array


def _inverse_lower(lower: Array, deviations: Array) -> Array:
    inverse, pivots = np.zeros_like(lower), np.where(deviations > 0, deviations, 1.0)
    for i in range(lower.shape[1]):
        inverse[:, i, i] = 1.0
        inverse[:, i] -= (lower[:, i, None, :i] @ inverse[:, :i])[:, 0]
        inverse[:, i] /= pivots[:, i, None]
    return inverse


def _gains(periods: Periods, first_root: Array, rotations: bool) -> Gains:
    (n, m, r), p = periods.R.shape, periods.y.shape[1]
    seen, carried = periods.seen[:, :, None], (m + r) * rotations
    Z, H_root, pushes = periods.Z * seen, periods.H_root * seen, periods.R @ periods.Q_root
    columns = np.zeros((n, m + r + p, p + m + carried))
    columns[:, m + r :, :p], columns[:, m : m + r, p : p + m] = H_root.mT, pushes.mT
    columns[:, :carried, p + m :] = np.eye(carried)
    sizes = np.concatenate([abs(H_root).sum(axis=2), abs(pushes).sum(axis=2)], axis=1)
    weights, roots = np.zeros((n, p + m, p + m + carried)), np.empty((n + 1, m, m))
    roots[0] = first_root
    factor_periods(periods.T, Z, columns, sizes, weights, roots)
    deviations = np.diagonal(weights[:, :p, :p], axis1=1, axis2=2).copy()
    whiten = _inverse_lower(weights[:, :p, :p].mT, deviations) * seen * seen.mT
    gain = weights[:, :p, p : p + m].mT.copy()
    closed = periods.T - gain @ (whiten @ Z @ periods.T)
    rotation, leftover = (array[:, :, p + m :].mT.copy() for array in (weights, columns))
    return Gains(periods, deviations, whiten, gain, closed, roots[1:], rotation, leftover)


@dataclass
class PeriodBlock:
    """Consecutive periods and the filter's state before them.

    `means` has a column per draw and then, until δ is folded in, one for each of its standard normals.
    `undetermined` spans the directions of the state that the data never pin down.
    """

    span: slice
    root: Array
    means: Array
    undetermined: Array
    gains: Gains | None


class Fold(NamedTuple):
    """Where δ joins the covariance: after `blocks` blocks, the state's root and `loadings` become one root.

    `rotation` writes their standard normals in the new root's, and then in the leftover ones.
    """

    blocks: int
    loadings: Array
    rotation: Array


class Forward:
    """Filters up to the fold when it is made, and further by `run_to`."""

    def __init__(
        self, problem: SmoothingProblem, rotations: bool, draws: int = 1, noise: Perturbation | None = None
    ):
        self.problem, self._rotations, self._noise = problem, rotations, noise
        self.columns = draws if noise else 1
        width = 2 * problem.m + problem.r + problem.p
        self._longest = min(max(BLOCK_SIZE // (width * (2 * width + draws)), 8), 8192)
        self._room = KEPT_SIZE
        #: The most by which the deviation of a value's innovations has fallen.
        self.fall, self._widest = 1.0, np.zeros((1, problem.p))
        self.blocks: list[PeriodBlock] = []
        start = problem.start
        means = start.mean[:, None] + (start.root @ noise.start if noise else 0.0)
        self._root, self._means, self._done = start.root, np.hstack([means, start.loadings]), 0
        self.fold = self._diffuse_phase() if start.loadings.size and problem.n else None

    def run_to(self, stop: int) -> Self:
        while self._done < stop:
            self._advance(stop)
        return self

    def end(self) -> tuple[int, Array, Array]:
        """How many periods are done, and the state's mean and root after them."""
        return self._done, self._means[:, 0], self._root

    def fall_to(self, deviation: float) -> float:
        """The most that `fall` can become, if no later deviation is below this one or above the widest."""
        return max(self.fall, float(self._widest.max()) / deviation)

    def gains(self, block: PeriodBlock) -> Gains:
        return block.gains or _gains(self.problem.periods(block.span), block.root, self._rotations)

    def filter(self, block: PeriodBlock, gains: Gains) -> tuple[Array, Array]:
        """The means before the block and after each period, and the standardised innovations."""
        periods, count = gains.periods, self.columns
        pushes = np.zeros((len(periods.T), *block.means.shape))
        targets = np.zeros((*periods.y.shape, block.means.shape[1]))
        pushes[:, :, :count] = periods.c[:, :, None]
        targets[:, :, :count] = np.where(periods.seen, periods.y - periods.d, 0.0)[:, :, None]
        if self._noise:
            pushes[:, :, :count] += periods.R @ periods.Q_root @ self._noise.shocks[block.span]
            targets[:, :, :count] += periods.H_root @ self._noise.noise[block.span]
        surprises = gains.whiten @ (targets - periods.Z @ pushes)
        means = run_means(block.means, gains.closed, pushes + gains.gain @ surprises)
        return means, surprises - gains.whiten @ periods.Z @ periods.T @ means[:-1]

    def _advance(self, stop: int) -> tuple[Gains, Array, Array]:
        span = slice(self._done, min(stop, self._done + self._longest))
        block = PeriodBlock(span, self._root, self._means, np.zeros((self.problem.m, 0)), None)
        gains = self.gains(block)
        means, innovations = self.filter(block, gains)
        if not (np.isfinite(means[-1]).all() and np.isfinite(gains.roots).all()):
            raise NumericalError(
                f"the filter overflowed by row {span.stop - 1}; "
                "check for an explosive transition, or rescale the data"
            )
        widest = np.maximum(np.maximum.accumulate(gains.deviations), self._widest)
        falls = widest / np.where(gains.deviations > 0, gains.deviations, np.inf)
        self.fall, self._widest = max(self.fall, falls.max()), widest[-1:]
        self._room -= sum(array.size for array in (*gains.periods, *gains[1:]))
        block.gains = gains if self._room >= 0 else None
        self.blocks.append(block)
        self._root, self._means, self._done = gains.roots[-1].copy(), means[-1].copy(), span.stop
        # The loadings on δ die away, and would end as subnormal numbers, which are slow.
        fading = self._means[:, self.columns :]
        fading[abs(fading) < TINY] = 0.0
        return gains, means, innovations

    def _diffuse_phase(self) -> Fold:
        """Filter until δ can be folded in, or to the end. Each try sees twice the data of the last."""
        problem, count = self.problem, self.columns
        evidence = _Evidence(problem, count, self._noise)
        for stop in _tries(problem):
            while self._done < stop:
                evidence.add(*self._advance(stop))
            posterior = diffuse.solve(evidence.equations())
            loadings = self._means[:, count:]
            if not posterior.undetermined.size and evidence.is_harmless(loadings, posterior.root):
                break

        def resolved(means: Array) -> Array:
            own, loadings = means[:, :count], means[:, count:]
            return np.hstack([own + loadings @ posterior.mean, loadings @ posterior.root])

        undetermined = problem.start.loadings @ posterior.undetermined
        for block in self.blocks:
            block.means, block.undetermined = resolved(block.means), undetermined
            if undetermined.size:
                undetermined = run_means(undetermined, problem.periods(block.span).T, np.zeros(()))[-1]
        self._means, loadings = np.hsplit(resolved(self._means), [count])
        rotation, triangle = np.linalg.qr(np.hstack([self._root, loadings]).T, mode="complete")
        self._root = triangle[: problem.m].T
        return Fold(len(self.blocks), loadings, rotation)


def _tries(problem: SmoothingProblem) -> Iterator[int]:
    """Where to try folding δ in, counting only periods with data."""
    ends = np.flatnonzero(~np.isnan(problem.y).all(axis=1)) + 1
    count = max(2 * problem.start.loadings.shape[1] // problem.p, 2)
    while count < len(ends):
        yield int(ends[count - 1])
        count *= 2
    yield problem.n


class _Evidence:
    """What the start and the innovations so far say about δ."""

    def __init__(self, problem: SmoothingProblem, columns: int, noise: Perturbation | None) -> None:
        start, self._columns, self._design = problem.start, columns, problem.largest_design()
        exact = start.deviations == 0
        units = np.where(exact, 1.0, start.deviations)[:, None]
        design = start.equations / units
        target = start.estimates[:, None] / units + (noise.equations * ~exact[:, None] if noise else 0.0)
        self._prior = diffuse.Equations(design, target, exact, abs(design), np.ones(len(design)))
        self._parts: list[tuple[Array, ...]] = []
        self._latest, self._none = np.zeros(problem.p), problem.no_deviation()

    def add(self, gains: Gains, means: Array, innovations: Array) -> None:
        periods, seen = gains.periods, gains.periods.seen
        terms = abs(gains.whiten) @ abs(periods.Z) @ abs(periods.T) @ abs(means[:-1, :, self._columns :])
        values, deviations = np.nonzero(seen)[1], gains.deviations[seen]
        self._parts.append((innovations[seen], terms[seen], deviations, values))
        for value in np.unique(values):
            self._latest[value] = deviations[values == value][-1]

    def equations(self) -> diffuse.Equations:
        innovations, terms, deviations, values = map(np.concatenate, zip(*self._parts, strict=True))
        units = np.zeros(len(self._design))
        np.maximum.at(units, values, deviations)
        units = np.where(units > self._none, units, np.maximum(self._design.max(axis=1), TINY))
        exact = deviations == 0
        target, design = np.hsplit(innovations, [self._columns])
        own = (-design, target, exact, terms, np.where(exact, 1.0, deviations) / units[values])
        return diffuse.Equations(*map(np.concatenate, zip(self._prior, own, strict=True)))

    def is_harmless(self, loadings: Array, root: Array) -> bool:
        """Whether folding δ in would cost fewer digits than carrying loadings that may grow."""
        added = self._design**2 @ row_squares(loadings @ root)
        limit = HARMLESS * max(abs(loadings).max(), 1.0) * self._latest**2
        return bool(((added <= limit) | (self._latest <= self._none)).all())


def check_possible(block: PeriodBlock, gains: Gains, means: Array, innovations: Array, none: Array) -> None:
    """Refuse data that contradict a value whose deviation is `none`: nothing can be conditioned on them."""
    periods = gains.periods
    exact = periods.seen & (gains.deviations <= none)
    if not exact.any():
        return
    sizes = np.where(periods.seen, abs(periods.y) + abs(periods.d), 0.0)
    sizes += (abs(periods.Z) @ abs(means[1:, :, :1]))[:, :, 0]
    limit = 1e-6 * (abs(gains.whiten) @ sizes.max(axis=0))
    wrong = (exact & (abs(innovations[:, :, 0]) > limit)).any(axis=1)
    if wrong.any():
        raise InputError(
            f"y is impossible in row {block.span.start + wrong.argmax()}, where the model leaves it no "
            "variance; give the model some observation noise"
        )
