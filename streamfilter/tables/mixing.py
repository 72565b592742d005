"""Noticing that rows which would be read as one series are of several, which an unused column tells apart."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice, pairwise
from statistics import fmean, median
from typing import Any, NamedTuple

from streamfilter.errors import InputError
from streamfilter.tables.formats.base import RawBlock, TableFile
from streamfilter.tables.header import JUDGED_CELLS, listing, text_of
from streamfilter.tables.layout import Layout, column_kind
from streamfilter.tables.options import Wanted
from streamfilter.tables.rows import RowReader
from streamfilter.tables.sorting import OrderTracker

_SOURCE = re.compile(
    r"(?:\b|_)id$|sensor|entity|device|station|site|series|meter|channel|topic|host|probe|symbol|shop|store",
    re.IGNORECASE,
)
# Such columns tell a reading from its correction, or good ones from bad.
_REMARK = re.compile("status|flag|quality|revis|version|vintage|note|remark|comment", re.IGNORECASE)
_FEW = 3  # fewer than this may be chance


class _Reading(NamedTuple):
    series: str
    time: float
    line: int
    value: float
    label: str


def refuse_mixed_series(
    file: TableFile, blocks: Iterator[RawBlock], layout: Layout, reader: RowReader, wanted: Wanted
) -> None:
    """Each unused column is judged on the first block, or if it is constant there, where it changes too."""
    # Readings with their own noise or design are meant to come from several sensors.
    fused = any(layout.extras.get(name) in file.columns for name in ("obs_var", "design"))
    if layout.spread or layout.stacked or fused or not layout.numbers:
        return
    ids = [layout.texts[name] for name in layout.ids]
    used = {*ids, *layout.times.values(), *layout.time_parts.values(), *layout.extras.values(), *wanted.names}
    used |= set(layout.numbers.values()) if wanted.values else set()
    unused = [c for c in file.columns[:JUDGED_CELLS] if c not in used and not _REMARK.search(c)]
    first = next((block for block in blocks if block.records), None) if unused else None
    if first is None:
        return
    sample = _Sample(file, layout, reader, wanted)
    constant = {}
    for column in unused:
        cells = file.cells(first, column)
        kind = column_kind(cells[:20])
        if kind == "text" or (kind == "number" and _SOURCE.search(column)):
            if cells.count(cells[0]) == len(cells):
                constant[column] = cells[0]
            else:
                sample.check(column, [first])
    for block in blocks if constant else ():
        changed = [c for c, cell in constant.items() if file.cells(block, c).count(cell) < len(block.records)]
        for column in changed:
            del constant[column]
            following = () if block.last else islice(file.blocks(block.end), 1)
            sample.check(column, [first, block, *following])
        if not constant:
            return


class _Sample:
    def __init__(self, file: TableFile, layout: Layout, reader: RowReader, wanted: Wanted) -> None:
        self._file, self._layout, self._reader, self._wanted = file, layout, reader, wanted

    def check(self, column: str, blocks: list[RawBlock]) -> None:
        cells = chain.from_iterable(self._file.cells(block, column) for block in blocks)
        lines = chain.from_iterable(block.lines for block in blocks)
        labels = dict(zip(lines, map(text_of, cells), strict=True))
        names = [name for name in dict.fromkeys(labels.values()) if name]
        if not 2 <= len(names) <= len(labels) / 2:
            return
        readings = sorted(self._readings(blocks, labels))
        if _clash(readings) or _interleave(readings, column, "continuous" in self._wanted.periods):
            cure, by = f"fit with --by '{column}'", self._wanted.series
            if self._wanted.has_models and by not in (None, "series") and not self._layout.ids:
                cure = f"the model wants them in a column '{by}', so rename it"
            raise InputError(
                f"{self._file.name} seems to hold several series, {listing(names, 3)} in column '{column}', "
                f"that would be read as one; {cure}, or add --one-series if they are one"
            )

    def _readings(self, blocks: list[RawBlock], labels: dict[int, str]) -> Iterator[_Reading]:
        time, tracker = next(iter(self._layout.times), ""), OrderTracker(self._wanted.timezone)
        value = self._wanted.values[0] if self._wanted.values else list(self._layout.numbers)[-1]
        for batch in map(self._reader.read, blocks):
            kept = [
                (line, row)
                for index, (line, row) in enumerate(zip(batch.lines, batch.rows, strict=True))
                if index not in batch.problems and labels[line] and isinstance(row.get(value), int | float)
            ]
            tracks: list[Any] = [(row.get(self._layout.series or ""), labels[line]) for line, row in kept]
            times = tracker.follow(tracks, [row.get(time, line) for line, row in kept])
            for (line, row), (series, label), moment in zip(kept, tracks, times, strict=True):
                yield _Reading(str(series), moment, line, row[value], label)


def _clash(readings: list[_Reading]) -> bool:
    """Whether times repeat with other values, and the labels are what tells those rows apart."""
    repeats = [(a, b) for a, b in pairwise(readings) if a[:2] == b[:2] and a.value != b.value]
    apart = sum(a.label != b.label for a, b in repeats)
    sizes = Counter(reading.label for reading in readings)
    # A clock that goes back repeats an hour, under the name of another zone.
    return apart >= _FEW and apart >= 0.8 * len(repeats) and 4 * apart >= min(sizes.values())


def _interleave(readings: list[_Reading], column: str, continuous: bool) -> bool:
    """Whether the labels take turns in time, with at least two signs that they are not a mere remark."""
    pairs = [(a, b) for a, b in pairwise(readings) if a.series == b.series and a.time < b.time]
    turns = [abs(a.value - b.value) for a, b in pairs if a.label != b.label]
    by_label = sorted(readings, key=lambda reading: (reading.series, reading.label))
    own = [
        abs(a.value - b.value) for a, b in pairwise(by_label) if (a.series, a.label) == (b.series, b.label)
    ]
    if len(turns) <= _FEW or not own:
        return False
    steps = [b.time - a.time for a, b in pairs]
    usual = median(steps)
    irregular = continuous or sum(abs(step - usual) <= usual / 10 for step in steps) < 0.6 * len(steps)
    written = sorted(readings, key=lambda reading: reading.line)
    in_blocks = 2 * sum(a.label != b.label for a, b in pairwise(written)) < len(turns)
    far_apart = fmean(turns) > 5 * fmean(own)
    return irregular + in_blocks + far_apart + bool(_SOURCE.search(column)) >= 2
