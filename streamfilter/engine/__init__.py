"""Keyed series: messages in; results, rejections and changed states out. No I/O and no wall clock."""

from streamfilter.engine.options import Options
from streamfilter.engine.outcome import CODES, STATUSES, Health, Outcome, Rejection

__all__ = ["CODES", "STATUSES", "Health", "Options", "Outcome", "Rejection"]
