import json

import numpy as np

from streamfilter.engine import Catalog, Engine, Options
from streamfilter.model.document import Document

LEVEL = {"kind": "local_level", "params": {"obs_var": 1.0, "level_var": 0.01}}
TREND = {"kind": "linear_trend", "params": {"obs_var": 1.0, "level_var": 0.01, "slope_var": 1e-5}}


def document(model=LEVEL, **keys):
    return Document.from_dict(model | keys)


def engine_of(model=LEVEL, **keys):
    return Engine(Catalog([document(model, **keys)]), Options(encoding="json"))


def noise(count, seed=0):
    """Never so far out as to be an anomaly itself."""
    return np.random.default_rng(seed).normal(size=count).clip(-2.5, 2.5)


def send(engine, rows, stamps=None):
    """Rows of series, time and value. Returns the alerts as their records."""
    outcome = engine.process(
        [row[0].encode() for row in rows], [{"t": t, "y": y} for _, t, y in rows], stamps
    )
    assert not outcome.rejections
    return taken(engine)


def taken(engine):
    return [json.loads(alert.to_json()) for alert in engine.alerts()]


def feed(engine, values, start=0, series="a"):
    return send(engine, [(series, start + t, y) for t, y in enumerate(np.asarray(values).tolist())])


def story(alerts):
    return [(alert["kind"], alert["state"], alert["t"]) for alert in alerts]


def restarted(engine, stored):
    """A new engine with all that `engine` and those before it have `stored`."""
    stored.update(zip(*engine.changes(), strict=True))
    successor = Engine(engine.catalog, engine.options)
    successor.restore(list(stored), list(stored.values()))
    return successor
