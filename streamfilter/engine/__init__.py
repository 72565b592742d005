"""Keyed series: messages in; results, rejections and changed states out. No I/O and no wall clock."""

from streamfilter.engine.alerts.records import Alert
from streamfilter.engine.arrays import Steps
from streamfilter.engine.catalog import Catalog
from streamfilter.engine.engine import Engine
from streamfilter.engine.options import Options
from streamfilter.engine.outcome import CODES, STATUSES, Health, Outcome, Rejection
from streamfilter.engine.state.records import describe_state
from streamfilter.engine.stored_messages import DecodedHistory, decode_history, message_series
from streamfilter.engine.warming import warm_up

__all__ = [
    "CODES",
    "STATUSES",
    "Alert",
    "Catalog",
    "DecodedHistory",
    "Engine",
    "Health",
    "Options",
    "Outcome",
    "Rejection",
    "Steps",
    "decode_history",
    "describe_state",
    "message_series",
    "warm_up",
]
