"""`Model.save` and `load`: a bare model in a model document."""

import os

from streamfilter.errors import InputError
from streamfilter.model.document.document import Document, read_documents, write_documents
from streamfilter.model.model import Model


def save(model: Model, path: str | os.PathLike[str]) -> None:
    write_documents(path, [Document(model)])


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
