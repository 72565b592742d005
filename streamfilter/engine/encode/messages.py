"""Results as JSON, msgpack or Avro messages."""

import math
from collections.abc import Mapping
from functools import lru_cache
from itertools import chain, count, islice
from typing import Any

import msgspec
import numpy as np

from streamfilter.engine.columns import Coded
from streamfilter.engine.encode.avro import avro_labels, avro_schema, avro_text, wire_header
from streamfilter.engine.encode.template import (
    AVRO,
    FLOAT,
    HOLE,
    JSON,
    MSGPACK,
    SERIES,
    Template,
    fill,
    template_of,
)
from streamfilter.engine.form import Form
from streamfilter.engine.layout import Floats, plain_time
from streamfilter.engine.packed import Packed

#: By field, a list or Coded with the items of each result in turn, or one value for them all.
#: The series ids are Packed.
ChosenLabels = dict[str, Any]


def as_text(labels: ChosenLabels) -> ChosenLabels:
    """The labels as JSON has them, with columns as lists: series ids and dates are strings."""
    listed = {name: label.tolist() if isinstance(label, Coded) else label for name, label in labels.items()}
    if "series" in labels:
        listed["series"] = [key.decode() for key in labels["series"]]
    times = {name: listed[name] for name in ("t", "forecast_t") if name in labels}
    return listed | dict(msgspec.to_builtins(times, enc_hook=plain_time))


def encode_messages(
    labels: ChosenLabels,
    form: Form,
    numbers: Floats,
    encoding: str,
    schema_ids: Mapping[str, int] | None,
    ending: bytes = b"",
) -> Packed:
    """A message for each row of `numbers` (n, width), each with this `ending`."""
    header, series = b"", [labels["series"]] if "series" in labels else []
    labels = {name: label for name, label in labels.items() if name != "series"}
    if encoding == "avro":
        labels = avro_labels(labels)
        header = b"" if schema_ids is None else wire_header(schema_ids[avro_schema(form)])
    columns = {name: label for name, label in labels.items() if isinstance(label, list | Coded)}
    shared = tuple((name, ... if name in columns else label) for name, label in labels.items())
    template = _message_template(shared, form, encoding, header, ending)
    return fill(template, list(columns.values()), form.pick(numbers), *series)


@lru_cache(maxsize=256)
def _message_template(
    labels: tuple[tuple[str, Any], ...], form: Form, encoding: str, header: bytes, ending: bytes
) -> Template:
    """One result is encoded, with a hole for each value that differs between results."""
    shared = {name: label for name, label in labels if label is not ...}
    columns = count()
    sources: list[int] = []
    for name, shape in form.chosen.items():
        if name == "series":
            sources.append(SERIES)
        elif (name, ...) in labels:
            sources += islice(columns, math.prod(shape))
        elif name not in shared:
            sources += [FLOAT] * math.prod(shape)
    if encoding == "avro":
        return template_of(header + avro_text(form, shared) + ending, sources, AVRO)
    if form.flat:
        example = dict.fromkeys(chain.from_iterable(form.cells.values()), ...)
    else:
        example = {name: np.full(shape, ...).tolist() for name, shape in form.chosen.items()}
    library, syntax = (msgspec.json, JSON) if encoding == "json" else (msgspec.msgpack, MSGPACK)
    text = library.encode(example | shared, enc_hook=lambda _: msgspec.Raw(HOLE))
    return template_of(text + ending, sources, syntax)
