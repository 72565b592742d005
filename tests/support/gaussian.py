"""Independent judges of the recursions, and random models to judge them on.

`Dense` writes all states and observations as one Gaussian vector and conditions it by plain linear
algebra, with a flat prior on the diffuse states. It shares no code with the filter.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import streamfilter as sf


def at(array, t, axes):
    return array[t] if array.ndim > axes else array


@dataclass
class Case:
    """A model, data, and the distribution of the first period's state: N(mean, cov), flat where diffuse."""

    model: sf.Model
    y: np.ndarray
    exog: np.ndarray | None
    mean: np.ndarray
    cov: np.ndarray
    diffuse: np.ndarray

    def period(self, t):
        """c, T, W, d, Z, H of period t."""
        model = self.model
        R, Z, d = at(model.selection, t, 2), at(model.design, t, 2).copy(), at(model.obs_intercept, t, 1)
        if self.exog is not None:
            d = d + self.exog[t] @ at(model.exog_coef, t, 2)
            if model.matrices.exog_states is not None:
                for (j, i), state in np.ndenumerate(model.matrices.exog_states):
                    if state >= 0:
                        Z[i, state] = self.exog[t, j]
        W = R @ at(model.state_cov, t, 2) @ R.T
        return at(model.state_intercept, t, 1), at(model.transition, t, 2), W, d, Z, at(model.obs_cov, t, 2)


def diffuse_case(model, y, exog=None):
    m = model.state_dim
    return Case(model, np.reshape(y, (len(y), -1)), exog, np.zeros(m), np.zeros((m, m)), np.ones(m, bool))


def random_covariance(rng, size, lead=()):
    root = rng.normal(size=(*lead, size, size))
    return root @ root.swapaxes(-1, -2) / size + 0.1 * np.eye(size)


def random_case(seed, n=14):
    """Up to 5 states and 3 values; any start; intercepts, regressors, time variation and missing values."""
    rng = np.random.default_rng(seed)
    m, p, k = rng.integers(1, 6), rng.integers(1, 4), rng.choice([0, 0, 2])
    r = rng.integers(1, m + 1)
    start = rng.choice(["diffuse", "stationary", "before", "first", "partly"])

    def lead():
        return (n,) if rng.random() < 0.2 else ()

    # Singular values near 1 keep the dense judge well conditioned.
    scales = rng.uniform(0.6, 0.95 if start == "stationary" else 1.1, m)
    T = np.linalg.qr(rng.normal(size=(*lead(), m, m)))[0] * scales
    matrices = {
        "design": rng.normal(size=(*lead(), p, m)),
        "transition": T,
        "selection": rng.normal(size=(*lead(), m, r)),
        "state_cov": random_covariance(rng, r, lead()),
        "obs_cov": random_covariance(rng, p, lead()) * (np.eye(p) if rng.random() < 0.3 else 1),
        "obs_intercept": rng.normal(size=(*lead(), p)),
        "state_intercept": rng.normal(size=(*lead(), m)),
        "exog_coef": rng.normal(size=(k, p)) if k else None,
    }
    mean, cov, diffuse = rng.normal(size=m), random_covariance(rng, m), np.zeros(m, bool)
    initial = {"mean": mean, "cov": cov, "at": "before" if start == "before" else "first"}
    if start == "partly":
        diffuse = np.arange(m) < rng.integers(1, m + 1)
        mean, cov = mean * ~diffuse, cov * np.outer(~diffuse, ~diffuse)
        initial = {"mean": mean, "cov": cov, "diffuse": diffuse, "at": "first"}
    model = sf.Model(**matrices, initial=str(start) if start in ("diffuse", "stationary") else initial)
    y = 2 * rng.normal(size=(n, p))
    y[: n - m][rng.random((n - m, p)) < rng.choice([0, 0.2, 0.5])] = np.nan
    case = Case(model, y, rng.normal(size=(n, k)) if k else None, mean, cov, diffuse)
    c, T, W = case.period(0)[:3]
    if start == "diffuse":
        case.mean, case.cov, case.diffuse = np.zeros(m), np.zeros((m, m)), np.ones(m, bool)
    elif start == "stationary":
        case.mean, case.cov = np.linalg.solve(np.eye(m) - T, c), linalg.solve_discrete_lyapunov(T, W)
    elif start == "before":
        case.mean, case.cov = c + T @ mean, T @ cov @ T.T + W
    return case


class Dense:
    """States x = mu + A δ + N(0, S), stacked over time, and observations y = d + Z x + N(0, H)."""

    def __init__(self, case):
        self.y, self.m = case.y, case.model.state_dim
        n, m = len(case.y), self.m
        periods = [case.period(t) for t in range(n)]
        self.mu, self.S = np.zeros(n * m), np.zeros((n * m, n * m))
        self.A = np.zeros((n * m, case.diffuse.sum()))
        self.mu[:m], self.S[:m, :m], self.A[:m] = case.mean, case.cov, np.eye(m)[:, case.diffuse]
        for t in range(1, n):
            c, T, W = periods[t][:3]
            now, last = slice(t * m, (t + 1) * m), slice((t - 1) * m, t * m)
            self.mu[now], self.A[now] = c + T @ self.mu[last], T @ self.A[last]
            self.S[now, : t * m] = T @ self.S[last, : t * m]
            self.S[: t * m, now] = self.S[now, : t * m].T
            self.S[now, now] = T @ self.S[last, last] @ T.T + W
        self.d = np.concatenate([period[3] for period in periods])
        self.Z = linalg.block_diag(*(period[4] for period in periods))
        self.H = linalg.block_diag(*(period[5] for period in periods))

    def _whitened(self, stop):
        seen = np.flatnonzero(~np.isnan(self.y[:stop].ravel()))
        Z = self.Z[seen]
        root = np.linalg.cholesky(Z @ self.S @ Z.T + self.H[np.ix_(seen, seen)])
        residual = self.y.ravel()[seen] - self.d[seen] - Z @ self.mu
        return root, *(np.linalg.solve(root, part) for part in (residual, Z @ self.A, Z @ self.S))

    def loglik(self, stop=None):
        """Of the periods before `stop`, which must identify δ."""
        root, e, X, _ = self._whitened(stop)
        Q, R = np.linalg.qr(X)
        rest = e - Q @ (Q.T @ e)
        logs = np.log(np.diag(root)).sum() + np.log(abs(np.diag(R))).sum()
        return -0.5 * (len(e) * np.log(2 * np.pi) + rest @ rest) - logs

    def joint(self, stop=None):
        """Mean (n m) and covariance (n m, n m) of all states, given the periods before `stop`."""
        _, e, X, C = self._whitened(stop)
        G = (self.A - C.T @ X) @ np.linalg.pinv(X)
        return self.mu + C.T @ e + G @ e, self.S - C.T @ C + G @ G.T

    def state(self, t, stop=None):
        """Mean and covariance of x[t]: smoothed, or filtered with stop = t + 1."""
        mean, cov = self.joint(stop)
        now = slice(t * self.m, (t + 1) * self.m)
        return mean[now], cov[now, now]


def statsmodels_results(case):
    """statsmodels' exact diffuse filter and smoother. Its period t holds the transition out of t."""
    (n, p), m = case.y.shape, case.model.state_dim
    peer = KalmanSmoother(k_endog=p, k_states=m, k_posdef=m, tolerance=0)
    peer.bind(np.ascontiguousarray(case.y))
    c, T, W, d, Z, H = (np.stack(part, axis=-1) for part in zip(*map(case.period, range(n)), strict=True))
    peer["obs_intercept"], peer["design"], peer["obs_cov"], peer["selection"] = d, Z, H, np.eye(m)
    for name, part in (("state_intercept", c), ("transition", T), ("state_cov", W)):
        peer[name] = np.roll(part, -1, axis=-1)
    peer.initialize(_statsmodels_start(case))
    return peer.smooth()


def _statsmodels_start(case):
    """statsmodels takes the start in runs of states, so the diffuse ones must come first."""
    m, count = len(case.mean), int(case.diffuse.sum())
    assert case.diffuse[:count].all()
    start = Initialization(m)
    if count:
        start.set((0, count), "diffuse")
    if count < m:
        start.set((count, m), "known", constant=case.mean[count:], stationary_cov=case.cov[count:, count:])
    return start
