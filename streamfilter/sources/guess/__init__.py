"""Guessing a source and its models from a sample of records. Nothing here knows Kafka."""
