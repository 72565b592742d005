"""Text for a terminal: notes, tables, and words that came from somebody else."""

from collections.abc import Sequence

import click


def note(message: str) -> None:
    """Tell the user of a guess, a choice or a result, on stderr."""
    click.echo(message, err=True)


def printable(text: str) -> str:
    """Anybody who can write to a topic chooses its words, and a terminal obeys control codes."""
    return text if text.isprintable() else ascii(text)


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
