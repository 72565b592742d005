"""The embedded host: files or a pipe, with the state in SQLite."""

from streamfilter.local.runner import Files, Summary, run

__all__ = ["Files", "Summary", "run"]
