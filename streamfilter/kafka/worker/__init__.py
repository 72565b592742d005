"""The worker, which filters a topic exactly once."""
