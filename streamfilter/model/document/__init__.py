"""The model document: its keys, its syntax and its files."""

from streamfilter.model.document.document import (
    FORMAT,
    Document,
    default_series,
    read_documents,
    write_documents,
)
from streamfilter.model.document.parts import Columns, End

__all__ = ["FORMAT", "Columns", "Document", "End", "default_series", "read_documents", "write_documents"]
