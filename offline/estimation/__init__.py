"""Maximum likelihood: for one series, for each of many, or for all at once."""
