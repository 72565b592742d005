"""A spread of messages through the engine."""

import json
from typing import NamedTuple

import msgpack

from streamfilter.engine import Catalog, Engine, Options
from streamfilter.model.document import Document
from tests.release.stored import SEASONAL, TREND
from tests.release.support import plain, series

LEVEL = {"kind": "local_level", "params": {"obs_var": 1.0, "level_var": 0.5}}
PAIR = {
    "kind": "local_level",
    "columns": {"values": ["east", "north"]},
    "params": {"obs_var": [[1.0, 0.2], [0.2, 2.0]], "level_var": [[1.0, 0.6], [0.6, 1.0]]},
}
Y = series(20, 7)


class Stream(NamedTuple):
    """A message is a map, or bytes that are sent as they are. `keys` are used in turn."""

    specs: list
    messages: list
    keys: tuple = (b"a",)
    options: dict | None = None
    timestamps: list | None = None


def _at(*times):
    return [{"t": t, "y": y} for t, y in zip(times, Y, strict=False)]


def _of(*values):
    return [{"t": t, "y": y} for t, y in enumerate(values)]


def _nested(depth):
    return {"t": 90, "y": 1.0} if not depth else {"t": 90, "y": 1.0, "more": _nested(depth - 1)}


STREAMS = {
    "gaps": Stream([TREND], _at(1, 2, 3, 6, 40), options={"horizon": 3, "level": 0.8}),
    "no-times": Stream([LEVEL], [{"y": y} for y in Y[:3]], options={"horizon": 0}),
    "duplicate-and-late": Stream([LEVEL], _at(1, 2, 2, 1, 3)),
    "late-window": Stream(
        [LEVEL | {"lateness": 3}], [*_at(4, 6, 5, 6), {"t": 6, "y": Y[3]}, {"t": 3, "y": 9.0}, *_at(7)]
    ),
    "outliers": Stream(
        [LEVEL | {"outlier_threshold": 0.001}], _of(50.0, 51.0, 90.0, 50.5, 80.0, 81.0, 80.5, 80.2, 81.1)
    ),
    "missing": Stream([LEVEL], _of(50.0, None, "", "NA", "51.5", 52)),
    "season": Stream([SEASONAL], _of(*Y[:8])),
    "square-root": Stream([TREND], _at(0, 1, 2, 5), options={"method": "square_root", "state_cov": True}),
    "log": Stream([TREND | {"transform": "log"}], _of(50.0, 52.0, 0.0, -1.0, 55.0), options={"horizon": 2}),
    "multivariate": Stream(
        [PAIR],
        [
            {"t": 0, "east": 1.0, "north": 2.0},
            {"t": 1, "east": 1.5},
            {"t": 2, "east": 2.5, "north": 2.2, "obs_var": [4.0, None]},
            {"t": 3, "east": 2.0, "north": 3.1, "obs_var": [[2.0, 0.5], [0.5, 1.0]]},
        ],
    ),
    "list-of-values": Stream(
        [PAIR | {"kind": "local_level", "dim": 2, "columns": {"values": ["y"]}}],
        _of([1.0, 2.0], [None, 2.5], [1.7, 2.1]),
        options={"method": "univariate"},
    ),
    "regressors": Stream(
        [LEVEL | {"columns": {"exog": ["heat"]}}],
        [
            {"t": 0, "y": 50.0, "heat": 1.0},
            {"t": 1, "y": 53.0, "heat": 2.5},
            {"t": 2, "y": 51.0},
            {"t": 3, "y": 50.5, "heat": True, "future": {"heat": [2.0]}},
        ],
        options={"horizon": 2},
    ),
    "own-design": Stream([TREND], [*_at(0, 1), {"t": 2, "y": 51.0, "design": [1, 0.5], "obs_var": 4.0}]),
    "matrices": Stream(
        [
            {
                "kind": "custom",
                "design": 1,
                "transition": 0.8,
                "state_cov": 2,
                "obs_cov": 1,
                "obs_intercept": 50,
            }
        ],
        _at(0, 1, 4),
    ),
    "nested": Stream(
        [LEVEL | {"period": "15min", "columns": {"time": "m.time", "values": ["kw.0"], "series": "m.id"}}],
        [
            {"m": {"id": 17, "time": "2024-03-01T08:15:02Z"}, "kw": ["3.2"], "firmware": "4.1"},
            {"m": {"id": "b", "time": "2024-03-01T08:15:00Z"}, "kw": [7.0, 1.0]},
            {"m": {"id": 17, "time": "2024-03-01T09:59:40+01:00"}, "kw": [3.9]},
        ],
        keys=(None,),
    ),
    "months": Stream([LEVEL | {"period": "1mo"}], _at("2023-11", "2023-12-31", "2024-02-15", 20240301)),
    "weekdays": Stream([LEVEL | {"period": "1b"}], _at("2024-03-01", "2024-03-02", "2024-03-05")),
    "clocks-go-back": Stream(
        [LEVEL | {"period": "1h", "timezone": "Europe/Berlin"}],
        _at("2023-10-29 01:00", "2023-10-29 02:00", "2023-10-29 02:00", "2023-10-29 03:00"),
    ),
    "epoch-numbers": Stream(
        [LEVEL | {"period": "1s", "epoch_unit": "ms"}], _at(1709280000000, "1709280001020", 1709280005000)
    ),
    "record-timestamps": Stream(
        [LEVEL | {"period": "1min"}],
        [{"y": y} for y in Y[:3]],
        timestamps=[1709280000000, 1709280061000, 1709280240000],
    ),
    "continuous": Stream(
        [TREND | {"period": "continuous"}], _at(*(1709280000 + s for s in (0, 1.5, 2, 9.25)))
    ),
    "patterns": Stream(
        [
            LEVEL | {"name": "any"},
            TREND | {"name": "pumps", "series": "pump-*"},
            LEVEL | {"name": "one", "series": "pump-1", "params": {"obs_var": 9.0, "level_var": 0.1}},
        ],
        _at(0, 0, 0, 1, 1, 1),
        keys=(b"pump-1", b"pump-2", "Zürich".encode()),
    ),
    "no-model": Stream([LEVEL | {"series": "a"}], _at(0, 0), keys=(b"a", b"b")),
    "dead-letters": Stream(
        [LEVEL | {"max_gap": 100}],
        [
            *_at(0),
            b"",
            b'{"t": 1, "y": ',
            [1, 2],
            {"t": 1, "why": 3.0},
            {"t": 1, "y": "many"},
            {"t": "soon", "y": 3.0},
            {"t": 1, "y": [1.0, 2.0]},
            {"t": 1, "y": 3.0, "obs_var": -1.0},
            {"t": 1, "y": 1e200},
            {"t": 500, "y": 3.0},
            {"t": 1, "y": 3.0, "padding": "x" * 600_000},
            _nested(70),
            {"t": 1, "y": 51.0},
        ],
    ),
}
CODECS = {
    "json": (lambda message: json.dumps(message).encode(), json.loads),
    "msgpack": (msgpack.packb, msgpack.unpackb),
}


def outputs(name, encoding="json"):
    stream, (encode, decode) = STREAMS[name], CODECS[encoding]
    catalog = Catalog([Document.from_dict(spec) for spec in stream.specs])
    engine = Engine(catalog, Options(encoding=encoding, **stream.options or {}))
    values = [each if isinstance(each, bytes) else encode(each) for each in stream.messages]
    keys = [stream.keys[index % len(stream.keys)] for index in range(len(values))]
    outcome = engine.process(keys, values, stream.timestamps)
    return plain(
        {
            "keys": [key.decode() for key in outcome.keys],
            "sources": outcome.sources,
            "results": [decode(value) for value in outcome.values],
            "rejections": [[each.index, each.code] for each in outcome.rejections],
        }
    )
