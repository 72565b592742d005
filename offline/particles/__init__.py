"""The tempered particle filter, for models that are not linear or not Gaussian."""
