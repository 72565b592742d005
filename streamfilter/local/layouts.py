"""Results and dead letters, which are JSON, as the rows of a table."""

import base64
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, Protocol

import msgspec

from streamfilter.engine import Options
from streamfilter.engine.encode.results import number_fields
from streamfilter.model.document import Document
from streamfilter.tables import encode_rows

_LABELS = ("series", "t", "model", "version", "status", "gap", "revision")
_FIRST_NUMBERS = b',"state":'
_PLAIN = re.compile(r"\w[\w .:+/-]*").fullmatch
_FIELD_NAME = re.compile(rb'"[a-z_]+":')


class Layout(Protocol):
    names: Sequence[str]

    def rows(self, lines: Sequence[bytes]) -> list[list[Any]]: ...

    def delimited(self, lines: Sequence[bytes], delimiter: str) -> bytes: ...


class ResultLayout:
    """A column for each number, named after its state or value column: `state_level`, `forecast_2`.

    Where models differ, the table has the columns of them all.
    """

    def __init__(self, documents: Sequence[Document], options: Options) -> None:
        kinds = [(d.model.family, d.columns.values) for d in documents]
        examples = dict(zip(kinds, documents, strict=True))
        names = {kind: _number_names(document, options) for kind, document in examples.items()}
        # Sorted, so that the order of the documents cannot change the header of a file that is continued.
        union = list(dict.fromkeys(name for own in sorted(names.values()) for name in own))
        self.names: Sequence[str] = (*_LABELS, *union)
        self._width = len(union)
        self._places: dict[str, list[int]] = {}
        if any(own != union for own in names.values()):
            column = {name: place for place, name in enumerate(union)}
            places = {kind: [column[name] for name in own] for kind, own in names.items()}
            self._places = {d.version: places[kind] for d, kind in zip(documents, kinds, strict=True)}

    def rows(self, lines: Sequence[bytes]) -> list[list[Any]]:
        labels, numbers = _split(lines)
        values = msgspec.json.decode(b"[[" + numbers.replace(b"\n", b"],[") + b"]]")
        if self._places:
            values = [self._spread(label[3], own) for label, own in zip(labels, values, strict=True)]
        return [label + own for label, own in zip(labels, values, strict=True)]

    def delimited(self, lines: Sequence[bytes], delimiter: str) -> bytes:
        if self._places:
            return encode_rows(self.rows(lines), delimiter)
        # Printing floats is most of the cost of a row, and the engine has done it already.
        labels, numbers = _split(lines)
        tails = numbers.replace(b"null", b"").decode().replace(",", delimiter).split("\n")
        columns = [_encoded(column, delimiter) for column in zip(*labels, strict=True)]
        return ("\n".join(map(delimiter.join, zip(*columns, tails, strict=True))) + "\n").encode()

    def _spread(self, version: str, values: list[Any]) -> list[Any]:
        row = [None] * self._width
        for place, value in zip(self._places[version], values, strict=True):
            row[place] = value
        return row


def _encoded(cells: Sequence[Any], delimiter: str) -> list[str]:
    """A column as CSV cells. Most need neither quotes nor a guard against formulas."""
    texts = list(map(str, cells))
    odd = {text: cell for text, cell in dict(zip(texts, cells, strict=True)).items() if not _PLAIN(text)}
    encoded = {text: encode_rows([[cell]], delimiter)[:-1].decode() for text, cell in odd.items()}
    return list(map(encoded.get, texts, texts)) if odd else texts


def _split(lines: Sequence[bytes]) -> tuple[list[list[Any]], bytes]:
    """Each result's labels, and the numbers of all as comma-separated lines."""
    heads, _, tails = zip(*(line.rpartition(_FIRST_NUMBERS) for line in lines), strict=True)
    labels = [list(map(head.get, _LABELS)) for head in msgspec.json.decode(b"[" + b"},".join(heads) + b"}]")]
    numbers = _FIELD_NAME.sub(b"", b"\n".join(tails).replace(b":[],", b":").replace(b":[]", b":"))
    return labels, numbers.replace(b",}", b"").translate(None, b"[]}")


def _number_names(document: Document, options: Options) -> list[str]:
    model, values = document.model, document.columns.values
    states = [f"_{name}" for name in model.state_names]
    observed = [f"_{name}" for name in (values if len(values) > 1 else range(1, model.obs_dim + 1))]
    observed = observed if model.obs_dim > 1 else [""]
    names: list[str] = []
    for field, shape in number_fields(model.state_dim, model.obs_dim, options):
        if field == "state_cov":
            suffixes: Iterable[str] = (row + column for row in states for column in states)
        elif len(shape) == 2:
            suffixes = (f"_{step + 1}{value}" for step in range(shape[0]) for value in observed)
        else:
            suffixes = states if field.startswith("state") else observed if shape else [""]
        names += [field + suffix for suffix in suffixes]
    return names


class DeadLetterLayout:
    names: Sequence[str] = ("exception", "message", "input", "line", "value")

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
