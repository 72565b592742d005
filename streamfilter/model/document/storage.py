"""Files of model documents."""

import os
from collections.abc import Iterable
from pathlib import Path

from streamfilter.errors import InputError
from streamfilter.model.document.document import Document
from streamfilter.model.document.syntax import parse_file
from streamfilter.model.model import Model
from streamfilter.model.saving import write_encoded


def read_documents(path: str | os.PathLike[str]) -> list[Document]:
    """The documents in a TOML, JSON or JSON Lines file."""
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
    write_encoded(path, [document.to_json() for document in documents])


def load(path: str | os.PathLike[str], series: str | None = None) -> Model:
    """The model in a document or spec. `series` picks one from a file of many.

    Under `transform = "log"` it is a model of the logarithms.
    """
    documents = read_documents(path)
    if series is None and len(documents) > 1:
        raise InputError(
            f"{path} holds {len(documents)} models; pick one, as in series={documents[0].series!r}"
        )
    for document in reversed(documents):
        if series in (None, document.series):
            return document.model
    raise InputError(f"{path} has no model for series {series!r}; its first is for {documents[0].series!r}")
