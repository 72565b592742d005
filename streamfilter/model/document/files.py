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
            documents.append(Document.from_dict(keys))
            place = ""
    except InputError as error:
        raise type(error)(f"{path}{place}: {error}") from None
    return documents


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
