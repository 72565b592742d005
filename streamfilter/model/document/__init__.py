"""The model document: its keys, its syntax and its files."""

from streamfilter.model.columns import Columns
from streamfilter.model.document.document import (
    Document,
    End,
    default_series,
    read_documents,
    write_documents,
)
from streamfilter.model.saving import FORMAT

__all__ = ["FORMAT", "Columns", "Document", "End", "default_series", "read_documents", "write_documents"]
