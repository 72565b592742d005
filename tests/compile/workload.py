"""Runs every kind of kernel. As a program, prints a digest of each result's bits as JSON."""

import hashlib
import json

import numpy as np

import offline
import streamfilter as sf
from streamfilter.engine import Catalog, Engine, Options
from streamfilter.kafka.client.batches import plain_batches
from streamfilter.model.document import Document
from tests.support.gaussian import random_case


def gappy_walk(seed, *shape):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=shape).cumsum(axis=0) + rng.normal(size=shape)
    y[rng.random(shape) < 0.05] = np.nan
    return y


def known(model):
    return model.with_params(np.linspace(0.9, 0.1, len(model.parameters)))


def library():
    for method in ("standard", "univariate", "square_root"):
        for seed in range(12):
            case = random_case(seed)
            done = sf.filter(case.model, case.y, exog=case.exog, method=method)
            yield f"filter, {method}, {seed}", (done.filtered.mean, done.filtered.cov, done.loglik)
    y, season = gappy_walk(0, 200), known(sf.structural(12))
    yield "single precision", [sf.loglik(season, y.astype(np.float32), dtype=np.float32)]
    yield "long gap", [sf.update(season, [1.0], sf.update(season, y).state, gap=100).state.cov]
    yield "chandrasekhar", [sf.filter(season, np.nan_to_num(y), method="chandrasekhar").filtered.cov]
    yield "smoothing", [offline.smooth(season, y, method="hamilton").std]
    for name, model in {"trend": sf.linear_trend(), "season": sf.structural(4)}.items():
        fitted = offline.fit(model, y)
        yield f"fit, {name}", (fitted.loglik, list(fitted.params.values()))


def engine():
    keys = [b"series %d" % number for number in range(5)]
    for name, model in {
        "level": sf.local_level(),
        "trend": sf.linear_trend(),
        "season": sf.structural(7),
    }.items():
        running = Engine(Catalog([Document(known(model))]), Options(horizon=2))
        steps = [running.step(keys, row) for row in gappy_walk(1, 40, 5)]
        yield f"engine, {name}", [np.array(each[field]) for each in steps for field in ("state", "forecast")]
    (batch,) = plain_batches([b"key", None], [bytes(range(200)), b""], [5, 3], 1000)
    batch._set_producer_state(1, 2, 3)
    yield "framing", [np.frombuffer(batch._build(), np.uint8)]


def digests():
    return {
        name: hashlib.sha256(b"".join(np.asarray(part).tobytes() for part in parts)).hexdigest()
        for name, parts in (*library(), *engine())
    }


if __name__ == "__main__":
    print(json.dumps(digests()))
