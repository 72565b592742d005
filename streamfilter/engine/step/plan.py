"""The kernel steps that one series' messages call for, planned before any of them is run.

A series has two rows: its head, after its last reading, and its base, before the first reading that it
keeps. A reading in order steps the head; one that leaves the window steps the base; a late one steps the
whole window from the base. At a jump the series moves on to new rows, and the old ones are what it saves.
"""

from typing import Any, NamedTuple

import msgspec

from streamfilter.engine.state.records import decode_window
from streamfilter.engine.state.window import Entry
from streamfilter.engine.step.timeline import Timeline
from streamfilter.errors import Problems
from streamfilter.kernels.layout import Dims


class Step(msgspec.Struct, gc=False):
    position: int  # of the message that caused it
    source: int
    target: int
    entry: Entry
    emitted: bool


class Saved(NamedTuple):
    """A series as it stands in the rows of a plan."""

    head: int
    base: int
    floor: int
    entries: list[Entry]


class PlannedRows:
    """The rows that a plan needs, and what they must hold before its first step."""

    def __init__(self, count: int, dims: Dims, can_save: bool) -> None:
        self.count, self.dims, self.can_save = count, dims, can_save
        self.stored: dict[int, bytes] = {}
        self.last_ticks: dict[int, int] = {}  # of unstarted rows

    def new_pair(self) -> tuple[int, int]:
        self.count += 2
        return self.count - 2, self.count - 1


class SeriesPlan(Timeline):
    rows: PlannedRows
    head: int
    base: int  # stands at the floor
    next_head: int  # where the next step of each goes
    next_base: int
    touched: int
    position: int = 0  # of the message in hand
    steps: list[Step] = msgspec.field(default_factory=list)
    problems: Problems = msgspec.field(default_factory=dict)

    def appended(self, entry: Entry) -> None:
        self.steps.append(Step(self.position, self.head, self.next_head, entry, True))
        self.head = self.next_head

    def revised(self, place: int) -> None:
        self.steps += [
            Step(self.position, self.head if i else self.base, self.head, kept, i >= place)
            for i, kept in enumerate(self.entries)
        ]

    def warm_started(self, entry: Entry) -> None:
        self.steps += [
            Step(self.position, -1 - row, -1 - row, entry, False) for row in (self.head, self.base)
        ]

    def move_base(self) -> None:
        for oldest in self.close():
            if self.lateness:
                self.steps.append(Step(self.position, self.base, self.next_base, oldest, False))
                self.base = self.next_base

    def save(self) -> Saved | None:
        if not self.rows.can_save:
            return None
        self.next_head, self.next_base = self.rows.new_pair()
        return Saved(self.head, self.base, self.floor, self.entries.copy())

    def restore(self, saved: Any) -> None:
        rows = self.rows
        if isinstance(saved, Saved):
            self.head, self.base, self.floor, self.entries = saved
            self.next_head, self.next_base = rows.new_pair()
            return
        self.head, self.base = self.next_head, self.next_base = rows.new_pair()
        if saved is None:
            rows.last_ticks[self.head] = rows.last_ticks[self.base] = self.floor
            return
        rows.stored[self.head] = rows.stored[self.base] = saved[0]
        window = decode_window(saved[1]) if saved[1] and self.lateness else None
        if window and window.fits(rows.dims):
            rows.stored[self.base], self.floor, self.entries = window.base, window.floor, window.entries
