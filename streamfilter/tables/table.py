"""A file or pipe as batches of clean rows, in time order, with a position to resume from."""

from collections.abc import Generator, Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any, Self

from streamfilter.errors import FormatTooNewError, InputError
from streamfilter.progress import stage
from streamfilter.tables.batch import Batch
from streamfilter.tables.conventions import Conventions
from streamfilter.tables.formats import display_name, open_file
from streamfilter.tables.formats.base import Cursor, RawBlock
from streamfilter.tables.header import find_column
from streamfilter.tables.layout import column_kinds, find_layout, months_across, time_finder
from streamfilter.tables.mixing import refuse_mixed_series
from streamfilter.tables.options import Note, ReadOptions, Wanted
from streamfilter.tables.plain import PlainBlock, PlainReader, Shortcut
from streamfilter.tables.rows import RowReader
from streamfilter.tables.sorting import KeyedBatch, OrderTracker, join_periods, sort_on_disk
from streamfilter.tables.time_column import Time
from streamfilter.tables.time_parts import may_have_parts

POSITION_FORMAT = 1


class TableChangedError(InputError):
    """The part of a file that was read before is no longer the same."""


class Table:
    """An open file or pipe, from `open_table`. Use it in a `with` statement.

    Attributes:
        name: What messages call it.
        columns: The names in its header, or the fields of its first messages.
        live: Whether it is a pipe, which is read once and never sorted.
        text_path: Where a text file's content is: a temporary copy if it is compressed. Else None.
    """

    def __init__(
        self,
        path: str | Path,
        options: ReadOptions,
        wanted: Wanted,
        resume: Mapping[str, Any] | None,
        note: Note,
        name: str,
    ) -> None:
        if resume and resume["format"] > POSITION_FORMAT:
            raise FormatTooNewError(
                f"the position in {name} was stored by a later release; upgrade streamfilter"
            )
        options = replace(options, missing=options.missing or tuple(wanted.read_as.get("missing", ())))
        self.name, self._options, self._wanted, self._note = name, options, wanted, note
        self._resume = resume
        self._pinned: dict[str, Any] = dict(resume["pinned"]) if resume else {}
        with ExitStack() as stack:
            self._file = file = open_file(path, name, options, wanted, self._pinned, note, stack)
            self.live, self.columns, self.text_path = file.live, file.columns, file.path
            if resume and not self.live and not file.is_unchanged_to(Cursor(*resume["checked"])):
                raise TableChangedError(
                    f"{name} has changed in the part that was already read; "
                    "only add rows at its end, or start again with a new state file"
                )
            self._blocks = stack.enter_context(closing(file.blocks(file.start)))
            # A pipe's layout is judged by its header alone where that is enough, so that nothing waits.
            self._peeked: list[RawBlock] = []
            by_header = self.live and wanted.values and not options.wide
            if by_header and wanted.dated:
                joins = not file.holds_messages and may_have_parts(file.columns)
                by_header = not (joins or wanted.read_as.get("time_columns"))
            for block in () if by_header else self._blocks:
                self._peeked.append(block)
                if block.records:
                    break
            self._sample = self._peeked[-1] if self._peeked else RawBlock([], [])
            self._layout = find_layout(file, self._sample, wanted, options, note)
            self._conventions = Conventions(file, self._layout, options, wanted, self._pinned, note)
            self._reader = RowReader(self._conventions)
            self._plain: PlainReader | None = None
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the file, and delete any temporary copy of it."""
        self._stack.close()

    def has(self, name: str) -> bool:
        """Whether the header, or one of the first messages, has the column `name`. A wide table has any.

        Raises:
            InputError: Several columns have the name, when case and spacing do not count.
        """
        joined = bool(self._layout.time_parts) and name in self._layout.times
        return joined or bool(self._layout.spread) or find_column(self.name, self.columns, name) is not None

    def kinds(self) -> dict[str, str]:
        """What each column holds in the first rows: "date", "number", "text" or "empty"."""
        return column_kinds(self._file, self._sample)

    def read_as(self) -> dict[str, Any]:
        """How the rows so far were written, where a short file might not show it: `Document.read_as`."""
        return self._conventions.to_remember(self._sample)

    def guess_time(self, kinds: dict[str, str], needs_values: bool) -> Time:
        """The time column among those of `kinds`, and the columns that complete it or stand for it.

        With `needs_values`, one column of numbers is left for them.

        Raises:
            InputError: The file has times, but the guess would misread them.
        """
        finder = time_finder(self._layout, self._file, self._sample, self._wanted)
        time = finder.guess(kinds, self._options.date_format, needs_values)
        if self._options.date_format != "number":
            finder.check(time, kinds)
        return time

    def time_parts(self, column: str) -> dict[str, str]:
        """The columns that make the time together with `column`, by what they hold, such as "hour"."""
        return time_finder(self._layout, self._file, self._sample, self._wanted).parts(column, self._wanted)

    def has_months_across(self, column: str | None) -> bool:
        """Whether `column` holds years, and twelve others are named as months."""
        return bool(months_across(self._file, self._sample, column))

    def batches(self, size: int = 4096) -> Iterator[Batch]:
        """Read the rows, sorted by time where the options ask for it.

        Args:
            size: The most rows in a batch. On a pipe, rows are handed over as soon as they arrive.

        Yields:
            Batches. One may be empty, and only carry a position.

        Raises:
            InputError: The file is damaged, or its numbers or dates can be read in two ways.
        """
        if self.live:
            checked = False
            for block in self._counted("reading", chain(self._peeked, self._blocks)):
                if block.records and not checked:
                    self._refuse_mixed_series(iter([block]))
                    checked = True
                batch = self._reader.read(block)
                yield from (batch.part(first, first + size) for first in range(0, len(batch), size))
            return
        resume = self._resume or {"start": self._file.start, "skip": 0, "order": None}
        start, skip, order = Cursor(*resume["start"]), resume["skip"], resume["order"]
        if start.offset <= self._file.start.offset:  # the header may have been unfinished
            start = self._file.start
        self._plain = PlainReader.of(self._conventions, self._reader.columns, start)
        with closing(self._pass("checking", start)) as blocks:
            self._refuse_mixed_series(blocks)
        if order == "time":
            end = Cursor(*resume["checked"])
            yield from self._sorted(start, end, skip, size)
            start, skip, order = end, 0, None
        if order is None and (unsorted := self._unsorted_until(start)):
            if not self._layout.stacked:
                self._note(f"{self.name}: sorting the rows by time (--order file keeps their order)")
            yield from self._sorted(start, unsorted, 0, size)
            start = unsorted
        yield from self._as_written(start, skip, size)

    def _pass(
        self, doing: str, start: Cursor, stop: int | None = None, shortcut: Shortcut | None = None
    ) -> Generator[RawBlock, None, None]:
        found = self._plain.blocks(start, stop, shortcut) if self._plain else self._file.blocks(start, stop)
        with closing(found) as blocks:
            yield from self._counted(doing, blocks, start.offset, stop or self._file.end_offset())

    def _counted(
        self, doing: str, blocks: Iterator[RawBlock], start: int = 0, end: int | None = None
    ) -> Iterator[RawBlock]:
        """The blocks, as a stage of progress: by their offsets if the `end` is known, else by rows."""
        with stage(f"{doing} {self.name}", end and end - start, "" if end else "rows") as progress:
            for block in blocks:
                yield block
                progress.done = block.end.offset - start if end else progress.done + len(block.lines)

    def _refuse_mixed_series(self, blocks: Iterator[RawBlock]) -> None:
        if not self._options.one_series:
            refuse_mixed_series(self._file, blocks, self._layout, self._reader, self._wanted)

    def _position(self, start: Cursor, skip: int, checked: Cursor, order: str | None) -> dict[str, Any]:
        """Of the rows after `start`, `skip` are done, in the given `order` (None between runs).

        `checked` is the end of all that those rows depend on, and `pinned` holds the guesses made so far.
        """
        return {
            "format": POSITION_FORMAT,
            "start": list(start),
            "skip": skip,
            "checked": list(checked),
            "order": order,
            "pinned": dict(self._pinned),
        }

    def _as_written(self, start: Cursor, skip: int, size: int) -> Iterator[Batch]:
        for block in self._pass("reading", start, shortcut=PlainReader.rows):
            batch = self._reader.read(block)
            for first in range(skip, len(batch) or 1, size):
                part = batch.part(first, first + size)
                if not block.unfinished and first + size < len(batch):
                    part.position = self._position(start, first + size, block.end, "file")
                elif not block.unfinished:
                    part.position = self._position(block.end, 0, block.end, None if block.last else "file")
                yield part
            start, skip = block.end, max(skip - len(batch), 0)

    def _unsorted_until(self, start: Cursor) -> Cursor | None:
        """The end of the rows that have to be sorted, or None if the file's order stands."""
        order = self._options.order
        if order == "auto" and self._options.source:  # a dump has one partition after another
            order = "time"
        if self._layout.stacked:  # sorting brings the variables of a period together
            return max((block.end for block in self._file.blocks(start)), default=start)
        if order == "file" or not self._layout.times or (order == "auto" and self._wanted.arrival_order):
            return None
        if self._plain and self._rises_throughout(start):
            return None
        tracker, end = OrderTracker(self._wanted.timezone), start
        for block in self._pass("checking the order of", start, None, PlainReader.series_and_times):
            if isinstance(block, PlainBlock):
                tracker.follow_runs(block.batch)
                end = block.end
                continue
            # A half-written time would look like a step back, and a sorted row cannot be read again.
            if block.unfinished and (not tracker.steps_back or self._reader.read(block).problems):
                break
            series, times = self._reader.columns.series_and_times(block)
            tracker.follow(series, times)
            if not (block.unfinished and all(map(tracker.is_newest, series))):
                end = block.end
        back = tracker.steps_back
        few = back < 3 or 4 * back <= tracker.steps
        if back and few and order == "auto" and self._file.holds_messages and not self._file.is_export:
            self._note(
                f"{self.name}: messages are taken as they arrived, so some are late; --order time sorts them"
            )
            return None
        return end if back else None

    def _rises_throughout(self, start: Cursor) -> bool:
        """Whether the whole file is seen to be in time order, so that its series need not be told apart."""
        with closing(self._file.blocks(start)) as blocks:
            first = next(blocks)
            if first.unfinished:
                return False
            self._reader.columns.series_and_times(first)  # settles how times are written
        tracker = OrderTracker(self._wanted.timezone)
        with closing(self._pass("checking the order of", start, shortcut=PlainReader.times)) as blocks:
            return all(
                tracker.rises(block.batch)
                if isinstance(block, PlainBlock)
                else block.unfinished or not block.lines
                for block in blocks
            )

    def _sorted(self, start: Cursor, end: Cursor, skip: int, size: int) -> Iterator[Batch]:
        tracker, time = OrderTracker(self._wanted.timezone), next(iter(self._layout.times))
        series, rows = self._wanted.series or "series", 0

        def keyed() -> Iterator[KeyedBatch]:
            nonlocal rows
            for block in self._pass("sorting", start, end.offset, PlainReader.rows):
                batch = self._reader.read(block)
                rows += len(batch)
                times = [None if i in batch.problems else row.get(time) for i, row in enumerate(batch.rows)]
                names = tracks = [row.get(series) for row in batch.rows]
                if self._layout.stacked:  # each variable passes through a repeated hour on its own
                    tracks = [(row.get(series), *row) for row in batch.rows]
                yield tracker.follow(tracks, times), names, batch

        def reach() -> float:
            return self._wanted.reach.seconds if tracker.dated else self._wanted.reach.number

        batches, done = sort_on_disk(keyed(), size, reach), 0
        if self._layout.stacked:
            batches = join_periods(batches, series, time, size)
        with stage(f"reading {self.name}", unit="rows") as progress:
            for batch in batches:
                rest, done = batch.part(max(skip - done, 0), len(batch)), done + len(batch)
                if done > skip:
                    rest.position = self._position(start, done, end, "time")
                    yield rest
                progress.done, progress.total = done, None if self._layout.stacked else rows
        yield Batch(position=self._position(end, 0, end, None))


def open_table(
    path: str | Path,
    options: ReadOptions | None = None,
    wanted: Wanted | None = None,
    resume: Mapping[str, Any] | None = None,
    note: Note | None = None,
    name: str | None = None,
) -> Table:
    """Open a CSV, TSV, JSON Lines, Parquet or xlsx file, and find its header and layout.

    Args:
        path: The file, or "-" for standard input.
        options: What is known of how it is written.
        wanted: The columns to read; by default `t`, `y` and `series`.
        resume: The `position` of the last batch that an earlier run used.
        note: Hears once of each guess that is made.
        name: What messages call the file, if not its path.

    Returns:
        The table, whose `batches` are its rows.

    Raises:
        InputError: The file is no table, or lacks a needed column.
        TableChangedError: It has changed before `resume`.
        FormatTooNewError: A later release wrote `resume`.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("sales.csv").write_text("t;y\\n31.03.2026;1.234,5\\n")
        >>> with open_table("sales.csv") as table:
        ...     next(table.batches()).rows
        [{'t': '2026-03-31', 'y': 1234.5}]
    """
    once = cache(note or (lambda message: None))
    return Table(path, options or ReadOptions(), wanted or Wanted(), resume, once, name or display_name(path))
