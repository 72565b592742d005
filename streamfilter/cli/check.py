"""`streamfilter check`."""

from pathlib import Path
from typing import Any

from streamfilter.cli.connecting import duration, kafka_options
from streamfilter.cli.help import command
from streamfilter.cli.options import SOURCE_FILE, option
from streamfilter.cli.registry import registry_options


@command("streamfilter check -b localhost:9092 --app shop --source source.toml")
@option("--source", type=SOURCE_FILE, help="The workers' source file, to check that too.")
@option(
    "--wait",
    "wait_seconds",
    type=duration,
    default="10s",
    help="Watch a backlog or an open transaction this long.",
)
@kafka_options
@registry_options
def check(source: Path | None, **given: Any) -> None:
    """Say what is wrong with an application, and the cure.

    Goes through connection, rights, topics, models, workers, lag, transactions, dead letters and
    calibration. Give it the workers' options for the connection. It changes nothing, and workers may keep
    running. The exit code is 1 if there is a fault.
    """
    from streamfilter.kafka.check.steps import check_application
    from streamfilter.kafka.failures import run
    from streamfilter.sources.source import read_source

    if run(check_application(source=read_source(source) if source else None, **given)):
        raise SystemExit(1)
