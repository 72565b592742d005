"""Feeding an application on the real broker, and asking what a refit did to it."""

import msgpack

from streamfilter.model.document import Document
from tests.kafka.processes import json_lines
from tests.offline.refit.series import rows


def messages(fleet, first=0, stop=None):
    """Periods `first` to `stop` of each series, interleaved."""
    columns = [
        [(name, msgpack.packb(row)) for row in rows(y[first:stop], first)] for name, y in fleet.items()
    ]
    return [message for period in zip(*columns, strict=True) for message in period]


def refit(pipeline, *arguments):
    return {row["series"]: row for row in json_lines(pipeline.command("refit", "--json", *arguments).stdout)}


def decided(verdicts, decision="published"):
    return {name for name, verdict in verdicts.items() if verdict["decision"] == decision}


def in_force(pipeline):
    """By series or pattern, as another client reads the topic."""
    latest = {}
    for message in pipeline.judge.messages(pipeline.app.models):
        latest.pop(message.key(), None)
        latest[message.key()] = message.value()
    documents = [Document.from_json(text) for text in latest.values() if text]
    return {document.series: document for document in documents}
