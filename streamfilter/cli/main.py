"""The command group, and the mapping from errors to exit codes.

Command modules import nothing heavy at their top, so that `--help` answers at once.
"""

import os
import sys
from functools import cache
from importlib.metadata import entry_points
from pkgutil import resolve_name
from typing import NoReturn

import click

from streamfilter.cli.status import OWN_PROCESS
from streamfilter.errors import InputError, NumericalError
from streamfilter.terminal import note

COMMANDS = {
    "init": "streamfilter.cli.init:init",
    "run": "streamfilter.cli.run:run",
    "publish": "streamfilter.cli.topics:publish",
    "worker": "streamfilter.cli.worker:worker",
    "send": "streamfilter.cli.topics:send",
    "tail": "streamfilter.cli.topics:tail",
    "notify": "streamfilter.cli.notify:notify",
    "check": "streamfilter.cli.check:check",
    "models": "streamfilter.cli.topics:models",
    "state": "streamfilter.cli.topics:state",
    "ui": "streamfilter.cli.ui:ui",
}


@cache
def _all_commands() -> dict[str, str]:
    """Name to `module:attribute`. Other packages add theirs through an entry point to such a map."""
    commands: dict[str, str] = {}
    for entry in entry_points(group="streamfilter.commands"):
        commands |= entry.load()
    return commands | COMMANDS


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_all_commands())

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        target = _all_commands().get(cmd_name)
        return None if target is None else resolve_name(target)


_EXAMPLES = """\b
Examples:
  streamfilter demo
  streamfilter fit history.csv --model auto --out model.json
  streamfilter init --topic metrics -b localhost:9092 --app shop
"""


@click.group(cls=_LazyGroup, epilog=_EXAMPLES, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="streamfilter")
def program() -> None:
    """Kalman filtering of many series, on Apache Kafka or on files.

    Every option can also be set in the environment as STREAMFILTER_<OPTION>. The exit code is 0 on
    success, 2 for a wrong call or input, and 1 otherwise.
    """


def _fail(message: str, code: int) -> NoReturn:
    note("streamfilter: " + " ".join(message.splitlines()))
    sys.exit(code)


def main() -> None:
    """Exit with 0 on success, 2 for a wrong call or input, and 1 otherwise."""
    try:
        sys.exit(program.main(prog_name="streamfilter", standalone_mode=False, obj=OWN_PROCESS))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(2)
    except click.UsageError as error:
        path = error.ctx.command_path if error.ctx else "streamfilter"
        _fail(f"{error.format_message()} See `{path} --help`.", 2)
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except click.Abort:
        _fail("interrupted", 1)
    except InputError as error:
        _fail(str(error), 2)
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        _fail(f"{error.filename}: {error.strerror}; check the path", 2)
    except BrokenPipeError:
        # Python flushes stdout once more at exit, which would raise again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except (OSError, NumericalError) as error:
        _fail(str(error), 1)
