"""Results and dead letters, as lines of JSON or as the rows of a table."""

import base64
import math
import re
from collections.abc import Iterable, Sequence
from itertools import chain, groupby
from typing import Any, Protocol

import msgspec
import numpy as np

from streamfilter.engine import Options
from streamfilter.engine.encode.messages import as_text
from streamfilter.engine.encode.results import GroupResults, Results
from streamfilter.engine.encode.template import encode_cells
from streamfilter.engine.fields import FIELDS, FORECAST_T, Labels
from streamfilter.engine.form import Form, Outline, form_of
from streamfilter.engine.layout import Floats, Index
from streamfilter.errors import InputError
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
        forms = [form_of(outline, options) for outline in set(map(Outline.of, documents))]
        for form in forms:
            if form.refusal:
                raise InputError(form.refusal)
        if options.fields:
            parts = [[field] for field in options.fields]
        else:
            usual = [field for field in FIELDS if field not in _ADDED]
            parts = [usual, *([field] for field in _ADDED if not first_release)]
        names = chain.from_iterable(_union(forms, fields) for fields in parts)
        self.names: Sequence[str] = tuple(dict.fromkeys(names))
        self._plans = {form.outline: _plan(self.names, form) for form in forms}

    def of_first_release(self) -> "ResultLayout":
        return ResultLayout(self._documents, self._options, first_release=True)

    def lines(self, results: Results) -> list[bytes]:
        return results.messages("json")

    def rows(self, results: Results) -> list[list[Any]]:
        return results.in_order(self._rows)

    def delimited(self, results: Results, delimiter: str) -> bytes:
        if len(self.names) == 1:  # an empty cell then needs quotes, or its line would be blank
            return encode_rows(self.rows(results), delimiter)
        return b"\n".join([*results.in_order(lambda group: self._delimited(group, delimiter)), b""])

    def _parts(self, group: GroupResults) -> list[Any]:
        """From left to right: a label's column, one label for all rows, or an array of several columns."""
        labels = as_text(group.chosen_labels())
        times = group.form.cells.get(FORECAST_T, [])
        labels |= {name: labels[FORECAST_T][step :: len(times)] for step, name in enumerate(times)}
        return [
            labels[part] if isinstance(part, str) else _take(group.report.numbers, part)
            for part in self._plans[group.form.outline]
        ]

    def _rows(self, group: GroupResults) -> list[list[Any]]:
        columns = []
        for part in self._parts(group):
            if isinstance(part, np.ndarray):
                columns += part.T.tolist()
            else:
                columns.append(part if isinstance(part, list) else [part] * len(group.sources))
        return list(map(list, zip(*columns, strict=True)))

    def _delimited(self, group: GroupResults, delimiter: str) -> list[bytes]:
        """A column at a time, since a writer that looks at each cell would take most of a run."""
        columns = []
        for part in self._parts(group):
            if isinstance(part, np.ndarray):
                columns.append(encode_cells(part, delimiter))
            elif isinstance(part, list):
                columns.append(_cells(part, delimiter))
            else:
                columns.append(_cells([part], delimiter) * len(group.sources))
        return list(map(delimiter.encode().join, zip(*columns, strict=True)))


def _union(forms: Iterable[Form], fields: Sequence[str]) -> Iterable[str]:
    """Sorted, so that the order of the documents cannot change the header of a file that is continued."""
    return chain(*sorted([name for field in fields for name in form.cells.get(field, ())] for form in forms))


def _plan(names: Sequence[str], form: Form) -> list[str | Index]:
    """The columns as labels by name, and runs of numbers by their places; -1 for one that the model lacks."""
    labels = {*Labels._fields, *form.cells.get(FORECAST_T, ())}
    places = {
        name: place
        for field, cells in form.cells.items()
        for name, place in zip(cells, form.places_of(field), strict=False)
    }
    plan: list[str | Index] = []
    for is_label, run in groupby(names, labels.__contains__):
        own = list(run)
        plan += own if is_label else [np.array([places.get(name, -1) for name in own])]
    return plan


def _take(numbers: Floats, places: Index) -> Floats:
    taken = numbers.take(places, axis=1)
    taken[:, places < 0] = np.nan
    return taken


def _cells(column: Sequence[Any], delimiter: str) -> list[bytes]:
    """Most labels need neither quotes nor a guard against formulas."""
    texts = list(map(str, column))
    cells = {
        text: text.encode() if _PLAIN(text) else encode_rows([[label]], delimiter)[:-1]
        for text, label in dict(zip(texts, column, strict=True)).items()
    }
    if "None" in cells:
        return [b"" if label is None else cells[text] for text, label in zip(texts, column, strict=True)]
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
