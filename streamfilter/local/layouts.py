"""Results and dead letters, as lines of JSON or as the rows of a table."""

import base64
import math
import re
import string
from collections.abc import Iterable, Sequence
from itertools import chain, groupby
from typing import Any, Protocol

import msgspec
import numpy as np

from streamfilter.engine import Options
from streamfilter.engine.columns import Coded
from streamfilter.engine.encode.results import GroupResults, Results
from streamfilter.engine.encode.template import (
    CELLS,
    FLOAT,
    HOLE,
    JSON,
    SERIES,
    fill,
    fill_encoded,
    template_of,
)
from streamfilter.engine.fields import FIELDS, FORECAST_T, Labels
from streamfilter.engine.form import Form, Outline, form_of
from streamfilter.engine.layout import Floats, Index, Ints, plain_time
from streamfilter.engine.packed import Packed
from streamfilter.errors import InputError
from streamfilter.model.document import Document
from streamfilter.tables import encode_rows

Text = bytes | memoryview
#: Series ids, another label, or (n, columns) numbers.
Part = Packed | Coded | Floats

_WORD, _MARKS = f"{string.ascii_letters}{string.digits}_".encode(), b" .:+/-"
_PLAIN = re.compile(rf"\w[\w{_MARKS.decode()}]*").fullmatch
_ADDED = ("value", "rarity")  # since the first release


class Layout(Protocol):
    """The three forms of a batch of results or dead letters. `names` are the columns of a row."""

    names: Sequence[str]

    def of_first_release(self) -> "Layout":
        """With only the columns that release 0.1.0 wrote, to continue one of its files."""

    def lines(self, batch: Any, /) -> Text: ...

    def rows(self, batch: Any, /) -> list[list[Any]]: ...

    def delimited(self, batch: Any, delimiter: str, /) -> Text: ...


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

    def lines(self, results: Results) -> Text:
        return _text(results, results.packed("json", ending=b"\n"))

    def rows(self, results: Results) -> list[list[Any]]:
        return results.in_order(self._rows)

    def rows_as_json(self, results: Results) -> bytes:
        """`rows`, encoded."""
        rows = results.packed_in_order(lambda group: self._filled(group, b"[%b],", ",", JSON))
        return b"".join([b"[", _text(results, rows)[:-1], b"]"])

    def delimited(self, results: Results, delimiter: str) -> Text:
        if len(self.names) == 1:  # an empty cell then needs quotes, or its line would be blank
            return encode_rows(self.rows(results), delimiter)
        return _text(results, results.packed_in_order(lambda g: self._filled(g, b"%b\n", delimiter, CELLS)))

    def parts(self, group: GroupResults) -> list[Part]:
        """The columns from left to right."""
        labels, count = group.chosen_labels(), len(group.sources)
        times = group.form.cells.get(FORECAST_T, [])
        labels |= {name: labels[FORECAST_T][step :: len(times)] for step, name in enumerate(times)}
        return [
            _column(labels[part], count) if isinstance(part, str) else _take(group.report.numbers, part)
            for part in self._plans[group.form.outline]
        ]

    def _rows(self, group: GroupResults) -> list[list[Any]]:
        columns: list[Any] = []
        for part in self.parts(group):
            if isinstance(part, np.ndarray):
                columns += part.T.tolist()
            else:
                columns.append([key.decode() for key in part] if isinstance(part, Packed) else part.tolist())
        return list(map(list, zip(*columns, strict=True)))

    def _filled(self, group: GroupResults, frame: bytes, delimiter: str, syntax: int) -> Packed:
        """By a template, since a writer that looks at each cell would take most of a run."""
        count, sources = len(group.sources), list[int]()
        numbers, labels, ids = [np.empty((count, 0))], list[Any](), []
        for part in self.parts(group):
            if isinstance(part, np.ndarray):
                sources += [FLOAT] * part.shape[1]
                numbers.append(part)
            elif isinstance(part, Packed) and syntax == JSON:
                sources.append(SERIES)
                ids.append(part)
            else:
                sources.append(len(labels))
                labels.append(part)
        template = template_of(frame % delimiter.encode().join([HOLE] * len(sources)), sources, syntax)
        if syntax == JSON:
            return fill(template, labels, np.hstack(numbers), *ids)
        return fill_encoded(template, *_label_cells(labels, count, delimiter), np.hstack(numbers))


def _text(results: Results, items: Packed) -> Text:
    return (items.data if len(results.groups) == 1 else items.joined()).data


def _column(label: Any, count: int) -> Packed | Coded:
    """With dates as text."""
    if isinstance(label, Packed):
        return label
    if not isinstance(label, Coded):
        each = isinstance(label, list)
        label = Coded(label, np.arange(count)) if each else Coded([label], np.zeros(count, np.intp))
    return Coded(msgspec.to_builtins(label.values, enc_hook=plain_time), label.codes)


def _label_cells(labels: list[Packed | Coded], count: int, delimiter: str) -> tuple[Packed, Ints]:
    """The `items` and `picks` of `fill_encoded`."""
    items, picks, first = [Packed.of([])], np.empty((count, len(labels)), np.int64), 0
    for place, label in enumerate(labels):
        if isinstance(label, Packed) and not _are_plain(label):
            label = Coded([key.decode() for key in label], np.arange(count))
        items.append(label if isinstance(label, Packed) else Packed.of(_cells(label.values, delimiter)))
        picks[:, place] = first + (np.arange(count) if isinstance(label, Packed) else label.codes)
        first += len(items[-1])
    return Packed.chain(items), picks


def _are_plain(ids: Packed) -> bool:
    firsts = ids.data[ids.starts].tobytes()
    return not firsts.translate(None, _WORD) and not ids.joined().tobytes().translate(None, _WORD + _MARKS)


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
    if set(map(type, column)) == {int}:
        return [text.encode() for text in texts]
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

    def lines(self, lines: Sequence[bytes]) -> Text:
        return b"\n".join([*lines, b""])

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
