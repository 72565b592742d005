"""The kinds of model, each of which builds matrices from its parameters."""
