"""Results and dead letters, as lines of JSON or as the rows of a table."""

import base64
import math
import re
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import Any, Protocol

import msgspec
import numpy as np

from streamfilter.engine import Options
from streamfilter.engine.encode.results import GroupResults, Results
from streamfilter.engine.encode.template import as_text, encode_cells
from streamfilter.engine.fields import Labels, column_names
from streamfilter.model.document import Document
from streamfilter.tables import encode_rows

_PLAIN = re.compile(r"\w[\w .:+/-]*").fullmatch
_ADDED = ("value", "rarity")  # since the first release


class Layout(Protocol):
    """The three forms of a batch of results or dead letters. `names` are the columns of a row."""

    names: Sequence[str]

    def of_first_release(self) -> "Layout":
        """With only the columns that release 0.1.0 wrote, to continue one of its files."""

    def lines(self, batch: Any, /) -> Sequence[bytes]: ...

    def rows(self, batch: Any, /) -> list[list[Any]]: ...

    def delimited(self, batch: Any, delimiter: str, /) -> bytes: ...


class ResultLayout:
    """A column for each label and each number. Where models differ, the table has the columns of them all."""

    def __init__(self, documents: Sequence[Document], options: Options, first_release: bool = False) -> None:
        self._documents, self._options = documents, options
        kinds = [(d.model.family, d.columns.values) for d in documents]
        examples = dict(zip(kinds, documents, strict=True))
        fields = {kind: column_names(document, options) for kind, document in examples.items()}
        union = _union(fields.values(), lambda field: field not in _ADDED)
        if not first_release:
            union += _union(fields.values(), lambda field: field in _ADDED)
        self.names: Sequence[str] = (*Labels._fields, *union)
        self._width = len(union)
        self._places: dict[str, list[int]] = {}  # by version; empty if every model fills every column
        names = {kind: list(chain.from_iterable(own.values())) for kind, own in fields.items()}
        if any(own != union for own in names.values()):
            column = {name: place for place, name in enumerate(union)}
            places = {kind: [column.get(name, -1) for name in own] for kind, own in names.items()}
            self._places = {d.version: places[kind] for d, kind in zip(documents, kinds, strict=True)}

    def of_first_release(self) -> "ResultLayout":
        return ResultLayout(self._documents, self._options, first_release=True)

    def lines(self, results: Results) -> list[bytes]:
        return results.messages("json")

    def rows(self, results: Results) -> list[list[Any]]:
        return results.in_order(self._rows)

    def delimited(self, results: Results, delimiter: str) -> bytes:
        if self._places:
            return encode_rows(self.rows(results), delimiter)
        return b"\n".join([*results.in_order(lambda group: _delimited(group, delimiter)), b""])

    def _rows(self, group: GroupResults) -> list[list[Any]]:
        numbers, count = group.report.numbers, len(group.sources)
        labels = [each if isinstance(each, list) else [each] * count for each in as_text(group.labels)]
        if self._places:
            # The models of a group have the same states and value columns.
            version = group.labels.version
            numbers = np.full((count, self._width + 1), np.nan)
            numbers[:, self._places[version if isinstance(version, str) else version[0]]] = (
                group.report.numbers
            )
            numbers = numbers[:, :-1]
        return [cells + own for *cells, own in zip(*labels, numbers.tolist(), strict=True)]


def _union(models: Iterable[dict[str, list[str]]], wanted: Callable[[str], bool]) -> list[str]:
    """Sorted, so that the order of the documents cannot change the header of a file that is continued."""
    names = [[name for field in filter(wanted, own) for name in own[field]] for own in models]
    return list(dict.fromkeys(chain.from_iterable(sorted(names))))


def _delimited(group: GroupResults, delimiter: str) -> list[bytes]:
    """A column at a time, since a writer that looks at each cell would take most of a run."""
    columns = [
        _cells(label, delimiter)
        if isinstance(label, list)
        else _cells([label], delimiter) * len(group.sources)
        for label in as_text(group.labels)
    ]
    numbers = encode_cells(group.report.numbers, delimiter)
    return list(map(delimiter.encode().join, zip(*columns, numbers, strict=True)))


def _cells(column: Sequence[Any], delimiter: str) -> list[bytes]:
    """Most labels need neither quotes nor a guard against formulas."""
    texts = list(map(str, column))
    cells = {
        text: text.encode() if _PLAIN(text) else encode_rows([[label]], delimiter)[:-1]
        for text, label in dict(zip(texts, column, strict=True)).items()
    }
    return list(map(cells.__getitem__, texts))


class DeadLetterLayout:
    names: Sequence[str] = ("exception", "message", "input", "line", "value")

    def of_first_release(self) -> "DeadLetterLayout":
        return self

    def lines(self, lines: Sequence[bytes]) -> Sequence[bytes]:
        return lines

    def rows(self, lines: Sequence[bytes]) -> list[list[Any]]:
        letters = map(msgspec.json.decode, lines)
        return [[_as_cell(letter[name]) for name in self.names] for letter in letters]

    def delimited(self, lines: Sequence[bytes], delimiter: str) -> bytes:
        return encode_rows(self.rows(lines), delimiter)


def _as_cell(value: object) -> object:
    return msgspec.json.encode(value).decode() if isinstance(value, dict) else value


def dead_letter(code: str, message: str, source: str, line: int, value: object) -> bytes:
    """A line of a file is kept as it was written, and a row of a table as a map."""
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            value = {"base64": base64.b64encode(value).decode()}  # type: ignore[arg-type]
    elif isinstance(value, dict):
        # JSON has no infinity, and it may be the very reason for the dead letter.
        value = {name: str(cell) if cell in (math.inf, -math.inf) else cell for name, cell in value.items()}
    letter = dict(zip(DeadLetterLayout.names, (code, message, source, line, value), strict=True))
    try:
        return msgspec.json.encode(letter, enc_hook=str)
    except (ValueError, TypeError, RecursionError):
        texts = {name: str(cell).encode(errors="backslashreplace").decode() for name, cell in letter.items()}
        return msgspec.json.encode(texts | {"line": line})
