"""The embedded host: files or a pipe, with the state in SQLite."""

from streamfilter.local.files import Files
from streamfilter.local.runner import Summary, run

__all__ = ["Files", "Summary", "run"]
