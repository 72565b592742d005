"""What a column of numbers holds beside them: a unit after each, and fill values where one is missing."""

from collections.abc import Sequence
from contextlib import closing, suppress
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfilter.tables.conventions import Conventions
from streamfilter.tables.formats.base import RawBlock
from streamfilter.text import UnreadableError
from streamfilter.text.numbers import is_number, read_number, split_unit, units_of

_HUGE = (1e20, 1e30, 1e35, 1e36, 9.96921e36, 9.969209968386869e36, 9.9e37, 3.4028235e38)
_NINES = [float("9" * count + tail) for count in range(2, 10) for tail in ("", ".9", ".99", ".999")]
_FILLS = frozenset(
    sign * size for size in (*_NINES, *_HUGE, 6999, 7999, 8888, 32767, 32768, 65535) for sign in (1.0, -1.0)
)
_SORTED_FILLS = np.array(sorted(_FILLS))
_FEW = 3  # fewer numbers than this show nothing about their column


class FillValues:
    """The words and numbers that `--missing` names, and a warning of numbers that it should name."""

    def __init__(self, conventions: Conventions) -> None:
        self._name, self._note = conventions.file.name, conventions.note
        self._words = {word.strip().casefold() for word in conventions.options.missing}
        self._numbers: set[float] = set()
        for word in self._words:
            with suppress(UnreadableError), np.errstate(over="ignore"):
                if (number := read_number(word)) is not None:
                    self._numbers |= {number, float(np.float32(number))}  # as Parquet may hold it
        self._suspects = set(_FILLS)

    def without_words(self, cells: Sequence[Any]) -> Sequence[Any]:
        if not self._words:
            return cells
        return [None if isinstance(c, str) and c.strip().casefold() in self._words else c for c in cells]

    def without_numbers(self, column: str, values: Sequence[Any]) -> Sequence[Any]:
        if self._numbers:
            values = list(map(self._blanked, values))
        try:
            found = self._suspects.intersection(values)
        except TypeError:  # the cells hold lists
            return values
        if found:
            self._warn(column, found, [value for value in values if value is not None and value not in found])
        return values

    def clean(self, column: str, numbers: NDArray[np.float64]) -> None:
        """`without_numbers` in place, where NaN is a missing value."""
        near = _SORTED_FILLS.take(_SORTED_FILLS.searchsorted(numbers), mode="clip")
        if self._numbers:
            numbers[np.isin(numbers, list(self._numbers))] = np.nan
        if found := self._suspects.intersection(numbers[near == numbers].tolist()):
            self._warn(column, found, numbers[~np.isin(numbers, list(found)) & ~np.isnan(numbers)].tolist())

    def are_numbers_enough(self, mark: str | None) -> bool:
        """Whether a word that is a bare number under this decimal mark is known by its value too."""
        return not any(mark == "," and "," in word for word in self._words)

    def _blanked(self, value: Any) -> Any:
        if isinstance(value, list):
            return list(map(self._blanked, value))
        return None if value in self._numbers else value

    def _warn(self, column: str, found: set[float], others: list[float]) -> None:
        low, high = min(others, default=0), max(others, default=0)
        for fill in sorted(found):
            if len(others) < _FEW:
                stands_out = fill <= -999 or fill >= min(_HUGE)
            else:
                stands_out = fill < 0 <= low or max(low - fill, fill - high) > max(high - low, abs(fill) / 20)
            if stands_out:
                self._suspects.discard(fill)
                self._note(
                    f"{self._name}: {fill:.16g} in column '{column}' is read as a number, but looks like a "
                    f"fill value; if it stands for a missing one, add --missing {fill:.16g}"
                )


class Units:
    """A column has a unit if the same one follows each of its first numbers."""

    def __init__(self, conventions: Conventions, fills: FillValues) -> None:
        self._conventions, self._file, self._fills = conventions, conventions.file, fills
        self._bare: set[str] = set()  # the columns that are known to have none
        self._told: set[str] = set()

    def of(self, column: str) -> str | None:
        unit: str | None = self._conventions.pinned.get("unit", {}).get(column)
        return unit

    def has_none(self, column: str) -> bool:
        """Whether that is settled."""
        return column in self._bare and not self.of(column)

    def find(self, column: str, cells: Sequence[Any]) -> None:
        """Settle the column's unit, if that is still open and these cells show it."""
        if column in self._bare or self.of(column) or (self._file.live and self._file.holds_messages):
            return
        units = units_of(cells)
        if units and "" not in units and not self._file.live:  # a resumed file has had numbers before
            units |= units_of(self._fills.without_words(self._file.cells(self._first_block, column)))
        if len(units) > 1 or "" in units:
            self._bare.add(column)
        elif units and (len(cells) >= _FEW or not self._file.holds_messages):
            unit = self._conventions.pin("unit", column, units.pop())
            if unit not in self._told:
                self._told.add(unit)
                self._conventions.note(f"{self._file.name}: the numbers in column '{column}' are in {unit}")

    @cached_property
    def _first_block(self) -> RawBlock:
        with closing(self._file.blocks(self._file.start)) as blocks:
            return next((block for block in blocks if block.records), RawBlock([], []))

    def stripped(self, unit: str, cell: Any) -> Any:
        number, found = split_unit(cell)
        if found == unit:
            return number
        # One odd row at the start of a pipe must not shut out all plain numbers after it.
        if found or (is_number(cell) and not self._file.live):
            raise UnreadableError(f"is not in {unit}, as the numbers before it are; convert it")
        return cell
