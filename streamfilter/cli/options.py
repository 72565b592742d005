"""Options that several commands share: those of the engine, and those for reading a user's file."""

from collections.abc import Callable
from functools import partial, reduce, wraps
from inspect import signature
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import click

from streamfilter.cli.help import FILES, Option
from streamfilter.cli.periods import Periods
from streamfilter.limits import MAX_HORIZON

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]

TABLE_FORMATS = click.Choice(["csv", "tsv", "jsonl", "parquet", "xlsx"])
DATA_FILE = click.Path(exists=True, dir_okay=False, allow_dash=True)
_OUTPUT_FLAGS = ("--out", "--output", "-o")
SOURCE_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def option(*names: str, **settings: Any) -> Decorator:
    """`click.option`, where `--some-name` is also read from `STREAMFILTER_SOME_NAME`.

    `--out` and `--output` stand for each other. `section` is the heading that `--help` lists it under.
    """
    flag = next(name for name in names if name.startswith("--")).split("/")[0]
    variable = "STREAMFILTER_" + flag.removeprefix("--").replace("-", "_").upper()
    settings.setdefault("show_default", True)
    if flag in _OUTPUT_FLAGS:
        names += tuple(name for name in _OUTPUT_FLAGS if name not in names)
    return click.option(*names, cls=Option, envvar=variable, **settings)


def option_group(*options: Decorator) -> Decorator:
    """One decorator for several, which `--help` lists in this order."""
    return lambda command: reduce(lambda decorated, add: add(decorated), reversed(options), command)


def fields_given(kind: type, given: dict[str, Any]) -> dict[str, Any]:
    """Remove from `given` the options that are named as a dataclass's fields, and return them."""
    return {name: given.pop(name) for name in signature(kind).parameters if name in given}


def settings_group(parameter: str, kind: str, *options: Decorator) -> Decorator:
    """Options that reach the command as one dataclass. `kind` is `module:class`, imported on use."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def with_settings(**given: Any) -> Any:
            settings = resolve_name(kind)
            given[parameter] = settings(**fields_given(settings, given))
            return command(**given)

        return option_group(*options)(with_settings)

    return decorate


def level_option(intervals: str) -> Decorator:
    share = click.FloatRange(0, 1, min_open=True, max_open=True)
    return option("--level", type=share, default=0.95, metavar="P", help=f"The coverage of {intervals}.")


# Shared by `run` and `worker`, so that both give the same results.
engine_options = option_group(
    option(
        "--horizon",
        type=Periods(click.IntRange(0, MAX_HORIZON)),
        default=1,
        metavar="N",
        help="How far each result forecasts, in periods or as 4h.",
    ),
    option(
        "--method",
        type=click.Choice(["standard", "square_root", "univariate"]),
        default="standard",
        help="The recursion. square_root is the safest for badly scaled models.",
    ),
    level_option("the forecast interval"),
    option("--state-cov", is_flag=True, help="Put the whole state covariance in each result."),
    option(
        "--fields", metavar="A,B,...", help="Only these fields of a result, as t,value,estimate,forecast."
    ),
    option("--flat", is_flag=True, help="Give each number a field of its own, as a table has columns."),
)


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


def _dump_rules(context: click.Context, parameter: click.Parameter, value: Path | None) -> object:
    if value is None:
        return None
    from streamfilter.sources.dumps import dump_rules
    from streamfilter.sources.source import read_source
    from streamfilter.tables.options import LineRules

    return LineRules(*dump_rules(read_source(value)))


_file_option = partial(option, section=FILES)
table_options = settings_group(
    "reading",
    "streamfilter.tables:ReadOptions",
    _file_option(
        "--input-format",
        "format",
        type=TABLE_FORMATS,
        help="The file's format, if its content does not show it.",
    ),
    _file_option(
        "--source", type=SOURCE_FILE, callback=_dump_rules, help="Read a dump of a topic by this source file."
    ),
    _file_option("--charset", metavar="NAME", help="The file's text encoding, such as cp1252."),
    _file_option(
        "--delimiter", metavar="CHAR", callback=_delimiter, help="What parts the cells: a character, or tab."
    ),
    _file_option("--decimal", metavar="point|comma", callback=_decimal, help="The decimal mark."),
    _file_option(
        "--date-format",
        metavar="FORMAT",
        callback=_date_format,
        help="dmy, mdy, ymd, excel (serial days), number (not dates), or a strptime pattern.",
    ),
    _file_option(
        "--missing",
        multiple=True,
        metavar="VALUE",
        help="A number or word that stands for a missing value, such as -9999. Repeat it for several.",
    ),
    _file_option(
        "--sheet", metavar="NAME", help="The sheet of a workbook, the file in a zip, or the key of JSON rows."
    ),
    _file_option(
        "--header-row", type=click.IntRange(min=1), metavar="N", help="The row of column names, from 1."
    ),
    _file_option("--one-series", is_flag=True, help="Join rows that an unused column seems to tell apart."),
    _file_option("--wide", is_flag=True, help="Each series has a column, or a row, of its own."),
    _file_option(
        "--order",
        type=click.Choice(["auto", "time", "file"]),
        default="auto",
        help="Sort the rows by time, or take them as the file has them.",
    ),
)
