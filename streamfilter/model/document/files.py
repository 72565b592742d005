"""Files of model documents."""

import os
from collections.abc import Iterable
from pathlib import Path

from streamfilter.errors import InputError
from streamfilter.model.document.document import Document
from streamfilter.model.document.syntax import parse_file
from streamfilter.model.labels import Names
from streamfilter.model.model import Model, with_names
from streamfilter.model.saving import (
    write_encoded,
)
from streamfilter.text import quoted

OVERRIDE = "override"


def read_documents(path: str | os.PathLike[str]) -> list[Document]:
    """The documents in the TOML, JSON or JSON Lines file at `path`, in their order.

    Raises:
        InputError: As `Document.from_dict`, or the syntax is wrong. The message names the place.
        OSError: The file cannot be read.
    """
    documents = []
    place = ""
    try:
        for place, keys in parse_file(Path(path).read_bytes(), Path(path).suffix):
            documents += _with_overrides(keys)
            place = ""
    except InputError as error:
        raise type(error)(f"{path}{place}: {error}") from None
    return documents


def _with_overrides(keys: object) -> list[Document]:
    """The document, and for each id or pattern of an `[[override]]` a copy with that table's keys."""
    if not isinstance(keys, dict) or OVERRIDE not in keys:
        return [Document.from_dict(keys)]
    common = {key: value for key, value in keys.items() if key != OVERRIDE}
    first, tables = Document.from_dict(common), keys[OVERRIDE]
    documents = {first.series: first}
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError("override is no list of tables; begin each with the line [[override]]")
    for number, table in enumerate(tables, 1):
        try:
            if not (names := table.get("series")):
                raise InputError('it has no series; add ids or patterns, such as series = ["*/used"]')
            for name in names if isinstance(names, list) else [names]:
                own = common | table | {"series": name}
                document = Document.from_dict({key: own[key] for key in own if table.get(key) is not False})
                if documents.setdefault(document.series, document) is not document:
                    raise InputError(f"series {quoted(name)} has a model already; name it in one place")
        except InputError as error:
            raise type(error)(f"override {number}: {error}") from None
    return list(documents.values())


def write_documents(path: str | os.PathLike[str], documents: Iterable[Document]) -> None:
    """Replace the file at `path` in one step, so that a reader never sees half of it.

    One of `documents` alone is indented JSON; several, or any under .jsonl or .ndjson, are JSON Lines.
    """
    write_encoded(path, [document.to_json() for document in documents])


def load(path: str | os.PathLike[str], series: str | None = None) -> Model:
    """The model in a document or spec. Under a `transform` it is a model of the logarithms.

    Args:
        path: A TOML, JSON or JSON Lines file.
        series: In a file of many, the document whose `series` is exactly this.

    Raises:
        InputError: The file holds no valid document, several and no `series` is given, or none for it.
        OSError: The file cannot be read.

    Example:
        >>> sf.local_level().with_params([2.0, 1.0]).save("model.json")
        >>> sf.load("model.json").params
        {'obs_var': 2.0, 'level_var': 1.0}
    """
    documents = read_documents(path)
    if series is None and len(documents) > 1:
        raise InputError(
            f"{path} holds {len(documents)} models; pick one, as in series={documents[0].series!r}"
        )
    for document in reversed(documents):
        if series in (None, document.series):
            columns = document.columns
            values = columns.values if len(columns.values) > 1 else ()
            return with_names(document.model, Names(values, columns.exog, columns.control))
    raise InputError(f"{path} has no model for series {series!r}; its first is for {documents[0].series!r}")
