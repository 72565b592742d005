"""Which times a series believes, and how it mends itself after a wrong one or a long outage.

A series that jumps ahead keeps its state from before the jump for a few readings. A stray is a reading
that falls into the time which that jump skipped, or further ahead than `max_gap`. A rising run of strays
outweighs the series' own time. A resent reading lies in no skipped time, so it is never a stray.

The replay of the engine and the histories to fit both take the rule from here. The batch kernel knows only
`TimeRules.ordinary_gap` and `YOUNG`, and leaves whatever they do not clear to the replay.
"""

from typing import Any, NamedTuple

import msgspec
import numpy as np

from streamfilter.engine.decode.readings import Readings
from streamfilter.engine.layout import DUPLICATE, GAP_TOO_LARGE, LATE, NO_TICK, UNSTARTED, YOUNG, Index, Ints
from streamfilter.engine.state.doubts import MOST_JUMPS, Doubts, Jump
from streamfilter.engine.state.window import Entry, contents, readings_of
from streamfilter.engine.step.placement import OpenPeriods, gap_between, long_gaps, tick_for
from streamfilter.engine.time_rules import ORDINARY_PERIODS, TimeRules
from streamfilter.model.document import Document

#: The last of so many strays in a row is believed.
STRAYS_BELIEVED = 4
#: A jump can be undone until the series has taken more readings than this, its own included.
DOUBTED_READINGS = 5
#: A gap of so many times the longest that is bridged is no outage, but a number of another kind.
ABSURD = 100_000


class Refusal(NamedTuple):
    status: int
    tick: int  # that the reading is measured against
    gap: int = 0


class Timeline(OpenPeriods):
    """One series' readings in time. A subclass keeps what they add up to, through the last five methods."""

    rules: TimeRules
    periods: int  # as the counter PERIOD
    doubts: Doubts
    end: int  # the tick of a fit's end state that an unstarted series may start from
    end_periods: int

    def tick_of(self, given: int, repeat: int) -> int:
        return tick_for(given, repeat, self.last, self.end if self.periods == UNSTARTED else NO_TICK)

    def take(self, entry: Entry) -> Refusal | None:
        """Put a reading in its place, or say why it has none. A refused one may still count as a stray."""
        tick, believed = entry.tick, False
        if tick <= self.last and not (believed := self._goes_back_for(tick)):
            return self._insert(entry)
        self._start_warm(entry)
        last = self.last
        gap = gap_between(last, tick, self.continuous)
        too_far = gap > self.rules.gap_limit and self.periods != UNSTARTED
        if too_far and not believed and not self._comes_back_at(tick, gap):
            return Refusal(GAP_TOO_LARGE, last, gap)
        afresh = too_far and (gap > self.rules.bridge or self.periods <= YOUNG)
        # A series that starts again with a last tick must not pass for a new one, which has no past.
        if last != NO_TICK and (gap > self.rules.jump or afresh or self.periods == UNSTARTED):
            self._keep_jump(last, tick)
        if afresh:
            self._reopen(last, UNSTARTED, None)
            if gap_between(self.end, tick, self.continuous) <= self.rules.bridge:
                self._start_warm(entry)
        self._append(entry)
        return None

    def _append(self, entry: Entry) -> None:
        if self.periods == UNSTARTED:
            self.periods = 1
        else:
            self.periods += 1 if self.continuous else entry.tick - self.last
        if doubts := self.doubts:
            for jump in doubts.jumps:
                jump.age += 1
            self.doubts = Doubts([jump for jump in doubts.jumps if jump.age <= DOUBTED_READINGS])
        self.entries.append(entry)
        self.appended(entry)

    def _insert(self, entry: Entry) -> Refusal | None:
        tick, last, count = entry.tick, self.last, len(self.entries)
        if tick <= max(self.too_old(last), self.floor):
            return Refusal(DUPLICATE if tick == last else LATE, last)
        first = self.entries[0].tick
        if (gap := gap_between(tick, first, self.continuous)) > self.rules.gap_limit:
            return Refusal(GAP_TOO_LARGE, tick, gap)
        if (place := self.revise(entry)) is None:
            return Refusal(DUPLICATE, tick)
        added = len(self.entries) - count
        self.periods = self.periods + added if self.continuous else max(self.periods, last - tick + 1)
        self.revised(place)
        return None

    def _start_warm(self, entry: Entry) -> None:
        if self.periods == UNSTARTED and NO_TICK < self.end < entry.tick:
            self.floor = max(self.floor, self.end)
            self.periods = self.end_periods + (0 if self.continuous else self.floor - self.end)
            self.warm_started(entry)

    def _keep_jump(self, start: int, end: int) -> None:
        """Of too many jumps, the shortest stands."""
        jumps = self.doubts.jumps
        if len(jumps) >= MOST_JUMPS:
            shortest = min(jumps, key=lambda jump: jump.end - jump.start)
            if end - start <= shortest.end - shortest.start:
                return
            jumps.remove(shortest)
        jumps.append(Jump(start, end, self.periods, 0, None if self.periods == UNSTARTED else self.save()))

    def _comes_back_at(self, tick: int, gap: int) -> bool:
        """Whether a reading beyond `max_gap` ends an outage."""
        plausible = gap <= ABSURD * self.rules.bridge or self.periods <= YOUNG
        return plausible and self._completes_run(tick)

    def _goes_back_for(self, tick: int) -> bool:
        """Undo a jump, if this reading completes a run of strays in the time that it skipped."""
        in_reach = tick > self.too_old(self.last)
        if in_reach and not self.continuous:
            return False
        jump = self._jump_over(tick)
        if jump is None or (in_reach and jump.end - tick <= self.rules.jump) or not self._completes_run(tick):
            return False
        pace = (tick - self.doubts.strays[0]) // (STRAYS_BELIEVED - 1)
        if in_reach and jump.end - tick <= ORDINARY_PERIODS * pace:
            # These are late readings of a slow series, and they will soon have caught up.
            self.doubts = Doubts()
            return False
        self.doubts = Doubts([other for other in self.doubts.jumps if other.start < jump.start])
        self._reopen(jump.start, UNSTARTED if jump.saved is None else jump.periods, jump.saved)
        return True

    def _jump_over(self, tick: int) -> Jump | None:
        """The jump that skipped this tick. A young series' first reading is one, from the far past."""
        jumps = self.doubts.jumps
        for jump in jumps:
            if jump.start < tick < jump.end:
                return jump
        last, periods, since = (
            (jumps[0].start, jumps[0].periods, jumps[0].age) if jumps else (self.last, self.periods, 0)
        )
        if periods <= 0 or periods + since > YOUNG:
            return None
        first = last - (periods - 1) * (self.rules.jump if self.continuous else 1)
        if first - tick <= self.rules.jump:
            return None
        jumps.insert(0, Jump(NO_TICK, first, UNSTARTED, periods + since, None))
        return jumps[0]

    def _completes_run(self, tick: int) -> bool:
        """Count a stray. One that repeats the run, or is a little out of order, leaves it as it is."""
        strays = self.doubts.strays
        if strays and (strays[-1] > self.last) == (tick > self.last):
            if 0 <= strays[-1] - tick <= self.rules.jump:
                return False
            if tick > strays[-1] and gap_between(strays[-1], tick, self.continuous) <= self.rules.gap_limit:
                strays.append(tick)
                return len(strays) >= STRAYS_BELIEVED
        strays[:] = [tick]
        return False

    def _reopen(self, last: int, periods: int, saved: Any) -> None:
        self.floor, self.entries, self.periods = last, [], periods
        self.restore(saved)

    def appended(self, entry: Entry) -> None:
        """This reading has become the last."""

    def revised(self, place: int) -> None:
        """The entry at this place is new or changed."""

    def warm_started(self, entry: Entry) -> None:
        """The series goes on from the fit's end state, and this reading will follow."""

    def save(self) -> Any:
        """What `restore` needs to bring the series back to where it is."""
        raise NotImplementedError

    def restore(self, saved: Any) -> None:
        """Go back to `saved`, with its `floor` and `entries`. None is a series that has seen nothing."""
        raise NotImplementedError


class _History(Timeline):
    closed: list[Entry] = msgspec.field(default_factory=list)

    def save(self) -> Any:
        return self.closed, len(self.closed), self.floor, self.entries.copy()

    def restore(self, saved: Any) -> None:
        if saved is None:
            self.closed = []
        else:
            self.closed, count, self.floor, self.entries = saved
            del self.closed[count:]


def from_the_future(ticks: Ints, document: Document) -> Index:
    """The few rows of a file in time order that lie a jump beyond all others, though others follow them.

    A stream would undo them. Sorted to the end, they would become the time that forecasts start from.
    """
    steps = np.diff(ticks)
    if len(ticks) <= STRAYS_BELIEVED or not 0 < np.count_nonzero(steps < 0) <= max(len(steps) // 10, 1):
        return np.empty(0, np.intp)
    jump = max(TimeRules.of(document).jump, ORDINARY_PERIODS * float(np.median(steps)))
    latest = np.argsort(ticks, kind="stable")[-min(DOUBTED_READINGS, len(ticks) // 2) - 1 :]
    for first in np.flatnonzero(np.diff(ticks[latest]) - (not document.clock.continuous) > jump) + 1:
        # The rows after a real gap end the file.
        if len(ticks) - 1 not in latest[first:]:
            return latest[first:]
    return np.empty(0, np.intp)


def placed(readings: Readings, document: Document, lateness: int) -> Readings:
    """The last revision of each period that an engine makes of one series' readings. Ticks rise strictly."""
    ticks, rules = readings.ticks, TimeRules.of(document)._replace(lateness=lateness)
    if (ticks == NO_TICK).all():
        return readings._replace(ticks=np.arange(len(ticks)))
    if ticks[0] != NO_TICK and (ticks[1:] > ticks[:-1]).all() and not len(long_gaps(ticks, document)):
        return readings
    history = _History(lateness, rules.continuous, NO_TICK, [], rules, UNSTARTED, Doubts(), NO_TICK, 0)
    repeats = readings.repeats if len(readings.repeats) else ticks
    for given, repeat, content in zip(ticks.tolist(), repeats.tolist(), contents(readings), strict=True):
        history.take(Entry(history.tick_of(given, repeat), 0, None, *content))
        history.closed += history.close()
    return readings_of(history.closed + history.entries, document.model.family.dims, 0)
