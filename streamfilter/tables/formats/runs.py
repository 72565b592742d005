"""One column of delimited text, without the cells that repeat the one above."""

import numpy as np
from numpy.typing import NDArray

from streamfilter.compile.hints import any_int, unsigned
from streamfilter.compile.jit import kernel

_NEWLINE = ord("\n")


def first_of_runs(lines: bytes, delimiter: str, place: int, width: int) -> tuple[list[str], int] | None:
    """The cells at `place` that differ from the one above, and the count of lines.

    Each line ends in a newline, and no cell is quoted. None unless each has `width` cells, in UTF-8.
    """
    text, kept = np.frombuffer(lines, np.uint8), np.empty(len(lines), np.uint8)
    marks = np.flatnonzero((text == ord(delimiter)) | (text == _NEWLINE))
    if len(marks) % width or (size := _keep_changes(text, marks, place, width, kept)) < 0:
        return None
    try:
        return kept[:size].tobytes().decode().replace("\r\n", "\n").split("\n")[:-1], len(marks) // width
    except UnicodeDecodeError:
        return None


@kernel
def _keep_changes(
    text: NDArray[np.uint8], marks: NDArray[np.intp], place: int, width: int, kept: NDArray[np.uint8]
) -> int:
    """`marks` are the rising places at which cells end. Returns the bytes kept, or -1 for another width."""
    size, last, last_length = any_int(0), any_int(0), any_int(-1)
    for first in range(0, len(marks) - width + 1, width):
        for column in range(width):
            if (text[unsigned(marks[unsigned(first + column)])] == _NEWLINE) != (column == width - 1):
                return -1
        start = marks[first + place - 1] + 1 if first + place else 0
        length = marks[first + place] - start
        same = length == last_length
        for at in range(length if same else 0):
            same &= text[unsigned(start + at)] == text[unsigned(last + at)]
        if not same:
            for at in range(length):
                kept[unsigned(size + at)] = text[unsigned(start + at)]
            kept[unsigned(size + length)] = _NEWLINE
            size, last, last_length = size + length + 1, start, length
    return size
