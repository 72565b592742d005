"""The part of a worker that turns other topics into keyed observations, exactly once."""
