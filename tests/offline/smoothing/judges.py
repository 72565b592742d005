"""Dense algebra for states and shocks together, and the New York Fed's models."""

import json

import numpy as np
from scipy import linalg

import streamfilter as sf
from tests.support.gaussian import Case, Dense, at


def with_shocks(case):
    """The same case with each period's shock appended to its state."""
    model, n = case.model, len(case.y)
    m, r = model.selection.shape[-2:]
    c, T, _, d, Z, H = (np.stack(part) for part in zip(*map(case.period, range(n)), strict=True))
    R = np.stack([np.vstack([at(model.selection, t, 2), np.eye(r)]) for t in range(n)])
    wide = sf.Model(
        design=np.pad(Z, ((0, 0), (0, 0), (0, r))),
        transition=np.pad(T, ((0, 0), (0, r), (0, r))),
        selection=R,
        state_cov=model.state_cov,
        obs_cov=H,
        obs_intercept=d,
        state_intercept=np.pad(c, ((0, 0), (0, r))),
    )
    Q = at(model.state_cov, 0, 2)
    cov = linalg.block_diag(case.cov, Q)
    if not model.matrices.initial.at_first:
        cov[:m, m:] = R[0, :m] @ Q * ~case.diffuse[:, None]
        cov[m:, :m] = cov[:m, m:].T
    return Case(wide, case.y, None, np.pad(case.mean, (0, r)), cov, np.pad(case.diffuse, (0, r)))


def dense_posterior(case):
    """Means (n, m + r) and covariances (n, m + r, n, m + r) of states and shocks."""
    mean, cov = Dense(with_shocks(case)).joint()
    n = len(case.y)
    return mean.reshape(n, -1), cov.reshape(n, len(mean) // n, n, -1)


def read(reference, name):
    return json.loads((reference / name).read_text())


def fed_model(matrices, **options):
    letters = {"T": "transition", "R": "selection", "C": "state_intercept", "Q": "state_cov"}
    letters |= {"Z": "design", "D": "obs_intercept", "E": "obs_cov"}
    return sf.Model(**{word: matrices[letter] for letter, word in letters.items()}, **options)


def frbny(reference):
    """The model, its data and the expected values."""
    data = read(reference, "frbny/model.json")
    model = fed_model(data, initial={"mean": data["s_0"], "cov": data["P_0"]})
    return model, np.array(data["y"]), read(reference, "frbny/expected.json")


def frbny_regimes(reference):
    data = read(reference, "frbny_regimes/model.json")
    start = {"mean": np.zeros(86)}
    regimes = [
        (regime["first"] - 1, fed_model({x: data["matrices"][regime[x]] for x in "TRCQZDE"}, initial=start))
        for regime in data["regimes"]
    ]
    return sf.Regimes(regimes), np.array(data["y"], float), read(reference, "frbny_regimes/expected.json")
