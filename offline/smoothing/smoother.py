"""`smooth` and `sample_states`: the states and shocks given all the data, as moments or as whole paths."""

import math
from contextlib import suppress
from typing import Any, Self

import numpy as np

from offline.smoothing.algebra import row_squares, run_means, square
from offline.smoothing.backward import (
    Backward,
    FactoredCovariance,
    Hamilton,
    Koopman,
    LostDigitsError,
    SmoothedBlock,
    check_difference,
)
from offline.smoothing.forward import Forward, Perturbation
from offline.smoothing.ordinary import SHORTEST, OrdinaryPeriods, is_ordinary
from offline.smoothing.problem import Periods, SmoothingProblem
from offline.smoothing.results import Band, Draws, Smoothed
from streamfilter.errors import InputError
from streamfilter.kernels.layout import Array
from streamfilter.model.arrays import random_generator, require_choice, whole_number
from streamfilter.model.model import Model
from streamfilter.model.state import State

SMOOTHERS = ("koopman", "hamilton")
#: A quantity that moves with an undetermined direction by less than this share of its terms is determined.
UNMOVED = 1e-7
#: Koopman's means lose digits too, once the innovations' deviation has fallen by more than this factor.
STEEPEST_FALL = 1e3
SAMPLERS = ("durbin_koopman", "carter_kohn")


class _Undetermined:
    """The directions of one block's states that the data never pin down."""

    def __init__(self, piece: SmoothedBlock) -> None:
        T = piece.gains.periods.T
        free = run_means(piece.block.undetermined, T, np.zeros(()))
        self._free, self._reach = free[1:], (abs(T) @ abs(free[:-1])).max(axis=0)

    def moves(self, weights: Array) -> Array:
        """(periods, rows of `weights`): whether that function of the state is undetermined."""
        return np.asarray((abs(weights @ self._free) > UNMOVED * (abs(weights) @ self._reach)).any(axis=2))


class _Reader:
    """Linear functions of one block's states. Projecting before squaring keeps a sum such as the signal
    accurate when its parts are hardly determined."""

    def __init__(self, piece: SmoothedBlock, spread: FactoredCovariance) -> None:
        self._states, self._spread, self._undetermined = piece.states, spread, _Undetermined(piece)
        self._sizes = np.sqrt(abs(np.einsum("tii->ti", spread.middle)))

    def band(self, weights: Array, offset: Array | float = 0.0, noise: Array | float = 0.0) -> Band:
        base, loadings, middle, *_ = self._spread
        seen = weights @ loadings
        variances = row_squares(weights @ base) + np.einsum("tij,tij->ti", seen @ middle, seen)
        if self._spread.subtracts:
            check_difference(variances + noise, np.einsum("tij,tj->ti", abs(seen), self._sizes) ** 2)
        mean = offset + (weights @ self._states)[:, :, 0]
        std = np.sqrt(np.maximum(variances, 0.0) + noise)
        std[self._undetermined.moves(weights)] = np.inf
        std[np.isnan(mean)] = np.nan
        return Band(mean, std)

    def cov(self, std: Array) -> Array:
        base, loadings, middle, *_ = self._spread
        cov = square(base) + loadings @ middle @ loadings.mT
        symmetric: Array = (cov + cov.mT) / 2
        np.einsum("tii->ti", symmetric)[:] = std**2
        return symmetric


def _filled(reader: _Reader, periods: Periods) -> Band:
    """A missing value is its signal, plus what the observed values' noise says about its own."""
    seen, root = periods.seen, periods.H_root
    carried = np.zeros_like(root)
    partial = seen.any(axis=1) & ~seen.all(axis=1)
    if partial.any():
        lengths = np.sqrt(row_squares(root[partial]))
        inverse = np.divide(seen[partial], lengths, out=np.zeros_like(lengths), where=lengths > 0)
        whitening = np.linalg.pinv(root[partial] * inverse[:, :, None], rcond=1e-10) * inverse[:, None, :]
        carried[partial] = root[partial] @ whitening
    centered = np.where(seen, periods.y - periods.d, 0.0)
    offset = periods.d + (carried @ centered[:, :, None])[:, :, 0]
    mean, std = reader.band(periods.Z - carried @ periods.Z, offset, row_squares(root - carried @ root))
    given = ~np.isnan(periods.y)
    return Band(np.where(given, periods.y, mean), np.where(given, 0.0, std))


class _Collector:
    """The result's arrays, filled a span of periods at a time."""

    def __init__(self, problem: SmoothingProblem, keep_cov: bool) -> None:
        n, m, p, r, model = problem.n, problem.m, problem.p, problem.shocks, problem.model
        names = ["signal", "filled", *model.components, *["regression"] * bool(model.exog_dim)]
        self._problem, self._bands = problem, {name: np.empty((2, n, p)) for name in names}
        self._mean, self._std, self._shocks = np.empty((n, m)), np.empty((n, m)), np.empty((n, r))
        self._covs = (np.empty((n, m, m)), np.empty((n, r, r))) if keep_cov else None

    def add_blocks(self, pieces: Backward) -> Self:
        problem, bands, r = self._problem, self._bands, self._problem.shocks
        for piece in pieces:
            assert piece.spread is not None
            span, periods, reader = piece.block.span, piece.gains.periods, _Reader(piece, piece.spread)
            for name, weights in problem.model.family.components_under(periods.Z).items():
                bands[name][:, span] = reader.band(weights)
            bands["signal"][:, span] = reader.band(periods.Z, periods.d)
            bands["filled"][:, span] = _filled(reader, periods)
            if problem.model.exog_dim:
                offset, weights = problem.regression(span, periods)
                bands["regression"][:, span] = reader.band(weights, offset)
            self._mean[span], self._std[span] = reader.band(np.eye(problem.m))
            self._shocks[span] = piece.shocks[:, :r, 0]
            if self._covs:
                self._covs[0][span] = reader.cov(self._std[span])
                shock_cov = piece.spread.shock_cov[:, :r, :r]
                self._covs[1][span] = (shock_cov + shock_cov.mT) / 2
        return self

    def add_ordinary(self, stretches: OrdinaryPeriods) -> Self:
        periods, bands = stretches.periods, self._bands
        components = self._problem.model.family.components_under(periods.Z)
        for span, stretch in stretches:
            for name, weights in components.items():
                mean, variance = stretch.project(weights.ravel())
                bands[name][:, span, 0] = mean, np.sqrt(variance)
            mean, variance = stretch.project(periods.Z.ravel())
            mean += periods.d.item()
            bands["signal"][:, span, 0] = mean, np.sqrt(variance)
            y, std = self._problem.y[span, 0], np.sqrt(variance + periods.H_root.item() ** 2)
            bands["filled"][:, span, 0] = np.where(np.isnan(y), mean, y), np.where(np.isnan(y), std, 0.0)
            self._mean[span], self._shocks[span] = stretch.means, stretch.shocks
            self._std[span] = np.sqrt(np.einsum("tii->ti", stretch.covs))
            if self._covs:
                self._covs[0][span], self._covs[1][span] = stretch.covs, stretch.shock_covs
        return self

    def result(self) -> Smoothed:
        problem, given, covs = self._problem, self._problem.given, self._covs
        kept = {name: Band(*given(band, 1)) for name, band in self._bands.items()}
        return Smoothed(
            mean=given(self._mean),
            std=given(self._std),
            shocks=given(self._shocks),
            signal=kept.pop("signal"),
            filled=kept.pop("filled"),
            components=kept,
            state_names=problem.model.state_names,
            first_period=problem.first_period,
            labels=problem.labels,
            _covs=covs and (given(covs[0]), given(covs[1])),
        )


def _suits_koopman(forward: Forward) -> bool:
    return forward.problem.blur is None and forward.fall <= STEEPEST_FALL


def _by_koopman(problem: SmoothingProblem, collector: _Collector) -> Smoothed:
    """Raises `LostDigitsError` where Hamilton's recursion must take over."""
    forward = Forward(problem, rotations=False)
    if is_ordinary(problem) and problem.n >= SHORTEST:
        first, mean, root = forward.run_to(min(2 * problem.m, problem.n)).end()
        noise = math.sqrt(problem.model.system.part("H").item())
        if problem.n - first >= SHORTEST and forward.fall_to(noise) <= STEEPEST_FALL:
            with suppress(LostDigitsError):
                collector.add_ordinary(rest := OrdinaryPeriods(problem, first, mean, root))
                start = Backward(forward, Koopman(), covariances=True).resume(rest.r, rest.N)
                return collector.add_blocks(start).result()
    if not _suits_koopman(forward.run_to(problem.n)):
        raise LostDigitsError
    return collector.add_blocks(Backward(forward, Koopman(), covariances=True)).result()


def smooth(
    model: Model,
    y: Any,
    state: State | None = None,
    exog: Any = None,
    method: str = "koopman",
    presample: int = 0,
    *,
    keep_cov: bool = True,
    control: Any = None,
) -> Smoothed:
    """Estimate every period's state, shock, components and missing values from all the data.

    Args:
        method: "koopman", or "hamilton", which is slower but never subtracts one covariance from another.
            It takes over wherever "koopman" would lose digits.
        keep_cov: Whether to keep covariance matrices beside the standard deviations. They take n·m² numbers.

    `model`, `y`, `state`, `exog`, `control` and `presample` are as in `streamfilter.filter`.

    Returns:
        The means and their uncertainty.

    Raises:
        InputError: As in `filter`, or the data contradict a variance of zero.
        NumericalError: The smoother overflowed.

    Example:
        >>> model = sf.local_level().with_params({"obs_var": 1.0, "level_var": 1.0})
        >>> offline.smooth(model, [1.0, np.nan, 3.0]).filled.mean[:, 0]
        array([1., 2., 3.])
    """
    require_choice(method, "method", SMOOTHERS)
    problem = SmoothingProblem(model, y, state, exog, presample, control)
    collector = _Collector(problem, keep_cov)
    with np.errstate(over="ignore", invalid="ignore"):
        if method == "koopman":
            with suppress(LostDigitsError):
                return _by_koopman(problem, collector)
        forward = Forward(problem, rotations=True).run_to(problem.n)
        return collector.add_blocks(Backward(forward, Hamilton(), covariances=True)).result()


def _perturbation(problem: SmoothingProblem, draws: int, generator: np.random.Generator) -> Perturbation:
    """Durbin and Koopman (2002) add a simulated path to the smoothed mean of y less its simulated data.

    Adding the simulated shocks to the intercepts instead gives the same draw, and never forms the
    path, which may be explosive.
    """
    n, equations = problem.n, len(problem.start.equations)
    shapes = ((problem.m,), (equations,), (n, problem.r), (n, problem.p))
    return Perturbation(*(generator.standard_normal((*shape, draws)) for shape in shapes))


def _check_proper(forward: Forward) -> None:
    """With fewer values than diffuse states, the history is just too short."""
    problem = forward.problem
    if np.isfinite(problem.y).sum() + len(problem.start.equations) >= problem.start.loadings.shape[1]:
        return
    if forward.blocks and (free := forward.blocks[0].undetermined.any(axis=1)).any():
        names = ", ".join(np.array(problem.model.state_names)[free])
        raise InputError(
            f"the data do not determine {names}, so there is no distribution to draw from; "
            "give more data, or a start with a finite covariance"
        )


def sample_states(
    model: Model,
    y: Any,
    draws: int = 1,
    state: State | None = None,
    method: str = "durbin_koopman",
    seed: Any = None,
    *,
    exog: Any = None,
    presample: int = 0,
    draw: bool = True,
    control: Any = None,
) -> Draws:
    """Draw whole paths of the states and shocks, given the data.

    Args:
        draws: How many independent paths.
        method: "durbin_koopman" (2002) corrects a simulated path. "carter_kohn" (1994) draws the last
            state, then each earlier one given the next.
        seed: A whole number or a NumPy `Generator`; by default the paths differ each time.
        draw: If false, each path is the smoothed mean.

    `model`, `y`, `state`, `exog`, `control` and `presample` are as in `streamfilter.filter`.

    Returns:
        The paths, with NaN for what the data never determine.

    Raises:
        InputError: As in `smooth`, or there are fewer values than diffuse states.
    """
    require_choice(method, "method", SAMPLERS)
    draws, generator = whole_number(draws, "draws", 1), random_generator(seed)
    problem = SmoothingProblem(model, y, state, exog, presample, control)
    states, shocks = np.empty((draws, problem.n, problem.m)), np.empty((draws, problem.n, problem.shocks))
    signal = np.empty((draws, problem.n, problem.p))
    backwards = method == "carter_kohn"
    noise = _perturbation(problem, draws, generator) if draw and not backwards else None
    with np.errstate(over="ignore", invalid="ignore"):
        forward = Forward(problem, backwards, draws, noise).run_to(problem.n)
        if draw:
            _check_proper(forward)
        recursion = Hamilton() if backwards or not _suits_koopman(forward) else Koopman()
        if recursion.rotations and not backwards:
            forward = Forward(problem, True, draws, noise).run_to(problem.n)
        for piece in Backward(forward, recursion, False, generator if draw and backwards else None, draws):
            span, periods = piece.block.span, piece.gains.periods
            simulated = periods.Q_root @ noise.shocks[span] if noise else 0.0
            states[:, span] = piece.states.transpose(2, 0, 1)
            shocks[:, span] = (piece.shocks + simulated)[:, : problem.shocks].transpose(2, 0, 1)
            signal[:, span] = periods.d + (periods.Z @ piece.states).transpose(2, 0, 1)
            if draw and piece.block.undetermined.size:
                undetermined = _Undetermined(piece)
                states[:, span][:, undetermined.moves(np.eye(problem.m))] = np.nan
                signal[:, span][:, undetermined.moves(periods.Z)] = np.nan
    states, shocks, signal = (problem.given(part, 1) for part in (states, shocks, signal))
    return Draws(states, shocks, model.state_names, problem.first_period, problem.labels, signal)
