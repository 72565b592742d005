"""`smooth`: the mean and covariance of every state and shock, given all the data."""

from typing import Any

import numpy as np

from offline.smoothing.algebra import row_squares, run_means, square
from offline.smoothing.backward import (
    Backward,
    BackwardRecursion,
    FactoredCovariance,
    Hamilton,
    Koopman,
    SmoothedBlock,
)
from offline.smoothing.forward import Forward
from offline.smoothing.problem import Periods, SmoothingProblem
from offline.smoothing.results import Band, Smoothed
from streamfilter.kernels.layout import Array
from streamfilter.model.arrays import require_choice
from streamfilter.model.model import Model
from streamfilter.model.state import State

SMOOTHERS: dict[str, BackwardRecursion] = {"koopman": Koopman(), "hamilton": Hamilton()}
#: A quantity that moves with an undetermined direction by less than this share of its terms is determined.
UNMOVED = 1e-7


class _Reader:
    """Linear functions of one block's states. Projecting before squaring keeps a sum such as the signal
    accurate when its parts are hardly determined."""

    def __init__(self, piece: SmoothedBlock, spread: FactoredCovariance) -> None:
        self._states, self._spread = piece.states, spread
        T = piece.gains.periods.T
        free = run_means(piece.block.undetermined, T, np.zeros(()))
        self._free, self._reach = free[1:], (abs(T) @ abs(free[:-1])).max(axis=0)

    def band(self, weights: Array, offset: Array | float = 0.0, noise: Array | float = 0.0) -> Band:
        base, loadings, middle, _ = self._spread
        seen = weights @ loadings
        variances = row_squares(weights @ base) + np.einsum("tij,tij->ti", seen @ middle, seen)
        mean = offset + (weights @ self._states)[:, :, 0]
        std = np.sqrt(np.maximum(variances, 0.0) + noise)
        std[(abs(weights @ self._free) > UNMOVED * (abs(weights) @ self._reach)).any(axis=2)] = np.inf
        std[np.isnan(mean)] = np.nan
        return Band(mean, std)

    def cov(self, std: Array) -> Array:
        base, loadings, middle, _ = self._spread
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
    def __init__(self, problem: SmoothingProblem, keep_cov: bool) -> None:
        self._problem = problem
        n, m, p, r = problem.n, problem.m, problem.p, problem.r
        names = [*problem.model.components, *["regression"] * bool(problem.model.exog_dim)]
        self._states, self._shocks = Band(np.empty((n, m)), np.empty((n, m))), np.empty((n, r))
        self._bands = {
            name: Band(np.empty((n, p)), np.empty((n, p))) for name in ("signal", "filled", *names)
        }
        self._covs = (np.empty((n, m, m)), np.empty((n, r, r))) if keep_cov else None

    def add(self, piece: SmoothedBlock) -> None:
        assert piece.spread is not None
        problem, span, periods = self._problem, piece.block.span, piece.gains.periods
        reader = _Reader(piece, piece.spread)
        bands = {name: reader.band(weights) for name, weights in problem.model.components.items()}
        bands |= {"signal": reader.band(periods.Z, periods.d), "filled": _filled(reader, periods)}
        if problem.model.exog_dim:
            offset, weights = problem.regression(span, periods)
            bands["regression"] = reader.band(weights, offset)
        for name, band in bands.items():
            self._bands[name].mean[span], self._bands[name].std[span] = band
        self._states.mean[span], self._states.std[span] = reader.band(np.eye(problem.m))
        self._shocks[span] = piece.shocks[:, :, 0]
        if self._covs:
            shock_cov = piece.spread.shock_cov
            self._covs[0][span] = reader.cov(self._states.std[span])
            self._covs[1][span] = (shock_cov + shock_cov.mT) / 2

    def result(self) -> Smoothed:
        problem, first = self._problem, self._problem.presample
        bands = {name: Band(band.mean[first:], band.std[first:]) for name, band in self._bands.items()}
        return Smoothed(
            mean=self._states.mean[first:],
            std=self._states.std[first:],
            shocks=self._shocks[first:],
            signal=bands.pop("signal"),
            filled=bands.pop("filled"),
            components=bands,
            state_names=problem.model.state_names,
            first_period=problem.period + first,
            labels=problem.labels,
            _covs=self._covs and (self._covs[0][first:], self._covs[1][first:]),
        )


def smooth(
    model: Model,
    y: Any,
    state: State | None = None,
    exog: Any = None,
    method: str = "koopman",
    presample: int = 0,
    *,
    keep_cov: bool = True,
) -> Smoothed:
    """Estimate every period's state, shock, components and missing values from all the data.

    Args:
        method: "koopman", or "hamilton", which is slower but never subtracts one covariance from another.
        keep_cov: Whether to keep covariance matrices beside the standard deviations. They take n·m² numbers.

    `model`, `y`, `state`, `exog` and `presample` are as in `streamfilter.filter`.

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
    problem, recursion = SmoothingProblem(model, y, state, exog, presample), SMOOTHERS[method]
    collector = _Collector(problem, keep_cov)
    with np.errstate(over="ignore", invalid="ignore"):
        for piece in Backward(Forward(problem, recursion.rotations), recursion, covariances=True):
            collector.add(piece)
    return collector.result()
