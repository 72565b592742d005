"""Matrices, components, unknown parameters, the clock and the model document."""
