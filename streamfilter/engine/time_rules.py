"""A document's limits on time, as step/timeline.py applies them."""

from typing import NamedTuple

from streamfilter.model.document import Document
from streamfilter.text.durations import MINUTE

#: A wrong time that is no further ahead costs no more readings than this, and needs no mending.
ORDINARY_PERIODS = 10
#: The same for continuous time, where a stored state does not say how far apart readings usually lie.
ORDINARY_PAUSE = 15 * MINUTE


class TimeRules(NamedTuple):
    """Gaps are in ticks."""

    lateness: int
    continuous: bool
    gap_limit: int  # a reading that skips more is a stray
    jump: int  # a reading that skips more makes a jump
    bridge: int  # a series starts afresh after a longer outage

    @classmethod
    def of(cls, document: Document) -> "TimeRules":
        clock, lateness, limit = document.clock, document.lateness, document.gap_limit
        jump = ORDINARY_PAUSE if clock.continuous else ORDINARY_PERIODS + lateness
        return cls(lateness, clock.continuous, limit, jump, max(limit, clock.default_gap_limit))

    @property
    def ordinary_gap(self) -> int:
        return min(self.gap_limit, self.jump)
