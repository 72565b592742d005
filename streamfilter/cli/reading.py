"""The options of every command that reads a user's file."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import click

from streamfilter.cli.options import option

_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def note(message: str) -> None:
    """Tell the user of a guess or a choice made for them."""
    click.echo(message, err=True)


def _decimal(context: click.Context, parameter: click.Parameter, value: str | None) -> str | None:
    if value is not None and value not in _DECIMALS:
        raise click.BadParameter("give point or comma.")
    return _DECIMALS.get(value or "")


def _delimiter(context: click.Context, parameter: click.Parameter, value: str | None) -> str | None:
    value = _DELIMITERS.get(value or "", value)
    if value is not None and (len(value) != 1 or value in '"\r\n'):
        raise click.BadParameter("give one character, or tab or space.")
    return value


def _date_format(context: click.Context, parameter: click.Parameter, value: str | None) -> str | None:
    if value is not None and "%" not in value and value not in ("dmy", "mdy", "ymd", "excel", "number"):
        raise click.BadParameter("give dmy, mdy, ymd, excel, number, or a pattern such as %d.%m.%Y.")
    return value


_OPTIONS = (
    option(
        "--input-format",
        type=click.Choice(["csv", "tsv", "jsonl", "parquet", "xlsx"]),
        help="The file's format, if its content does not show it.",
    ),
    option("--charset", metavar="NAME", help="The file's text encoding, such as cp1252."),
    option(
        "--delimiter", metavar="CHAR", callback=_delimiter, help="What parts the cells: a character, or tab."
    ),
    option("--decimal", metavar="point|comma", callback=_decimal, help="The decimal mark."),
    option(
        "--date-format",
        metavar="FORMAT",
        callback=_date_format,
        help="dmy, mdy, ymd, excel (serial days), number (not dates), or a strptime pattern.",
    ),
    option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    option("--header-row", type=click.IntRange(min=1), metavar="N", help="The row of column names, from 1."),
    option("--wide", is_flag=True, help="Each series has a column, or a row, of its own."),
    option(
        "--order",
        type=click.Choice(["auto", "time", "file"]),
        default="auto",
        help="Sort the rows by time, or take them as the file has them.",
    ),
)


def table_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options, and pass them to the command as one argument, `reading`."""

    @wraps(command)
    def with_reading(*args: Any, input_format: str | None, **settings: Any) -> None:
        from streamfilter.tables import ReadOptions

        names = ("charset", "delimiter", "decimal", "date_format", "sheet", "header_row", "wide", "order")
        reading = ReadOptions(format=input_format, **{name: settings.pop(name) for name in names})
        command(*args, reading=reading, **settings)

    decorated: Callable[..., None] = with_reading
    for add in reversed(_OPTIONS):
        decorated = add(decorated)
    return decorated
