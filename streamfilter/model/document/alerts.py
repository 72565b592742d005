"""The keys of a document that turn alerts on."""

import math
from collections.abc import Mapping
from typing import Any

from streamfilter.errors import InputError
from streamfilter.model.columns import is_real
from streamfilter.text import quoted

#: Any one of these gives a model alerts.
TRIGGERS = ("alert_threshold", "alert_above", "alert_below", "silent_after")
ALERT_KEYS = (*TRIGGERS, "alert_hold", "alert_ahead")
_LONGEST = 10**9  # periods or seconds


def checked_alerts(given: Mapping[str, Any], continuous: bool) -> dict[str, Any]:
    """The values of all ALERT_KEYS, each None or a plain number. An InputError if they cannot be used."""
    keys = {key: None if given[key] is None else _checked(key, given[key], continuous) for key in ALERT_KEYS}
    above, below = keys["alert_above"], keys["alert_below"]
    if above is not None and below is not None and below >= above:
        raise InputError(
            f"alert_below is {below} and alert_above {above}, so every value would alert; swap them"
        )
    if keys["alert_ahead"] and above is None and below is None:
        raise InputError("alert_ahead needs a limit to look for; set alert_above or alert_below")
    return keys


def _checked(key: str, value: Any, continuous: bool) -> float | None:
    number = float(value) if is_real(value) and abs(value) < 1e300 else math.nan
    if key == "alert_threshold":
        if 0 <= number < 1:
            return number or None
        cure = "a probability, such as 0.0001"
    elif key in ("alert_above", "alert_below"):
        if not math.isnan(number):
            return number
        cure = "a number in the data's units"
    else:
        in_seconds = continuous and key != "alert_hold"
        if (0 < number <= _LONGEST and (in_seconds or number % 1 == 0)) or (key, number) == (
            "alert_ahead",
            0,
        ):
            return (number if number % 1 else int(number)) or None
        unit = "seconds" if in_seconds else "readings" if continuous else "whole periods"
        cure = f"a positive number of {unit}, up to {_LONGEST:,}"
    raise InputError(f"{key} is {quoted(value)}; give {cure}")
