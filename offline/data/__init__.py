"""Tables and stored messages as series to fit."""
