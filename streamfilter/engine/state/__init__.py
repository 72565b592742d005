"""The states of all series, in memory and as stored."""
