"""The Kafka host: a worker that filters a topic exactly once, and the tools around it."""
