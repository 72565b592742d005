"""A dump of a topic, with one message a line, read by a source's rules."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import msgspec

from streamfilter.engine.outcome import MALFORMED
from streamfilter.errors import InputError, Problem
from streamfilter.sources.paths import KEY, TOPIC
from streamfilter.sources.rules import Rules
from streamfilter.sources.source import Source

_BINARY = ("msgpack", "avro", "protobuf")


def dump_rules(source: Source) -> tuple[tuple[str, ...], Callable[[str], list[dict[str, Any] | Problem]]]:
    """The columns, and a function from a line to its rows and the problem of what it cannot read."""
    roots = {path.root for path in source.paths}
    if KEY in roots:
        raise InputError(
            "the source reads the records' keys, which a dump lacks: name a field in their place"
        )
    if TOPIC in roots and len(source.topics) != 1:
        raise InputError("the source reads the topic's name: list just the dump's topic in `topics`")
    # The usual tools print binary messages as JSON.
    as_text = replace(source, format="json") if source.format in _BINARY else source
    rules, topic = Rules(as_text), next(iter(source.topics), None)

    def read(line: str) -> list[dict[str, Any] | Problem]:
        try:
            found = rules.readings(topic, None, line.encode(), 0)
        except UnicodeEncodeError:
            return [Problem(MALFORMED, "the line is not UTF-8; name the file's encoding with --charset")]
        rows: list[dict[str, Any] | Problem] = [
            {"series": key.decode(), **msgspec.msgpack.decode(value)}
            for key, value in zip(found.keys, found.values, strict=True)
        ]
        return [*rows, found.problem] if found.problem else rows

    return ("series", *source.fields), read
