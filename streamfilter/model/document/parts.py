"""The tables inside a model document: its columns, its clock and its end state."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import Any, Self

from streamfilter.errors import InputError
from streamfilter.limits import MAX_KEY_BYTES
from streamfilter.model.clock.clock import Clock
from streamfilter.model.state import State
from streamfilter.text import quoted, suggestion

_COLUMN_KEYS = ("time", "values", "exog", "series")
_END_KEYS = ("series", "tick", "time", "state")


def is_number(value: object) -> bool:
    return type(value) in (int, float) or (isinstance(value, Real) and not isinstance(value, bool))


def require_text(key: str, value: object, limit: int) -> None:
    try:
        if isinstance(value, str) and 0 < len(value.encode()) <= limit:
            return
    except UnicodeEncodeError:
        pass
    raise InputError(f"{key} is {quoted(value)}; give text in quotes, of 1 to {limit} bytes")


def _check_table(name: str, table: object, keys: tuple[str, ...]) -> Mapping[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError(f"{name} is {quoted(table)}; give a table with the keys {', '.join(keys)}")
    for key in table:
        if key not in keys:
            raise InputError(f"unknown key {quoted(key)} in {name}; {suggestion(str(key), keys)}")
    return table


@dataclass(frozen=True)
class Columns:
    """The names of a message's fields. A name may be a dotted path into a nested message."""

    time: str = "t"
    values: tuple[str, ...] = ("y",)
    exog: tuple[str, ...] = ()
    series: str = "series"

    def __post_init__(self) -> None:
        for key in ("values", "exog"):
            names = getattr(self, key)
            object.__setattr__(self, key, tuple(names) if isinstance(names, list | tuple) else (names,))
        if not self.values:
            raise InputError('columns.values is empty; name the observed column, as in values = ["y"]')
        names = (self.time, *self.values, *self.exog)
        for name in (*names, self.series):
            require_text("a column name", name, MAX_KEY_BYTES)
        if len(set(names)) < len(names):
            twice = Counter(names).most_common(1)[0][0]
            raise InputError(f"column {quoted(twice)} is named twice; give each column one role")

    def to_dict(self) -> dict[str, Any]:
        return {
            "time": self.time,
            "values": list(self.values),
            "exog": list(self.exog),
            "series": self.series,
        }

    @classmethod
    def from_dict(cls, table: object) -> Self:
        return cls() if table is None else cls(**_check_table("columns", table, _COLUMN_KEYS))


@dataclass(frozen=True)
class End:
    """The state of one series after the last period of the history that was fitted."""

    series: str
    tick: int
    state: State

    def __post_init__(self) -> None:
        require_text("end.series", self.series, MAX_KEY_BYTES)
        if not (is_number(self.tick) and abs(self.tick) < 2**62 and self.tick % 1 == 0):
            raise InputError(f"end.tick is {quoted(self.tick)}; fit the model again, or remove the key 'end'")
        object.__setattr__(self, "tick", int(self.tick))

    def to_dict(self, clock: Clock) -> dict[str, Any]:
        """`time` is there for people; programs read `tick`."""
        time = clock.label(self.tick)
        return {"series": self.series, "time": time, "tick": self.tick, "state": self.state.to_dict()}

    @classmethod
    def from_dict(cls, table: object) -> Self:
        keys = _check_table("end", table, _END_KEYS)
        if not isinstance(keys.get("state"), Mapping):
            raise InputError("end has no state; fit the model again, or remove the key 'end'")
        return cls(keys.get("series", ""), keys.get("tick", ""), State.from_dict(keys["state"]))


def clock_from_keys(period: Any, timezone: Any, epoch_unit: Any, origin: Any) -> Clock:
    keys = (
        period,
        "UTC" if timezone is None else timezone,
        "s" if epoch_unit is None else epoch_unit,
        origin,
    )
    # The documents of a fleet share one clock.
    return Clock(*keys) if any(isinstance(key, list | dict) for key in keys) else _shared_clock(*keys)


_shared_clock = lru_cache(maxsize=4096, typed=True)(Clock)
