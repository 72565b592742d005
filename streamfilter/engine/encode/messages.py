"""Results as JSON, msgpack or Avro messages."""

import math
from collections.abc import Mapping
from functools import lru_cache
from itertools import chain
from typing import Any

import msgspec
import numpy as np

from streamfilter.engine.encode.avro import avro_labels, avro_schema, avro_text, wire_header
from streamfilter.engine.encode.template import AVRO, FLOAT, HOLE, JSON, MSGPACK, Template, fill, template_of
from streamfilter.engine.form import Form
from streamfilter.engine.layout import Floats, plain_time

#: By field, a list with the items of each result in turn, or one value for them all.
ChosenLabels = dict[str, Any]


def as_text(labels: ChosenLabels) -> ChosenLabels:
    """The labels as JSON has them: series ids and dates are strings."""
    times = {name: labels[name] for name in ("t", "forecast_t") if name in labels}
    return _with_text_ids(labels) | dict(msgspec.to_builtins(times, enc_hook=plain_time))


def _with_text_ids(labels: ChosenLabels) -> ChosenLabels:
    return labels | {"series": [key.decode() for key in labels["series"]]} if "series" in labels else labels


def encode_messages(
    labels: ChosenLabels, form: Form, numbers: Floats, encoding: str, schema_ids: Mapping[str, int] | None
) -> list[bytes]:
    """A message for each row of `numbers` (n, width)."""
    header = b""
    if encoding == "json":
        labels = _with_text_ids(labels)
    elif encoding == "avro":
        labels = avro_labels(labels)
        header = b"" if schema_ids is None else wire_header(schema_ids[avro_schema(form)])
    shared = tuple((name, ... if isinstance(label, list) else label) for name, label in labels.items())
    lists = [label for label in labels.values() if isinstance(label, list)]
    return fill(_message_template(shared, form, encoding, header), lists, form.pick(numbers))


@lru_cache(maxsize=256)
def _message_template(
    labels: tuple[tuple[str, Any], ...], form: Form, encoding: str, header: bytes
) -> Template:
    """One result is encoded, with a hole for each value that differs between results."""
    shared = {name: label for name, label in labels if label is not ...}
    lists = [name for name, label in labels if label is ...]
    sources = []
    for name, shape in form.chosen.items():
        if name not in shared:
            source = lists.index(name) if name in lists else len(lists) if encoding == "json" else FLOAT
            sources += [source] * math.prod(shape)
    if encoding == "avro":
        return template_of(header + avro_text(form, shared), sources, AVRO)
    if form.flat:
        example = dict.fromkeys(chain.from_iterable(form.cells.values()), ...)
    else:
        example = {name: np.full(shape, ...).tolist() for name, shape in form.chosen.items()}
    library, syntax = (msgspec.json, JSON) if encoding == "json" else (msgspec.msgpack, MSGPACK)
    text = library.encode(example | shared, enc_hook=lambda _: msgspec.Raw(HOLE))
    return template_of(text, sources, syntax)
