"""Lines of delimited text as arrays, by pyarrow, where it is sure to read them as the `csv` module does."""

import csv
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Kind = Literal["number", "text", "repeated text"]

# Those words for a missing value that get no note. Any other makes the lines unusual.
_MISSING = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "null", "NULL", "None"]
_QUOTE, _RETURN, _NEWLINE = b'"\r\n'


class Texts(NamedTuple):
    """Cells as UTF-8, end to end between `offsets`. With `codes`, each is stored once, by first use."""

    data: bytes
    offsets: NDArray[np.int32]
    codes: NDArray[np.int32] | None = None

    def stored(self) -> list[str]:
        edges = self.offsets.tolist()
        if not self.data.isascii():
            return [self.data[start:end].decode() for start, end in pairwise(edges)]
        text = self.data.decode()
        return [text[start:end] for start, end in pairwise(edges)]

    def part(self, start: int, stop: int) -> "Texts":
        if self.codes is None:
            return Texts(self.data, self.offsets[start : stop + 1])
        return Texts(self.data, self.offsets, self.codes[start:stop])


def read_columns(
    lines: bytes, delimiter: str, header: Sequence[str], kinds: Mapping[int, Kind], mark: str | None
) -> dict[int, Any] | None:
    """The columns in `kinds`, by place: Texts, or finite float64 with NaN for a missing number.

    None unless each line is one whole row, and every number is bare, with the decimal `mark` or none.
    """
    import pyarrow
    import pyarrow.csv

    if not _is_regular(lines, delimiter.encode(), header):
        return None
    types = {"number": pyarrow.float64(), "text": pyarrow.string()}
    repeated = pyarrow.dictionary(pyarrow.int32(), pyarrow.string())
    pyarrow.enable_signal_handlers(False)  # setting them up takes a third as long as the reading
    try:
        table = pyarrow.csv.read_csv(
            pyarrow.BufferReader(lines),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(lines) + 1, column_names=list(map(str, range(len(header))))
            ),
            pyarrow.csv.ParseOptions(delimiter=delimiter),
            pyarrow.csv.ConvertOptions(
                column_types={str(place): types.get(kind, repeated) for place, kind in kinds.items()},
                include_columns=list(map(str, kinds)),
                null_values=_MISSING,
                decimal_point=mark or "\n",  # which no cell holds
            ),
            pyarrow.system_memory_pool(),
        )
    except pyarrow.ArrowException:
        return None
    finally:
        pyarrow.enable_signal_handlers(True)
    if len(table) != np.count_nonzero(np.frombuffer(lines, np.uint8) == _NEWLINE):
        return None
    columns = {}
    for (place, kind), column in zip(kinds.items(), table.columns, strict=True):
        if column.num_chunks != 1:
            return None
        columns[place] = _numbers(column.chunk(0)) if kind == "number" else _texts(column.chunk(0), kind)
    return None if any(column is None for column in columns.values()) else columns


def without_repeats(
    lines: bytes, delimiter: str, header: Sequence[str], place: int
) -> tuple[list[str], int] | None:
    """As `first_of_runs`, which is quicker than pyarrow where cells repeat. None for unusual lines."""
    from streamfilter.tables.formats.runs import first_of_runs  # only a large file is worth loading Numba

    if b'"' in lines or not _is_regular(lines, delimiter.encode(), header):
        return None
    return first_of_runs(lines, delimiter, place, len(header))


def _is_regular(lines: bytes, delimiter: bytes, header: Sequence[str]) -> bool:
    """No comment, repeated header, overlong cell, lone return or padding, and quotes only around cells."""
    span = csv.field_size_limit() // 2
    if any(lines.find(b"\n", start, start + span) < 0 for start in range(0, len(lines), span)):
        return False
    if b"\r" in lines and lines.count(b"\r") != lines.count(b"\r\n"):
        return False
    if b'"' in lines:
        if not _quotes_enclose_cells(np.frombuffer(lines, np.uint8), ord(delimiter)):
            return False
        lines = lines.replace(b'"', b"")
    if lines.startswith((b"#", b" ", "\ufeff".encode())) or (b"#" in lines and b"\n#" in lines):
        return False
    if b" " in lines and (b"\n " in lines or delimiter + b" " in lines):
        return False
    return delimiter.join(name.encode(errors="surrogateescape") for name in header) not in lines


def _quotes_enclose_cells(text: NDArray[np.uint8], delimiter: int) -> bool:
    quotes = np.flatnonzero(text == _QUOTE)
    before, after = text[quotes[::2] - 1], text[quotes[1::2] + 1]  # the last byte is a newline
    opens = (before == delimiter) | (before == _NEWLINE)
    closes = (after == delimiter) | (after == _NEWLINE) | (after == _RETURN)
    return len(quotes) % 2 == 0 and bool(opens.all() and closes.all())


# The buffers are read directly, because pyarrow's own conversions import pandas where that is installed.
def _numbers(array: Any) -> NDArray[np.float64] | None:
    valid, data = array.buffers()
    numbers = np.frombuffer(data, np.float64, len(array)).copy()
    if array.null_count:
        present = np.unpackbits(np.frombuffer(valid, np.uint8), count=len(array), bitorder="little")
        numbers[present == 0] = np.nan
    return numbers if np.count_nonzero(np.isfinite(numbers)) + array.null_count == len(array) else None


def _texts(array: Any, kind: Kind) -> Texts:
    codes = None
    if kind == "repeated text":
        codes, array = np.frombuffer(array.indices.buffers()[1], np.int32, len(array)), array.dictionary
    _, offsets, data = array.buffers()
    edges = np.frombuffer(offsets, np.int32, len(array) + 1)
    return Texts(data[: int(edges[-1])].to_pybytes() if edges[-1] else b"", edges, codes)
