"""`streamfilter demo`."""

import subprocess
import sys
from pathlib import Path

import click

from streamfilter.cli.options import option

_WARM_UP = "from streamfilter.engine import warm_up; warm_up()"


@click.command()
@option(
    "--folder",
    type=click.Path(file_okay=False, path_type=Path),
    default="streamfilter-demo",
    help="For the plot, the model and the results.",
)
def demo(folder: Path) -> None:
    """Fit and stream the Mauna Loa CO2 record, without Kafka."""
    click.echo("A first run compiles the kernels, which takes a while; later runs do not.", err=True)
    # On a first run, another core compiles the engine while this one compiles the fit.
    with subprocess.Popen([sys.executable, "-P", "-c", _WARM_UP], stderr=subprocess.DEVNULL) as compiling:
        from offline.demo.co2 import run_demo

        run_demo(folder, click.echo, compiling.wait)
