"""What all commands share: the layout of `--help`, and saying when they compile."""

from collections.abc import Callable
from typing import Any

import click

from streamfilter.cli.status import announce_compiling

OWN = "Options"
FILES = "Options for reading the file"
KAFKA = "Options for the connection"
REGISTRY = "Options for a schema registry"
_SECTIONS = (OWN, FILES, KAFKA, REGISTRY)


class Option(click.Option):
    """An option that `--help` lists under the heading `section`."""

    def __init__(self, *arguments: Any, section: str = OWN, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.section = section


class Command(click.Command):
    def __init__(self, *arguments: Any, examples: tuple[str, ...], announces: bool, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.examples, self._announces = examples, announces

    def invoke(self, ctx: click.Context) -> Any:
        if not self._announces:
            announce_compiling()
        return super().invoke(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Examples" if self.examples[1:] else "Example"):
            for example in self.examples:  # never wrapped, so that it can be copied
                formatter.write(f"{' ' * formatter.current_indent}{example}\n")
        options = [each for each in self.get_params(ctx) if isinstance(each, click.Option)]
        for section in _SECTIONS:
            listed = (
                each.get_help_record(ctx) for each in options if getattr(each, "section", OWN) == section
            )
            if records := [record for record in listed if record]:
                with formatter.section(section):
                    formatter.write_dl(records)


def command(example: str, *more: str, announces: bool = False) -> Callable[[Callable[..., Any]], Command]:
    """`click.command`, with whole command lines for `--help` to show. A test parses each.

    A command that has something to do before Numba is imported `announces` compiling itself, after that.
    """
    return click.command(cls=Command, examples=(example, *more), announces=announces)
