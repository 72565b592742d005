"""Options that can also be set in the environment."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])


def option(*names: str, **settings: Any) -> Callable[[Command], Command]:
    """`click.option`, where `--some-name` is also read from `STREAMFILTER_SOME_NAME`."""
    flag = next(name for name in names if name.startswith("--")).split("/")[0]
    variable = "STREAMFILTER_" + flag.removeprefix("--").replace("-", "_").upper()
    settings.setdefault("show_default", True)
    return click.option(*names, envvar=variable, **settings)
