"""Where a reading goes among those of its series: the rule for untimed, repeated, late and revised ones.

The batch kernel, the replay of late data and the histories to fit all take it from here.
"""

import math
from bisect import bisect_left
from operator import attrgetter

import msgspec
import numpy as np

from streamfilter.engine.layout import NO_TICK, Floats, Index, Ints
from streamfilter.engine.state.window import NAN_BYTES, Entry
from streamfilter.model.document import Document

_tick = attrgetter("tick")


def tick_for(given: int, repeat: int, last: int, end: int) -> int:
    """The tick of a reading whose series has reached `last`, or else may start from a fit's `end`.

    One without a time is the next step. A local time that is passed twice moves on to its `repeat`.
    """
    if given != NO_TICK:
        return repeat if given <= last else given
    known = last if last != NO_TICK else end
    return 0 if known == NO_TICK else known + 1


def gap_between(last: int, tick: int, continuous: bool) -> int:
    """The ticks that a reading skips, which `max_gap` limits."""
    return 0 if last == NO_TICK else tick - last - (not continuous)


class OpenPeriods(msgspec.Struct, gc=False):
    """The readings of a series that a late one may still change. They rise in time, from after `floor`."""

    lateness: int
    continuous: bool
    floor: int
    entries: list[Entry]

    @property
    def last(self) -> int:
        return self.entries[-1].tick if self.entries else self.floor

    def too_old(self, last: int) -> int:
        """The newest tick that `lateness` does not reach. In continuous time it counts readings instead."""
        return self.floor if self.continuous else last - self.lateness

    def revise(self, entry: Entry) -> int | None:
        """Take a reading that is not past the last. Returns its place, or None if it adds nothing."""
        entries = self.entries
        place = revised = bisect_left(entries, entry.tick, key=_tick)
        if entries[place].tick != entry.tick:
            entries.insert(place, entry)
            revised += 1
        elif (entry := _merged(entries[place], entry)).content != entries[place].content:
            entries[place] = entry
        else:
            return None
        entries[revised:] = [
            msgspec.structs.replace(old, revision=old.revision + 1) for old in entries[revised:]
        ]
        return place

    def close(self) -> list[Entry]:
        """Give up the readings that can no longer change."""
        entries, closed = self.entries, []
        too_old = self.too_old(self.last)
        while len(entries) > self.lateness or (entries and entries[0].tick <= too_old):
            self.floor = entries[0].tick
            closed.append(entries.pop(0))
        return closed


def long_gaps(ticks: Ints, document: Document) -> Index:
    """The positions among rising ticks after which more is skipped than the document believes."""
    return np.flatnonzero(np.diff(ticks) - (not document.clock.continuous) > document.gap_limit)


def _merged(old: Entry, new: Entry) -> Entry:
    """A period after another message for it: each value that the message has replaces the old one."""
    y, old_y = np.frombuffer(new.y), np.frombuffer(old.y)
    given = ~np.isnan(y)
    kept = ~given & ~np.isnan(old_y)
    exog = np.frombuffer(new.exog)
    obs_cov, design = new.obs_cov, new.design
    if not given.any() or (given == ~np.isnan(old_y)).all():
        # A corrected value is still from the same sensor, unless the message says otherwise.
        obs_cov, design = obs_cov or old.obs_cov, design or old.design
    elif kept.any():
        # A sensor that joins the period does not take on what another said of itself.
        joins = (given & np.isnan(old_y)).any()
        obs_cov = _merged_noise(old, new, given) if obs_cov or (joins and old.obs_cov) else old.obs_cov
        design = _merged_design(old, new, given) if design or (joins and old.design) else old.design
    return Entry(
        old.tick,
        old.revision,
        old.time,  # consumers know a period by its time, and a second sensor's may differ by its jitter
        np.where(given, y, old_y).tobytes(),
        np.where(np.isnan(exog), np.frombuffer(old.exog), exog).tobytes(),
        obs_cov,
        design,
        new.future or old.future,
    )


def _matrices(old: bytes, new: bytes, rows: int) -> tuple[Floats, Floats]:
    blank = NAN_BYTES * (len(old or new) // 8)
    return np.frombuffer(old or blank).reshape(rows, -1), np.frombuffer(new or blank).reshape(rows, -1)


def _merged_noise(old: Entry, new: Entry, given: np.ndarray) -> bytes:
    """Values that came in different messages have independent noise, unless both use the model's."""
    before, after = _matrices(old.obs_cov, new.obs_cov, len(given))
    cov = np.where(np.outer(given, given), after, before)
    by_model = np.isnan(cov.diagonal())
    across = given[:, None] != given
    cov[across] = np.where(np.outer(by_model, by_model), math.nan, 0.0)[across]
    unchanged = np.array_equal(after[np.ix_(given, given)], before[np.ix_(given, given)], equal_nan=True)
    return old.obs_cov if unchanged else cov.tobytes()


def _merged_design(old: Entry, new: Entry, given: np.ndarray) -> bytes:
    before, after = _matrices(old.design, new.design, len(given))
    return np.where(given[:, None], after, before).tobytes()
