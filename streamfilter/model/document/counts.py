"""The keys of a document that count periods, and so may be written as durations."""

from collections.abc import Mapping
from typing import Any

from streamfilter.limits import MAX_LATENESS
from streamfilter.text.durations import SECOND, Period, count_of, periods_in, season_of


def with_counts(keys: Mapping[str, Any], step: Period) -> dict[str, Any]:
    """The keys with each duration as a number, which is what a document stores."""
    counts = dict(keys)
    if isinstance(season := keys.get("season"), list):
        counts["season"] = [season_of(each, step) for each in season]
    elif isinstance(season, str):
        counts["season"] = season_of(season, step)
    if isinstance(lateness := keys.get("lateness"), str):
        counts["lateness"] = count_of(lateness, step, "lateness", MAX_LATENESS)
    if isinstance(hold := keys.get("alert_hold"), str):
        counts["alert_hold"] = count_of(hold, step, "alert_hold")
    for key in ("max_gap", "alert_ahead", "silent_after"):
        if isinstance(span := keys.get(key), str):
            in_seconds = step.unit == "continuous"
            counts[key] = (
                float(periods_in(span, step, key) / SECOND) if in_seconds else count_of(span, step, key)
            )
    return counts
