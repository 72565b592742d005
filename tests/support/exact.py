"""A judge with digits to spare: the covariance filter and the Rauch-Tung-Striebel smoother in long decimals.

Each period conditions on all its values at once. A diffuse state has a huge variance. It shares no code with
the product.
"""

import decimal
import math
from types import SimpleNamespace

import numpy as np

_decimals = np.frompyfunc(lambda number: decimal.Decimal(float(number)), 1, 1)


def _solve(matrix, right):
    """matrix⁻¹ right and the log-determinant, for a positive definite matrix."""
    size, table, log = len(matrix), np.hstack([matrix, right]), 0.0
    for i in range(size):
        log += float(table[i, i].ln(decimal.Context(prec=20)))
        row = table[i] / table[i, i]
        table -= np.outer(table[:, i], row)
        table[i] = row
    return table[:, size:], log


def _floats(arrays):
    return np.array(arrays).astype(float)


def _deviations(covs):
    return np.sqrt(abs(_floats([cov.diagonal() for cov in covs])))


def exact(model, y, cov=None, *, smooth=False, digits=120, more_noise=0.0):
    """The first period's state is N(0, cov), or diffuse. The model is constant and has no intercepts."""
    with decimal.localcontext(prec=digits):
        Z, T, R, Q, H = map(
            _decimals, (model.design, model.transition, model.selection, model.state_cov, model.obs_cov)
        )
        H, W = H + _decimals(more_noise * np.eye(len(H))), R @ Q @ R.T
        a = _decimals(np.zeros(len(T)))
        P = _decimals(10.0 ** (digits // 3) * np.eye(len(T)) if cov is None else cov)
        predicted, filtered, spreads, loglik = [], [], [], []
        for values in np.reshape(y, (len(y), -1)):
            predicted.append((a, P))
            seen, M = ~np.isnan(values), Z @ P
            spreads.append(F := M @ Z.T + H)
            v = _decimals(values[seen]) - Z[seen] @ a
            solved, log = _solve(F[np.ix_(seen, seen)], np.column_stack([v, M[seen]]))
            loglik.append(-(seen.sum() * math.log(2 * math.pi) + log + float(v @ solved[:, 0])) / 2)
            a, P = a + M[seen].T @ solved[:, 0], P - M[seen].T @ solved[:, 1:]
            P = (P + P.T) / 2
            filtered.append((a, P))
            a, P = T @ a, T @ P @ T.T + W
        means, covs = zip(*filtered, strict=True)
        result = SimpleNamespace(
            mean=_floats(means), std=_deviations(covs), expected_std=_deviations(spreads), loglik=loglik
        )
        if smooth:
            _smooth(result, predicted, filtered, Z, T, Q, R)
        return result


def _smooth(result, predicted, filtered, Z, T, Q, R):
    means, covs, shocks = [filtered[-1][0]], [filtered[-1][1]], []
    for (a, P), (ahead, spread) in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
        J, on_shock = np.vsplit(_solve(spread, np.hstack([T @ P, R @ Q]))[0].T, [len(T)])
        shocks.append(Q + on_shock @ (covs[-1] - spread) @ on_shock.T)
        means.append(a + J @ (means[-1] - ahead))
        covs.append(P + J @ (covs[-1] - spread) @ J.T)
    result.smoothed_mean, result.smoothed_std = _floats(means[::-1]), _deviations(covs[::-1])
    result.signal_std = _deviations([Z @ cov @ Z.T for cov in covs[::-1]])
    result.shock_std = _deviations(shocks[::-1])  # from the second period on
