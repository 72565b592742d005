"""What `forecast`, `simulate` and `smooth` share: a model, data, and a table to write."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from streamfilter.cli.options import option
from streamfilter.cli.reading import table_options

Decorator = Callable[[Callable[..., None]], Callable[..., None]]

level_option = option(
    "--level",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.95,
    metavar="P",
    help="The coverage of the intervals.",
)


def _all(*decorators: Any) -> Decorator:
    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def file_arguments(data_required: bool) -> Decorator:
    """Gives a command the fields of `offline.files.cases.Job`."""
    return _all(
        click.argument("model", type=click.Path(exists=True, dir_okay=False, path_type=Path)),
        click.argument(
            "data", type=click.Path(exists=True, dir_okay=False, allow_dash=True), required=data_required
        ),
        option(
            "--output",
            "-o",
            type=click.Path(dir_okay=False, allow_dash=True),
            help="The file to write.  [default: stdout]",
        ),
        option(
            "--output-format",
            type=click.Choice(["csv", "tsv", "jsonl", "parquet", "xlsx"]),
            help="[default: by the file's extension; csv on stdout]",
        ),
        option("--series", metavar="ID", multiple=True, help="Only this series. Repeatable."),
        option(
            "--skip-bad-rows", is_flag=True, help="Leave out rows that cannot be used, instead of stopping."
        ),
        table_options,
    )


future_options = _all(
    option(
        "--horizon",
        "--steps",
        type=click.IntRange(1, 1_000_000),
        metavar="N",
        help="How many periods ahead.  [default: the rows without values at the end of DATA, else 1]",
    ),
    option(
        "--every",
        type=click.FloatRange(1e-6, 1e9),
        metavar="SECONDS",
        help="Under continuous time, the length of a step.  [default: the median interval in DATA]",
    ),
)
