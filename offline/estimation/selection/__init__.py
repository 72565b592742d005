"""Choosing a model for the data: `--model auto` and `choose_model`."""
