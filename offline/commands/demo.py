"""`streamfilter demo` and `streamfilter samples`: the data that come with the program."""

import subprocess
import sys
from pathlib import Path

import click

from streamfilter.cli.help import command
from streamfilter.cli.options import option
from streamfilter.terminal import note

_WARM_UP = "from streamfilter.engine import warm_up; warm_up()"


@command("streamfilter demo --folder co2")
@option(
    "--folder",
    type=click.Path(file_okay=False, path_type=Path),
    default="streamfilter-demo",
    help="For the plot, the model and the results.",
)
def demo(folder: Path) -> None:
    """Fit and stream the Mauna Loa CO2 record, without Kafka."""
    note("A first run compiles the kernels, which takes a while; later runs do not.")
    # On a first run, another core compiles the engine while this one compiles the fit.
    with subprocess.Popen([sys.executable, "-P", "-c", _WARM_UP], stderr=subprocess.DEVNULL) as compiling:
        from offline.demo.co2 import run_demo

        run_demo(folder, click.echo, compiling.wait)


@command("streamfilter samples data")
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path), default=".")
def samples(folder: Path) -> None:
    """Write the sample files that the manual uses.

    They go into FOLDER, by default the current one. No file with other content is replaced.
    """
    from offline.demo.samples import write_samples

    note("wrote " + ", ".join(map(str, write_samples(folder))))
