"""Estimation, smoothing, simulation and refits."""
