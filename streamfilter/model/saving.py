"""Writing model documents. It knows a model by its spec alone, so that `Model` can save itself."""

import hashlib
import os
from pathlib import Path
from typing import Any

import msgspec

from streamfilter.atomic import atomic_write
from streamfilter.model.clock.clock import Clock
from streamfilter.model.columns import Columns

FORMAT = 1
NEWEST_FORMAT = 2  # written only where a reader of format 1 could not run the model
DEFAULT_NAME, EVERY_SERIES = "model", "*"
CLOCK_KEYS = ("period", "timezone", "epoch_unit", "origin")
_NEWER_KEYS = {"local_seasons", "adaptive", "combine", "counter"}

Keys = dict[str, Any]


def version_of(spec: Keys, columns: Columns, clock: Clock, end: Any = None, **settings: Any) -> str:
    content = {"model": spec, "columns": columns.to_dict(), "clock": clock.identity, "end": end, **settings}
    # MessagePack has one spelling for each float; JSON has many.
    return hashlib.sha256(msgspec.msgpack.encode(content, order="sorted")).hexdigest()[:12]


def document_keys(
    version: str, spec: Keys, columns: Columns, clock: Clock, name: str, series: str, **settings: Any
) -> Keys:
    newer_keys = settings.keys() & _NEWER_KEYS or settings.get("transform") == "log1p"
    newer_keys = newer_keys or any(key.startswith(("alert_", "silent_")) for key in settings)
    newer = isinstance(columns.series, tuple) or newer_keys or clock.step.days
    number = NEWEST_FORMAT if newer else FORMAT
    keys = {"format": number, "version": version, "name": name, "series": series, **spec}
    keys |= {key: getattr(clock, key) for key in CLOCK_KEYS if getattr(clock, key) != getattr(Clock, key)}
    return keys | settings | {"columns": columns.to_dict()}


def encode(keys: Keys) -> bytes:
    return msgspec.json.encode(keys, enc_hook=lambda array: array.tolist())


def write_encoded(path: str | os.PathLike[str], lines: list[bytes]) -> None:
    target = Path(path)
    if len(lines) == 1 and target.suffix.lower() not in (".jsonl", ".ndjson"):
        lines = [msgspec.json.format(lines[0])]
    with atomic_write(target) as file:
        file.writelines(line + b"\n" for line in lines)


def save_spec(
    path: str | os.PathLike[str], spec: Keys, regressors: int, continuous: bool, inputs: int
) -> None:
    """Write the document that has this model and the default of every other key."""
    columns = Columns().with_regressors(regressors).with_inputs(inputs)
    clock = Clock("continuous" if continuous else None)
    keys = document_keys(version_of(spec, columns, clock), spec, columns, clock, DEFAULT_NAME, EVERY_SERIES)
    write_encoded(path, [encode(keys)])
