"""The options that `run` and `worker` share, so that both give the same results."""

import click

from streamfilter.cli.options import Command, option
from streamfilter.limits import MAX_HORIZON

_OPTIONS = (
    option(
        "--horizon",
        type=click.IntRange(0, MAX_HORIZON),
        default=1,
        metavar="N",
        help="How many periods each result forecasts.",
    ),
    option(
        "--method",
        type=click.Choice(["standard", "square_root", "univariate"]),
        default="standard",
        help="The recursion. square_root is the safest for badly scaled models.",
    ),
    option(
        "--level",
        type=click.FloatRange(0, 1, min_open=True, max_open=True),
        default=0.95,
        metavar="P",
        help="The coverage of the forecast interval.",
    ),
    option("--state-cov", is_flag=True, help="Put the whole state covariance in each result."),
)


def engine_options(command: Command) -> Command:
    """Give a command the arguments `horizon`, `method`, `level` and `state_cov`."""
    for decorator in reversed(_OPTIONS):
        command = decorator(command)
    return command
