"""The demo: fit the early Mauna Loa CO2 record, then stream the rest."""
