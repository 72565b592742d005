"""Telling a running total from a gauge.

A disk that fills only rises too, so the name counts as well. In doubt it is a gauge: a trend follows a
total well enough, while a gauge that is read as a counter gives a false increase at every drop.
"""

import re
from collections.abc import Sequence
from enum import Enum

import numpy as np

from streamfilter.kernels.layout import Array
from streamfilter.sources.guess.words import words_of


def _any_of(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"\b(?:{pattern})\b")


_GAUGE = _any_of(
    "used|usage|free|avail|available|percent|pct|ratio|rate|per|level|size|temp|temperature|load|current|"
    "active|open|pending|queue|lag|depth|avg|mean|max|min|capacity|fill|progress|price|age|last|power|voltage"
)
_STORES = "disk|fs|filesystem|storage|mem|memory|heap|swap|inodes|tank|battery"
_STORE, _SIZE = _any_of(_STORES), _any_of(f"(?:{_STORES}|used|free|size) total")
_COUNTER = _any_of(
    "uptime|odometer|(?:bytes|packets|octets) (?:recv|sent|received|in|out)|(?:err|drop) (?:in|out)|"
    "(?:rx|tx) (?:bytes|packets|errors|dropped)|(?:read|write|io) (?:bytes|time)|"
    "(?:in|out) (?:octets|bytes|packets|errors|dropped)|(?:ip|icmp|tcp|udp) (?:in|out)[a-z]+|"
    "reads|writes|context switches|interrupts|processes forked|time (?:user|system|idle|iowait)"
)
_PRESENT = _any_of("process(?:es)?|threads?|users?|connections?|sessions?|clients?|online")  # these also go
_COUNTING = _any_of("total|count|counter|sum|bucket|requests|errors|energy|kwh|wh|pulses|cumulative")
_RISES_WITH_A_NAME, _RISES_ALONE = 6, 20


class Nature(Enum):
    GAUGE = "gauge"
    RISING = "rising"  # read as a gauge, though it could be a total
    COUNTER = "counter"


def nature_of(name: str, context: str, series: Sequence[Array], declared: bool | None) -> Nature:
    """Of one metric, from its `name`, the words around that, and each of its series' values in time order.

    `declared` is whether the messages call it a counter, if they say.
    """
    earlier = np.concatenate([values[:-1] for values in series])
    later = np.concatenate([values[1:] for values in series])
    every = np.concatenate(series)
    rises, drops = int((later > earlier).sum()), later < earlier
    # A restart is rare, and goes back to about nothing.
    resets = int((drops & (later <= 0.5 * earlier)).sum())
    if (every < 0).any() or drops.sum() > min(resets, rises // 20):
        return Nature.GAUGE
    if declared is not None:
        return Nature.COUNTER if declared else Nature.GAUGE
    own, around = " ".join(words_of(name)), " ".join(words_of(f"{context} {name}"))
    # Prometheus' convention. Among Telegraf's fields, a total is as often a size.
    if name.endswith("_total") and not _SIZE.search(own) and (not context or rises >= _RISES_WITH_A_NAME):
        return Nature.COUNTER
    if _GAUGE.search(own):
        return Nature.GAUGE
    counting = _COUNTING.search(own) and not _STORE.search(own) and not _PRESENT.search(around)
    if _COUNTER.search(own) or (counting and rises >= _RISES_WITH_A_NAME):
        return Nature.COUNTER
    return Nature.GAUGE if rises < _RISES_ALONE or _STORE.search(around) else Nature.RISING
