"""Models on which a covariance matrix loses its digits, with data drawn from them."""

import numpy as np

import streamfilter as sf

_MOTION = [[1, 1, 0.5], [0, 1, 1], [0, 0, 1]]
_WEEKLY = sf.structural(7).with_params([1, 1, 1, 1])
#: Design, transition, and the variances of the shocks, the noise and the prior.
WIDE = {
    "acceleration": ([[1, 0, 0]], _MOTION, [0, 0, 0], [1e-8], [1e10] * 3),
    "jerky": ([[1, 0, 0]], _MOTION, [0, 0, 1e-9], [1e-8], [1e8] * 3),
    "trend": ([[1, 0]], [[1, 1], [0, 1]], [1e-7, 1e-9], [1e-6], [1e12] * 2),
    "wide slope": ([[1, 0]], [[1, 1], [0, 1]], [0, 0], [1e-8], [1e-8, 1e10]),
    "weekly": (_WEEKLY.design, _WEEKLY.transition, [1e-7, 1e-10, 1e-9, *[0] * 5], [1e-6], [1e9] * 8),
    "two sensors": ([[1, 0, 0], [1, 1, 0]], _MOTION, [0, 0, 1e-6], [1e-8, 1e-4], [1e10] * 3),
    "one shock": ([[1, 0.4], [0.3, 1]], [[0.9, 0.3], [0.1, 0.5]], [0, 1], [1e-15, 1e-15], [1, 1]),
    "late echo": ([[0, 1]], [[0.5, 0], [1, 0]], [1, 0], [1e-14], [1, 1]),
}


def draw(model, n, random):
    """The values and states of n periods, from a state of zero."""
    x, states = np.zeros(model.state_dim), []
    for shocks in random.normal(size=(n, len(model.state_cov))) * np.sqrt(model.state_cov.diagonal()):
        states.append(x := model.transition @ x + model.selection @ shocks)
    noise = random.normal(size=(n, model.obs_dim)) * np.sqrt(model.obs_cov.diagonal())
    return states @ model.design.T + noise, np.array(states)


def wide_case(name, n=40):
    """A model, its data, and the covariance of its first state."""
    design, transition, *variances = WIDE[name]
    shocks, noise, prior = map(np.diag, variances)
    start = {"cov": prior, "at": "first"}
    model = sf.Model(design=design, transition=transition, state_cov=shocks, obs_cov=noise, initial=start)
    return model, draw(model, n, np.random.default_rng(0))[0], prior


def singular_case(seed, n=150):
    """A stable model with more values than shocks and no noise, its data and its true states."""
    random = np.random.default_rng(seed)
    m = random.integers(2, 7)
    r = random.integers(1, m)
    p, T = random.integers(r + 1, m + 2), random.normal(size=(m, m))
    model = sf.Model(
        design=random.normal(size=(p, m)),
        transition=0.9 * T / abs(np.linalg.eigvals(T)).max(),
        selection=random.normal(size=(m, r)),
        state_cov=np.eye(r),
        obs_cov=np.zeros((p, p)),
        initial=["stationary", "diffuse", {"cov": np.zeros((m, m))}][seed % 3],
    )
    return model, *draw(model, n, random)
