"""`streamfilter demo`."""

from pathlib import Path

import click

from streamfilter.cli.options import option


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
    from offline.demo.story import tell

    tell(folder, click.echo)
