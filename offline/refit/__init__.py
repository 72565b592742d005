"""Refitting a fleet from its stream: read the history, hold a trial for each series, publish the winners."""
