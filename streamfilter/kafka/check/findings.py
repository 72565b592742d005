"""What a step of the check finds, and how that is printed."""

import sys
import textwrap
from collections.abc import AsyncIterator
from typing import NamedTuple

import click

from streamfilter.terminal import printable, width_of

OK, NOTE, FAULT, SKIPPED = "ok", "note", "FAULT", "skip"
#: Losing more of the input than this to one cause is a fault, as for the rule StreamfilterDeadLetters.
TOLERATED_SHARE = 0.01
_COLOURS = {OK: "green", NOTE: "yellow", FAULT: "red", SKIPPED: None}
_MARGIN = 21


class Finding(NamedTuple):
    verdict: str
    text: str


Findings = AsyncIterator[Finding]


class CannotTellError(Exception):
    """A step lacks something that an earlier one has reported."""


def listed(names: list[str], most: int = 3) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.095 or not share else f"{100 * share:.2g}%"


def show(step: str, finding: Finding) -> None:
    """One line in a pipe. A terminal gets it folded, so that the first two columns stay clear."""
    text = printable(finding.text)
    if sys.stdout.isatty():
        width = max(width_of(sys.stdout) - _MARGIN, 30)
        lines = textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False)
        text = ("\n" + " " * _MARGIN).join(lines)
    click.echo(click.style(f"{finding.verdict:<7}", _COLOURS[finding.verdict]) + f"{step:<14}{text}")
