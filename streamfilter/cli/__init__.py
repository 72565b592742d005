"""The `streamfilter` program."""
