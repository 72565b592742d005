"""Where a fitted history ended, from which its series gets a warm start."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from streamfilter.errors import InputError
from streamfilter.limits import MAX_KEY_BYTES
from streamfilter.model.clock.clock import Clock
from streamfilter.model.columns import is_real, require_table, require_text
from streamfilter.model.document.gathering import Totals, checked_totals
from streamfilter.model.state import State
from streamfilter.text import quoted


@dataclass(frozen=True)
class End:
    """The `state` of one `series` after the last period that was fitted, which is `tick` on the clock.

    Under `adaptive`, `learned` is what the series had learned of its noise by then. Under `counter`,
    `totals` has each value's last reading as two numbers that add up to it, or None.
    """

    series: str
    tick: int
    state: State
    learned: tuple[float, ...] = ()
    totals: Totals = ()

    def __post_init__(self) -> None:
        require_text("end.series", self.series, MAX_KEY_BYTES)
        if not (is_real(self.tick) and abs(self.tick) < 2**62 and self.tick % 1 == 0):
            raise InputError(f"end.tick is {quoted(self.tick)}; fit the model again, or remove the key 'end'")
        object.__setattr__(self, "tick", int(self.tick))
        if not (
            isinstance(self.learned, list | tuple)
            and all(is_real(number) and abs(number) < 1e308 for number in self.learned)
        ):
            raise InputError(
                f"end.learned is {quoted(self.learned)}; fit the model again, or remove that key"
            )
        object.__setattr__(self, "learned", tuple(map(float, self.learned)))
        object.__setattr__(self, "totals", checked_totals(self.totals))

    def to_dict(self, clock: Clock) -> dict[str, Any]:
        """The document's table `end`. Programs read its `tick`; `clock` spells its `time` for people."""
        time = clock.label(self.tick)
        keys = {"series": self.series, "time": time, "tick": self.tick, "state": self.state.to_dict()}
        optional = {"learned": list(self.learned), "totals": [total and list(total) for total in self.totals]}
        return keys | {key: value for key, value in optional.items() if value}

    @classmethod
    def from_dict(cls, table: object) -> Self:
        """The inverse of `to_dict`. An `InputError` if `table` is damaged."""
        keys = require_table("end", table, ("series", "tick", "time", "state", "learned", "totals"))
        if not isinstance(keys.get("state"), Mapping):
            raise InputError("end has no state; fit the model again, or remove the key 'end'")
        state = State.from_dict(keys["state"])
        learned, totals = keys.get("learned", ()), keys.get("totals", ())
        return cls(keys.get("series", ""), keys.get("tick", ""), state, learned, totals)
