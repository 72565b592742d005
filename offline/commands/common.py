"""What the commands share: options, checks of their files, and the report of series that failed.

`--help` imports this and each command's module, so these import what is heavy inside their functions.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path

import click

from streamfilter.cli.options import option
from streamfilter.errors import InputError
from streamfilter.terminal import note

MOST_PERIODS_AHEAD = 1_000_000
OUTPUT_FILE = click.Path(dir_okay=False, allow_dash=True)

skip_bad_rows_option = option(
    "--skip-bad-rows", is_flag=True, help="Leave out rows that cannot be used, instead of stopping."
)


def check_targets(targets: Iterable[str | Path | None], sources: Iterable[str | Path | None]) -> None:
    """Refuse, before the work is done, a file that cannot be written or that would replace an input."""
    used = [Path(source).resolve() for source in sources if source is not None and source != "-"]
    for target in (Path(target) for target in targets if target is not None and target != "-"):
        if not target.parent.is_dir():
            raise InputError(f"the folder {target.parent} does not exist; create it or write elsewhere")
        if target.resolve() in used and (target.is_file() or not target.exists()):
            raise InputError(f"{target} is already one of this command's files; write to another")
        used.append(target.resolve())


def report_failures(failures: Mapping[str, str], succeeded: int) -> None:
    """Name the series that failed. It is an error only if none is left."""
    if failures and not succeeded:
        series, reason = next(iter(failures.items()))
        raise InputError(
            reason if len(failures) == 1 else f"all {len(failures)} series failed; {series!r}: {reason}"
        )
    for series, reason in failures.items():
        note(f"series {series!r} failed: {reason}")
    if failures:
        note(f"{len(failures)} of {len(failures) + succeeded} series failed and are left out.")
