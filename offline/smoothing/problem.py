"""A model, its start and its data, in the form that the smoothers work on."""

from typing import Any, NamedTuple

import numpy as np

from offline.smoothing.algebra import root, square
from streamfilter.kalman.inputs import prepare, refuse_infinities
from streamfilter.kernels.forms import shock_sizes
from streamfilter.kernels.layout import FACTORED, PRIMED, RESOLVED, STATE, UNRESOLVED, Array
from streamfilter.model.model import Model
from streamfilter.model.state import State
from streamfilter.model.system import steer_mean

#: In a singular model, each state's rounding error is taken to be this share of its shocks.
BLUR = 1e-10


class Periods(NamedTuple):
    """The matrices of consecutive periods, regressors applied. Shocks are `Q_root` times standard normals."""

    c: Array
    T: Array
    R: Array
    Q_root: Array
    d: Array
    Z: Array
    H_root: Array
    y: Array
    seen: Array


class Start(NamedTuple):
    """x = mean + root N(0, I) + loadings δ before the first period. Row i of `equations` has been seen,
    as equations[i] δ ~ N(estimates[i], deviations[i]²); otherwise δ has a flat prior."""

    mean: Array
    root: Array
    loadings: Array
    equations: Array
    estimates: Array
    deviations: Array


def _of_rows(matrix: Array, rows: Array) -> Array:
    return matrix[rows] if matrix.ndim == 3 else np.repeat(matrix[None], len(rows), axis=0)


class SmoothingProblem:
    def __init__(
        self, model: Model, y: Any, state: State | None, exog: Any, presample: int, control: Any = None
    ) -> None:
        call = prepare(model, y, state, exog, control=control)
        refuse_infinities(y=call.y, exog=call.exog)
        model = call.model
        self.model, self.y, self.exog, self.data = model, call.y, call.exog, call.data
        self.period, self.presample = call.period, presample
        #: Those of the rows that are given out.
        self.first_period = call.period + call.data.presample(presample)
        self.labels = call.data.given_labels(self.first_period, presample)
        self.n, (self.m, self.p, _) = len(call.y), call.dims
        self._system, matrices = model.system, model.matrices
        self._rows = self._system.row_indices(call.period, self.n)
        self._Q_root, self._H_root = root(matrices.state_cov), root(matrices.obs_cov)
        #: The model's own shocks. The r that the recursions see may end with the states' rounding errors.
        self.shocks: int = self._Q_root.shape[-1]
        self._R = matrices.selection
        #: (m,) deviations of those errors, or None.
        self.blur = self._blur()
        self.r: int = self._Q_root.shape[-1]
        self._primed = bool(call.vector[PRIMED])
        # A start given for the first period itself has no shock into it. Any other prediction includes one.
        self._first_shock = not matrices.initial.at_first and np.array_equal(
            call.vector, self._system.initial
        )
        self.start = self._start(call.vector)

    def given(self, array: Array, axis: int = 0) -> Array:
        """From an entry for each period, one for each row that was given after the presample."""
        return self.data.given(array, self.presample, axis=axis)

    def _blur(self) -> Array | None:
        """Where some values determine others, add the states' rounding errors to the shocks.

        Such values then keep a gain, without which the mean may drift ever further from them.
        """
        system, m = self._system, self.m
        if self.p == 1 or self._H_root.any(axis=-2).all():
            return None
        Z = system.part("Z")
        if root(Z @ system.part("W") @ Z.mT + square(self._H_root)).any(axis=-2).all():
            return None
        sizes = np.empty((len(system.rows), m))
        for row, own in zip(system.rows, sizes, strict=True):
            shock_sizes(row, own, system.dims)
        blur: Array = BLUR * np.sqrt(sizes.max(axis=0))
        identity = np.broadcast_to(np.eye(m), (*self._R.shape[:-1], m))
        self._R = np.concatenate([self._R, identity], axis=-1)
        self._Q_root = np.pad(self._Q_root, [(0, 0)] * (self._Q_root.ndim - 2) + [(0, m)] * 2)
        self._Q_root[..., self.shocks :, self.shocks :] = np.diag(blur)
        return blur

    def no_deviation(self) -> Array:
        """(p,): up to what deviation an innovation is only blur."""
        return np.zeros(self.p) if self.blur is None else 1e4 * self.largest_design() @ self.blur

    def _start(self, vector: Array) -> Start:
        a, P, A, L, theta = (
            STATE.view(vector, name, (self.m, 0, 0)) for name in ("a", "P", "A", "L", "theta")
        )
        resolved = int(vector[RESOLVED])
        loadings = A[: resolved + int(vector[UNRESOLVED])].T
        if vector[FACTORED]:
            factor = P.T.copy()
        elif self._primed and self._first_shock:
            proper = ~loadings.any(axis=1)
            factor = root(P - self._system.part("W")[0], np.maximum(P.diagonal(), 0.0) * proper)
        else:
            factor = root(P)
        known = L[:resolved, :resolved]
        equations = np.eye(resolved, loadings.shape[1])
        equations[:, :resolved] += np.tril(known, -1)
        return Start(a, factor, loadings, equations, theta[:resolved], np.sqrt(known.diagonal()))

    def periods(self, span: slice) -> Periods:
        rows, exog = self._rows[span], self.exog[span]
        c, T, d, Z, B, G = (self._system.part(name)[rows] for name in "cTdZBG")
        R = _of_rows(self._R, rows)
        d += (exog[:, :, None] * B).sum(axis=1)
        at, regressor, value = np.nonzero(G >= 0)
        Z[at, value, G[at, regressor, value].astype(int)] = np.nan_to_num(exog[at, regressor])
        if span.start == 0 and self._primed:
            c[0], T[0], R[0] = 0.0, np.eye(self.m), R[0] * self._first_shock
        if self.model.control_dim:
            packed, dims = self._system.rows[rows], self._system.dims
            pushes = steer_mean(packed, exog, False, dims)
            if span.start == 0 and self._primed:
                pushes[0] = steer_mean(packed[0], exog[0], True, dims)
            c += pushes
        Q_root, H_root, y = _of_rows(self._Q_root, rows), _of_rows(self._H_root, rows), self.y[span]
        return Periods(c, T, R, Q_root, d, Z, H_root, y, ~np.isnan(y - d))

    def regression(self, span: slice, periods: Periods) -> tuple[Array, Array]:
        """The regressors' share of the signal: an offset, and loadings on the state."""
        rows = self._rows[span]
        return periods.d - self._system.part("d")[rows], periods.Z - self._system.part("Z")[rows]

    def largest_design(self) -> Array:
        """(p, m): the most that each value ever loads on each state."""
        largest: Array = abs(self._system.part("Z")).max(axis=0)
        states = self._system.part("G")[0].astype(int)
        for regressor, value in np.argwhere(states >= 0):
            largest[value, states[regressor, value]] = np.nanmax(abs(self.exog[:, regressor]), initial=0.0)
        return largest
