"""Keyed series: messages in, results and changed states out."""
