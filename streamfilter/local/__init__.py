"""The embedded host: files or a pipe, with state in SQLite."""
