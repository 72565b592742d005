"""Other ways to do the worker's job. Each is a program of its own: BOOTSTRAP APP and its settings."""
