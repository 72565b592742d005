"""Telling the user of rejected rows, and of their cause where that lies in the file as a whole."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from streamfilter.engine import Rejection
from streamfilter.engine.outcome import DUPLICATE, INVALID_VALUE, LATE, NO_MODEL
from streamfilter.model.document import Document
from streamfilter.tables import Batch, Table
from streamfilter.tables.mismatch import Mismatch
from streamfilter.tables.options import Note

_SHOWN = 5


class Rejections:
    """With `one_by_one`, the first few rows of each code are noted too, since no file keeps them."""

    def __init__(self, table: Table, documents: Sequence[Document], note: Note, one_by_one: bool) -> None:
        self.counts: Counter[str] = Counter()
        self._name, self._note, self._one_by_one = table.name, note, one_by_one
        self._live = table.live
        self._mismatch = Mismatch(table, documents)
        self._first: dict[str, tuple[int, str, dict[str, Any] | None]] = {}  # line, message and clean row
        self._explained: dict[str, str] = {}  # by code

    def add(self, batch: Batch, rejections: list[Rejection]) -> None:
        for place, code, message in rejections:
            self.counts[code] += 1
            if code not in self._first:
                row = None if place in batch.problems else batch.rows[place]
                self._first[code] = batch.lines[place], message, row
                if row is not None and (cause := self._cause(code, row)):
                    self._explained[code] = cause
                    if self._live:  # else it stands last, where it is read
                        self._note(cause)
            # A pipe may never end, so the count is told as it grows.
            shown = 1 if code in self._explained else _SHOWN
            if self._one_by_one and ((count := self.counts[code]) <= shown or str(count).rstrip("0") == "1"):
                so_far = f" ({count} so far)" if count > shown else ""
                self._note(f"{self._name}, line {batch.lines[place]}: {code}{so_far}: {message}")

    def _cause(self, code: str, row: dict[str, Any]) -> str | None:
        if code in (DUPLICATE, LATE) and not self._explained.keys() & {DUPLICATE, LATE}:
            return self._mismatch.series_column(row) or self._mismatch.time(row)
        if code == INVALID_VALUE:
            return self._mismatch.field(row)
        return self._mismatch.series_column(row) if code == NO_MODEL else None

    def conclude(self, any_used: bool, continued: Path | None) -> None:
        """At the end of a run. `continued` is the state file, if the series went on from one."""
        if any_used or not self._first:
            for told in () if self._live else self._explained.values():
                self._note(told)
            return
        code = max(self._first, key=self.counts.__getitem__)
        line, message, row = self._first[code]
        cause = self._explained.get(code)
        if continued and self.counts[LATE] + self.counts[DUPLICATE] == self.counts.total():
            cause = (
                f"the series in {continued} have reached these times already; a new state file starts over"
            )
        elif row is not None and code == NO_MODEL:
            cause = cause or self._mismatch.model(row)
        self._note(f"every row was rejected: {cause or f'{self._name}, line {line}: {message}'}")
