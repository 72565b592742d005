"""The keys `combine` and `counter`, which say how readings become one value per period."""

from contextlib import suppress
from typing import NamedTuple

import msgspec

from streamfilter.errors import InputError
from streamfilter.model.clock.clock import Clock
from streamfilter.text import quoted, suggestion

COMBINATIONS = ("mean", "sum", "min", "max", "last", "count")

Totals = tuple[tuple[float, float] | None, ...]


def checked_totals(given: object) -> Totals:
    """The key `end.totals`."""
    with suppress(msgspec.ValidationError, OverflowError):
        totals: Totals = msgspec.convert(given, Totals)
        if all(abs(total[1]) <= total[0] < 1e150 for total in totals if total):
            return totals
    raise InputError(f"end.totals is {quoted(given)}; fit the model again, or remove that key")


class Gathering(NamedTuple):
    """False where each reading is a period's value as it stands."""

    combine: str | None = None
    counter: bool = False

    def __bool__(self) -> bool:
        return self.combine is not None or self.counter

    @property
    def adds_up(self) -> bool:
        """Whether a period without readings comes to zero."""
        return self.combine in ("sum", "count") and not self.counter

    @property
    def name(self) -> str:
        """What the values are. A counter's increase is the same under `sum` and `last`."""
        if self.counter:
            return "increase within" if self.combine else "increase"
        return self.combine or ""

    def check(self, clock: Clock, transform: str | None, lateness: int) -> None:
        """An InputError for a wrong value, or for a document's settings that do not go together."""
        combine, counter = self
        if combine is not None and combine not in COMBINATIONS:
            raise InputError(f"unknown combine {quoted(combine)}; {suggestion(str(combine), COMBINATIONS)}")
        if not isinstance(counter, bool):
            raise InputError(f"counter is {quoted(counter)}; give true or false")
        if combine and clock.continuous:
            raise InputError(
                'combine needs periods, and continuous time has none; set one, as period = "1min"'
            )
        if counter and combine not in (None, "sum", "last"):
            raise InputError(
                f'counter does not go with combine = "{combine}"; '
                'combine = "sum" gives its increase over each period'
            )
        if counter and lateness:
            raise InputError(
                "counter does not go with lateness, as a later total already holds a late one; "
                "leave lateness out"
            )
        if transform == "log" and (counter or self.adds_up):
            key = "counter" if counter else f'combine = "{combine}"'
            raise InputError(f'{key} can give 0, which has no logarithm; use transform = "log1p" (--log1p)')
