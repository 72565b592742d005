"""Text for a terminal: notes, a status line, tables, and words that came from somebody else."""

import os
import re
import sys
import threading
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TextIO

import click

_CONTROL = re.compile(r"[\0-\x08\x0b-\x1f\x7f-\x9f]")
_CUT = ".."
_writing = threading.RLock()
_status_cells = 0


def is_screen(stream: TextIO) -> bool:
    """Whether a line on it can be drawn again."""
    return stream.isatty() and os.getenv("TERM") != "dumb"


def width_of(stream: TextIO) -> int:
    """The terminal's own width, else COLUMNS, else 80."""
    try:
        columns = os.get_terminal_size(stream.fileno()).columns
    except (OSError, ValueError):
        columns = 0
    told = os.getenv("COLUMNS", "")
    return columns or (int(told) if told.isdecimal() else 0) or 80


def set_status(line: str) -> None:
    """Replace the status line on stderr, which must be a screen. An empty one erases it."""
    global _status_cells
    with _writing:
        if line or _status_cells:
            rest = " " * (min(_status_cells, width_of(sys.stderr) - 1) - cells(line))
            _status_cells = cells(line)
            sys.stderr.write(f"\r{line}{rest}" + ("" if line else "\r"))
            sys.stderr.flush()


@contextmanager
def status_erased() -> Iterator[None]:
    """For writing whole lines while progress may be shown."""
    with _writing:
        set_status("")
        yield


def note(message: str) -> None:
    """Tell the user of a guess, a choice or a result, on stderr."""
    with status_erased():
        click.echo(_CONTROL.sub(lambda code: ascii(code[0])[1:-1], message), err=True)


def counted(count: int, noun: str) -> str:
    """As "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def printable(text: str) -> str:
    """Anybody who can write to a topic chooses its words, and a terminal obeys control codes."""
    return text if text.isprintable() else ascii(text)


def _cells_of(character: str) -> int:
    if unicodedata.category(character) in ("Mn", "Me"):
        return 0
    return 2 if unicodedata.east_asian_width(character) in "WF" else 1


def cells(text: str) -> int:
    """How wide printable text is on a terminal, where a Chinese character takes two cells."""
    return len(text) if text.isascii() else sum(map(_cells_of, text))


def fitting(characters: Iterable[str], width: int) -> str:
    """As many of the first characters as fit."""
    taken = []
    for character in characters:
        if (width := width - _cells_of(character)) < 0:
            break
        taken.append(character)
    return "".join(taken)


def shortened(text: str, width: int) -> str:
    """Without its middle if it is too wide, since ids and paths differ at either end."""
    if cells(text) <= width:
        return text
    if (room := width - len(_CUT)) < 2:
        return fitting(text, width)
    return fitting(text, room // 2) + _CUT + fitting(reversed(text), room - room // 2)[::-1]


def text_table(rows: Sequence[Sequence[str]], align: str = "<>", widths: Sequence[int] = ()) -> str:
    """Rows of cells in columns.

    Args:
        rows: The cells, equally many in each row.
        align: `<` or `>` for each column. The last one given holds for the rest.
        widths: Fixed widths, for a table that is printed in parts. By default each column fits its cells.
    """
    widths = widths or [max(map(len, column)) for column in zip(*rows, strict=True)]
    forms = [
        f"{side}{width}" for side, width in zip(align.ljust(len(widths), align[-1]), widths, strict=True)
    ]
    return "\n".join("  ".join(map(format, row, forms)).rstrip() for row in rows)
