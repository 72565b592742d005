"""`streamfilter samples`."""

from pathlib import Path

import click


@click.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path), default=".")
def samples(folder: Path) -> None:
    """Write the sample files that the manual uses.

    They go into FOLDER, by default the current one. No file with other content is replaced.
    """
    from offline.demo.samples import write_samples

    click.echo("wrote " + ", ".join(map(str, write_samples(folder))), err=True)
