"""From messages and rows to columns of series, times and values."""
