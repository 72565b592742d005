"""Smoothers and simulation smoothers: the states and shocks given all the data."""
