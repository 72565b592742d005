"""The options of `fit` that turn alerts on. Each is named as its key of the document."""

import click

from streamfilter.cli.options import option, option_group
from streamfilter.cli.periods import Periods

_SPAN = Periods(click.FLOAT)

alert_options = option_group(
    option("--alert-threshold", type=float, metavar="P", help="A reading rarer than this opens an alert."),
    option(
        "--alert-hold", type=_SPAN, metavar="N", help="Until a new level counts as normal.  [default: 60]"
    ),
    option("--alert-above", type=float, metavar="X", help="An estimate above this opens an alert."),
    option("--alert-below", type=float, metavar="X", help="An estimate below this opens an alert."),
    option(
        "--alert-ahead", type=_SPAN, metavar="N", help="So does a forecast within so many periods, or as 4h."
    ),
    option("--silent-after", type=_SPAN, metavar="N", help="Alert after so many periods without a reading."),
)
