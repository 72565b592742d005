"""Reading on from where the last run stopped."""

import hashlib
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from streamfilter.errors import FormatTooNewError, InputError
from streamfilter.local.files import begins_as, is_stream, stamp
from streamfilter.local.store import Mark, Store
from streamfilter.tables import Batch, ReadOptions, Table, TableChangedError, Wanted, open_table
from streamfilter.tables.options import Note

# How many files read earlier are compared with one that has a new name.
_RELATIVES = 3


class Input:
    """A file or pipe, without the rows that are done.

    A file's last line may lack its line break because it is still being written. It is filtered
    all the same, and remembered as the `tail`. If the next run finds that it has grown,
    `tail_has_grown` asks for its effects to be undone before it is read again.
    """

    def __init__(
        self, path: Path | None, reading: ReadOptions, wanted: Wanted, store: Store, note: Note
    ) -> None:
        self._path, self._reading, self._wanted, self._store, self._note = path, reading, wanted, store, note
        self._mark: Mark = {"name": "", "position": None, "tail": None}
        self._replaced = False
        self.tail_has_grown = False
        self.earlier_name = ""
        self.name = "" if path is None or is_stream(path) else store.name_of(path)
        self.table = self._resume() or open_table(path or "-", reading, wanted, note=note)
        self.live = self.table.live
        self._mark["name"] = self.name

    def _resume(self) -> Table | None:
        if self._path is None or not self.name:
            return None
        own = self._store.mark("input", self.name)
        others = [mark for mark in self._store.recent_marks("input", _RELATIVES) if mark != own]
        for mark in [own, *others] if own else others:
            notes: list[str] = []
            try:
                table = open_table(
                    self._path, self._reading, self._wanted, mark["position"], self._held(notes)
                )
            except InputError as error:
                if mark is own and isinstance(error, FormatTooNewError):
                    raise
                continue
            tail = mark["tail"]
            if mark["rows"] or (tail and begins_as(table.text_path or self._path, tail["file"])):
                self._mark, self.earlier_name = mark, mark["name"]
                if mark is not own:
                    notes.append(f"{self._path} begins as {mark['name']} did, so only the rest of it is read")
                for message in notes:
                    self._note(message)
                notes.append("")
                return table
            table.close()
        if own and (own["rows"] or own["tail"]):
            self._replaced = True
            self._note(f"{self._path} is not the file that was read before, so it is read from its start")
        return None

    def _held(self, notes: list[str]) -> Note:
        """Keep notes back until the attempt to resume has worked, which an empty note marks."""
        return lambda message: self._note(message) if "" in notes else notes.append(message)

    def batches(self, size: int) -> Iterator[Batch]:
        """On a file, a batch without a position is the whole of an unfinished last line."""
        batches = self.table.batches(size)
        if self.live:
            yield from batches
            return
        batches = self._after_tail(batches) if self._mark["tail"] else batches
        for batch in batches:
            if self._replaced and len(batch) > len(batch.problems):
                self._require_times(batch)
            yield batch if batch.position else _joined([batch, *batches])

    def _require_times(self, batch: Batch) -> None:
        self._replaced = False
        if not any(row.get(time) is not None for row in batch.rows for time in self._wanted.times):
            raise TableChangedError(
                f"{self._path} has changed and has no time column, so old rows cannot be told from new ones; "
                "if all are new give the file a new name, else start again with a new state file"
            )

    def _after_tail(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        tail, parts = self._mark["tail"], []
        for batch in batches:
            parts.append(batch)
            if sum(map(len, parts)) >= tail["rows"]:
                break
        first = _joined(parts)
        if not len(first):
            return iter(())
        if _digest(first.part(0, tail["rows"])) != tail["digest"]:
            self.tail_has_grown = self.table.text_path is not None and begins_as(
                self.table.text_path, tail["file"]
            )
            return chain([first], batches)
        if first.position is None and len(first) == tail["rows"]:
            return iter(())
        rest = first.part(tail["rows"], len(first))
        rest.position = first.position
        return chain([rest], batches)

    def advance(self, batch: Batch) -> None:
        """Count the batch as done, from the next commit on."""
        if self._path is None or not self.name:
            return
        if batch.position:
            rows = bool(self._mark.get("rows") or self._mark["tail"] or len(batch))
            self._mark |= {"position": batch.position, "tail": None, "rows": rows}
        else:
            file = stamp(self.table.text_path or self._path)
            self._mark["tail"] = {"rows": len(batch), "digest": _digest(batch), "file": file}
            self._mark.setdefault("rows", False)

    def forget_tail(self) -> None:
        self._mark["tail"], self.tail_has_grown = None, False

    def prepare(self) -> None:
        if self.name and "rows" in self._mark:
            self._store.set_mark("input", self.name, self._mark)


def _joined(parts: list[Batch]) -> Batch:
    whole = Batch()
    for part in parts:
        for index, (row, message, line) in enumerate(zip(part.rows, part.messages, part.lines, strict=True)):
            whole.add(row, message if isinstance(message, bytes) else None, line, part.problems.get(index))
        whole.position = part.position
    return whole


def _digest(batch: Batch) -> str:
    content = [batch.messages[i] if i in batch.problems else row for i, row in enumerate(batch.rows)]
    return hashlib.sha256(ascii(content).encode()).hexdigest()[:16]
