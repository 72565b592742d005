"""Leaving out the lines of delimited text that repeat a cell of the line before."""

import numpy as np
from numpy.typing import NDArray

from streamfilter.compile.hints import any_int, unsigned
from streamfilter.compile.jit import kernel

_NEWLINE = ord("\n")


def first_of_runs(lines: bytes, delimiter: str, place: int) -> tuple[bytes, int]:
    """The lines that differ from the one before in the cell at `place` or in width, and the count of all.

    Each line ends in a newline, and no cell is quoted.
    """
    text, kept = np.frombuffer(lines, np.uint8), np.empty(len(lines), np.uint8)
    marks = np.flatnonzero((text == ord(delimiter)) | (text == _NEWLINE))
    size, count = _keep_changes(text, marks, place, kept)
    return kept[:size].tobytes(), count


@kernel
def _keep_changes(
    text: NDArray[np.uint8], marks: NDArray[np.intp], place: int, kept: NDArray[np.uint8]
) -> tuple[int, int]:
    """`marks` are the rising places in `text` at which cells end."""
    size = count = line = start = width = cell = length = last_cell = last_length = last_width = any_int(0)
    for mark in marks:
        if width == place:
            cell, length = start, mark - start
        start, width = mark + 1, width + 1
        if text[unsigned(mark)] != _NEWLINE:
            continue
        same = width == last_width and width > place and length == last_length
        for at in range(length if same else 0):
            same &= text[unsigned(cell + at)] == text[unsigned(last_cell + at)]
        for at in range(line, line if same else start):
            kept[unsigned(size)] = text[unsigned(at)]
            size += 1
        last_cell, last_length, last_width = cell, length, width
        line, width, count = start, any_int(0), count + 1
    return size, count
