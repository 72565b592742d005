"""What a series keeps under `combine` or `counter`. step/gathering.py has the rules."""

import math
from typing import Annotated

import msgspec

from streamfilter.engine.layout import NO_TICK, UNSTARTED
from streamfilter.engine.state.doubts import Doubts
from streamfilter.engine.state.window import LARGEST_TICK
from streamfilter.kernels.layout import Dims
from streamfilter.model.document import End

_Tick = Annotated[int, msgspec.Meta(ge=NO_TICK, lt=LARGEST_TICK)]
_Count = Annotated[int, msgspec.Meta(ge=0, le=2 * LARGEST_TICK - 1)]
#: What the numbers mean: the name of the gathering, the clock's period, p and k.
Kind = tuple[str, str | None, _Count, _Count]


class Period(msgspec.Struct, array_like=True, gc=False):
    """The readings of one period so far, by value and then by regressor."""

    tick: _Tick
    numbers: list[float]  # the sum, or the least, greatest or last; a counter's increase
    counts: list[_Count]  # of the numbers that went in; for a counter, the ticks that its increase spans
    moments: list[float]  # by value, of its newest reading
    future: bytes = b""


class Total(msgspec.Struct, array_like=True, gc=False):
    """A counter's newest reading: `value` + `rest`, where `rest` is what float64 cuts off a whole number."""

    tick: _Tick
    value: float
    rest: float


class Gathered(msgspec.Struct, array_like=True, gc=False):
    kind: Kind
    totals: list[Total | None]  # by value; empty without `counter`
    numbered: bool = False  # whether its first time was an epoch number
    last: _Tick = NO_TICK  # of the newest reading: the open period
    seen: Annotated[int, msgspec.Meta(ge=UNSTARTED, le=2 * LARGEST_TICK - 1)] = (
        UNSTARTED  # as Timeline.periods
    )
    doubts: Doubts = msgspec.field(default_factory=Doubts)
    floor: _Tick = NO_TICK  # periods up to here take no more readings
    first: _Tick = NO_TICK  # the periods from here to `done` have gone to the filter
    done: _Tick = NO_TICK
    periods: list[Period] = msgspec.field(default_factory=list)  # above the floor, rising

    def is_sound(self) -> bool:
        name, _, p, k = self.kind
        ticks = [self.floor, *(period.tick for period in self.periods)]
        numbers = [number for period in self.periods for number in period.numbers]
        numbers += [number for total in self.totals if total for number in (total.value, total.rest)]
        return (
            ticks == sorted(set(ticks))
            and (not self.periods or ticks[-1] == self.last)
            and self.last > -LARGEST_TICK
            and len(self.totals) == (p if name.startswith("increase") else 0)
            and all(-LARGEST_TICK < total.tick <= self.last for total in self.totals if total)
            and all(
                len(each.numbers) == len(each.counts) == p + k
                and len(each.moments) == p
                and not len(each.future) % 8
                for each in self.periods
            )
            and all(map(math.isfinite, numbers))
            and all(jump.saved in (None, True) for jump in self.doubts.jumps)
        )


decode_gathered = msgspec.msgpack.Decoder(Gathered).decode


def end_totals(end: End) -> tuple[Total | None, ...]:
    return tuple(total and Total(end.tick, *total) for total in end.totals)


def largest_gathered(dims: Dims, lateness: int, horizon: int) -> int:
    """A bound on its bytes in a state record."""
    _, p, k = dims
    return 400 + 30 * p + (lateness + 1) * (30 + 27 * (p + k) + 8 * horizon * k)
