"""What a series keeps while its time is in doubt. step/timeline.py has the rule."""

from typing import Annotated, Any

import msgspec

from streamfilter.engine.layout import NO_TICK
from streamfilter.engine.state.window import LARGEST_TICK

#: A series can go back to before so many jumps.
MOST_JUMPS = 3

_Tick = Annotated[int, msgspec.Meta(gt=-LARGEST_TICK, lt=LARGEST_TICK)]


class Jump(msgspec.Struct, array_like=True, gc=False):
    """A long step from tick `start` to tick `end` that may still be undone."""

    start: Annotated[int, msgspec.Meta(ge=NO_TICK, lt=LARGEST_TICK)]  # NO_TICK before a first reading
    end: _Tick
    periods: int  # that the series had seen at `start`
    age: Annotated[int, msgspec.Meta(ge=0)]  # readings taken since then
    saved: Any  # the series at `start`; stored as its row and its window. None starts it afresh.


class Doubts(msgspec.Struct, array_like=True, gc=False):
    jumps: list[Jump] = msgspec.field(default_factory=list)  # oldest first
    strays: list[_Tick] = msgspec.field(default_factory=list)  # a rising run that does not fit the series

    def __bool__(self) -> bool:
        return bool(self.jumps or self.strays)


decode_doubts = msgspec.msgpack.Decoder(Doubts).decode
