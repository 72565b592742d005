"""The Kafka host."""
