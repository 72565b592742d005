"""`python -m benchmarks [NAME]... [--runs N]`."""

import os
import signal
import sys
from importlib import import_module
from pathlib import Path

import click

# Name to module. Each is a function of that name which takes a Plan and yields tables and their rows.
BENCHMARKS = {
    **dict.fromkeys(("loglik", "smooth", "step", "update", "fit_many", "fit"), "library"),
    **dict.fromkeys(("cycle", "factor", "auto"), "fits"),
    **dict.fromkeys(("throughput", "latency", "unkind", "workers"), "service"),
    "cold": "cold",
    "source": "sources",
    **dict.fromkeys(("million", "growth", "settings", "loading"), "scale"),
    "file": "files",
    **dict.fromkeys(("forecasts", "detection"), "accuracy"),
}
GROUPS = tuple(dict.fromkeys(BENCHMARKS.values()))


@click.command()
@click.argument("names", nargs=-1, type=click.Choice([*GROUPS, *BENCHMARKS]))
@click.option("--runs", type=click.IntRange(1), default=3, show_default=True, help="To take the median of.")
@click.option("--size", type=click.FloatRange(0, 10, min_open=True), default=1.0, help="Scales the work.")
@click.option(
    "--release",
    type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path),
    help="A checkout of an earlier release, to measure beside this one.",
)
def main(names: tuple[str, ...], runs: int, size: float, release: Path | None) -> None:
    """Measure streamfilter beside its peers, and print Markdown tables. With no names, run everything."""
    if release and not (release / "streamfilter").is_dir():  # or this release would run under its name
        raise click.BadParameter(f"{release} has no folder streamfilter", param_hint="--release")
    # Threads only slow BLAS down on matrices this small. It reads the variable when NumPy is imported.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the broker is ended too

    from benchmarks.measuring import DisagreementError, Plan
    from benchmarks.report import Table, line, setting
    from tests.support.broker import NoBrokerError

    click.echo(f"{setting()}\n\nMedians of {runs} runs" + ("." if size == 1 else f", at size {size:g}."))
    table = None
    try:
        for name, group in BENCHMARKS.items():
            if names and name not in names and group not in names:
                continue
            for item in getattr(import_module(f"benchmarks.{group}"), name)(Plan(runs, size, release)):
                if not isinstance(item, Table):
                    click.echo(line(item))
                elif item != table:
                    click.echo((table := item).opening())
    except ModuleNotFoundError as error:
        raise click.ClickException(f"{error.name} is not installed: use `make bench`") from None
    except (DisagreementError, NoBrokerError) as error:
        raise click.ClickException(str(error)) from None


if __name__ == "__main__":
    main()
