"""The model document: its keys, its syntax and its files."""

from streamfilter.model.columns import Columns
from streamfilter.model.document.document import Document, default_series
from streamfilter.model.document.end import End
from streamfilter.model.document.files import read_documents, write_documents
from streamfilter.model.saving import FORMAT

__all__ = ["FORMAT", "Columns", "Document", "End", "default_series", "read_documents", "write_documents"]
