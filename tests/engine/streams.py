"""Small models, messages and a driver for the engine's tests."""

import json

import msgpack
import numpy as np

import streamfilter as sf
from streamfilter.engine import Catalog, Engine, Options
from streamfilter.engine.columns import Columns
from streamfilter.engine.decode.decoder import Decoder
from streamfilter.engine.decode.readings import Schema
from streamfilter.engine.packed import Packed
from streamfilter.model.document import Document, End

LEVEL = sf.local_level().with_params({"obs_var": 1.0, "level_var": 0.1})
TREND = sf.linear_trend().with_params({"obs_var": 1.0, "level_var": 0.1, "slope_var": 0.01})
SEASONAL = sf.structural(4).with_params([1.0, 0.05, 0.001, 0.01])


def engine_for(model=TREND, options=None, **settings):
    return Engine(Catalog([Document(model, **settings)]), options or Options())


def restarted(engine, store, options=None):
    """A new engine that has only what `store` holds once it has taken in the old one's changes."""
    store.update(zip(*engine.changes(), strict=True))
    fresh = Engine(engine.catalog, options or engine.options)
    fresh.restore(list(store), list(store.values()))
    return fresh


def decoded(outcome):
    """Results as read by other libraries than the one that wrote them."""
    return [
        json.loads(value) if value.startswith(b"{") else msgpack.unpackb(value, timestamp=3)
        for value in outcome.values
    ]


def packed(messages):
    return [
        msgpack.packb(message, datetime=True) if isinstance(message, dict) else message
        for message in messages
    ]


def send(engine, messages, key=b"a", timestamps=None):
    return engine.process([key] * len(messages), packed(messages), timestamps)


def results(engine, messages, key=b"a", timestamps=None):
    outcome = send(engine, messages, key, timestamps)
    assert outcome.rejections == []
    return decoded(outcome)


def plain_count(document, values):
    """How many of these messages a worker reads in compiled code."""
    parts = Decoder(Schema.of(document)).split(Packed.of(values))
    return sum(len(part) for _, part in parts if isinstance(part, Columns))


def codes(outcome):
    return [rejection.code for rejection in outcome.rejections]


def readings(y, first=0):
    return [{"t": first + t, "y": value} for t, value in enumerate(np.asarray(y).tolist())]


def field(rows, name):
    """One field of every result as an array, with NaN for null."""
    return np.array([row[name] for row in rows], dtype=float)


def walk(count, seed=0):
    rng = np.random.default_rng(seed)
    return 50 + np.cumsum(rng.normal(0, 0.3, count)) + rng.normal(size=count)


def end_of(model, y, series="a"):
    """The end of a history that began at step 0."""
    return End(series, len(y) - 1, sf.filter(model, y).state)
