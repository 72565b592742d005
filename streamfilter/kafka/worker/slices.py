"""How many messages the engine gets at once.

Nothing else runs during a slice, and a slice commits whole. But each has a fixed cost.
"""

from collections.abc import Callable
from typing import NamedTuple

from streamfilter.engine import Engine
from streamfilter.kafka.client.columns import ColumnReader, Records

LARGEST_SLICE = 4096  # messages, unless results have proved small
SLICE_BYTES = 4 << 20  # of results, up to which a slice may grow
#: With more series, a transaction has about as many states as results, and so takes twice the memory.
CROWDED_SERIES = 10_000
_MOST_GROWTH = 3
_NUMBERS_PER_SLICE = 4_000_000
_RESULTS_PER_MESSAGE = 8  # in a slice, on average


class Cost(NamedTuple):
    """The worst of a message under the models in force."""

    width: int = 1  # states and values
    horizon: int = 0
    results: int = 1  # a late message, or one after empty periods, gives many


def is_crowded(engine: Engine) -> bool:
    return len(engine) > CROWDED_SERIES


class Slicer:
    """Cuts one partition's slices, and learns from each."""

    def __init__(self) -> None:
        self._message_bytes = SLICE_BYTES  # what a message has lately given
        self._last = 0

    def take(
        self,
        reader: ColumnReader,
        engine: Engine,
        cost: Cost,
        room: tuple[int, int],
        ready: Callable[[Records], int],
    ) -> Records:
        """The next slice, in a transaction that has `room` for so many messages and bytes.

        `ready` says how many of the coming records, from the first on, have their models.
        """
        # The time and the memory that a message takes both grow with about this divisor.
        fitting = min(_NUMBERS_PER_SLICE // (cost.width**2 * (1 + cost.horizon)), LARGEST_SLICE)
        size, results = max(fitting, 1), fitting * _RESULTS_PER_MESSAGE
        safe = max(results // cost.results, 1)  # so many messages give no more results, whatever their series
        depends_on_series = safe < size
        messages, batch_bytes = room
        if depends_on_series:  # look at few more keys than are likely to be taken
            size = min(size, max(safe, 2 * self._last))
        elif size == LARGEST_SLICE:
            most_bytes = min(batch_bytes, SLICE_BYTES // 2 if is_crowded(engine) else SLICE_BYTES)
            size = max(size, min(most_bytes // self._message_bytes, _MOST_GROWTH * size))

        def wanted(coming: Records) -> int:
            count = ready(coming)
            return (
                min(count, engine.affordable(coming.keys, results)) if count and depends_on_series else count
            )

        records = reader.take_columns(min(size, messages), wanted)
        self._last = len(records) or self._last
        return records

    def note(self, messages: int, size: int) -> None:
        """So many messages have given answers of `size` bytes."""
        self._message_bytes = size // messages + 1
