"""`streamfilter demo`, `samples` and `demo-feed`: the data that come with the program."""

import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from streamfilter.cli.connecting import duration, kafka_options
from streamfilter.cli.help import command
from streamfilter.cli.options import option
from streamfilter.terminal import note

if TYPE_CHECKING:
    from streamfilter.kafka.connection import Connection
    from streamfilter.kafka.topics import App

_WARM_UP = """
from streamfilter.compile.notice import on_compiling
from streamfilter.engine import warm_up

with on_compiling(lambda: print(flush=True)):
    warm_up(extras=["alerts"])
"""


@command("streamfilter demo --folder co2")
@option(
    "--folder",
    type=click.Path(file_okay=False, path_type=Path),
    default="streamfilter-demo",
    help="For the plot, the model and the results.",
)
def demo(folder: Path) -> None:
    """Fit and stream the Mauna Loa CO2 record, without Kafka."""
    from streamfilter.compile.notice import compiling_elsewhere

    # On a first run, another core compiles the engine while this one compiles the fit.
    line = [sys.executable, "-P", "-c", _WARM_UP]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as other:
        from offline.demo.co2 import run_demo

        def wait() -> None:
            if other.stdout and other.stdout.readline():
                compiling_elsewhere()
            other.wait()

        run_demo(folder, click.echo, wait)


@command("streamfilter samples data")
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path), default=".")
def samples(folder: Path) -> None:
    """Write the sample files that the manual uses.

    They go into FOLDER, by default the current one. No file with other content is replaced.
    """
    from offline.demo.samples import write_samples

    note("wrote " + ", ".join(map(str, write_samples(folder))))


@command("streamfilter demo-feed --topic metrics -b localhost:9092 --app demo")
@option("--topic", help="Where to write. It is created if need be.  [default: NAME.telegraf]")
@option("--duration", "seconds", type=duration, help="Stop after this long.  [default: at Ctrl-C]")
@kafka_options
def demo_feed(connection: "Connection", app: "App", topic: str | None, seconds: float | None) -> None:
    """Write made-up Telegraf metrics to a topic, to try things on.

    Six hosts report each second, and a new topic gets their last ten minutes at once. Loads spike,
    a disk fills and a thermometer is dead. A topic that holds other messages is refused.
    """
    from offline.demo.telegraf import feed
    from streamfilter.kafka.failures import run

    with suppress(KeyboardInterrupt):
        run(feed(connection, topic or f"{app.name}.telegraf", seconds))
