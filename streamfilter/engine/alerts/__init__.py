"""Alerts: the incidents of each series, found in its results and in the passing of time."""
