"""`streamfilter ui`."""

import gc
import signal
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from streamfilter.cli.connecting import FILE, optional_kafka_options
from streamfilter.cli.help import command
from streamfilter.cli.options import option
from streamfilter.cli.registry import registry_options


@command("streamfilter ui -b localhost:9092 --app shop", "streamfilter ui results.jsonl")
@click.argument("results", metavar="[RESULTS_FILE]", type=FILE, required=False)
# Not STREAMFILTER_HTTP: that opens a worker's metrics to the network, and must not open the readings too.
@click.option(
    "--http",
    envvar="STREAMFILTER_UI_HTTP",
    metavar="HOST:PORT",
    help="Where to serve the page. Its variable is STREAMFILTER_UI_HTTP.  [default: 127.0.0.1:9465]",
)
@option(
    "--allow-host",
    multiple=True,
    metavar="NAME",
    help="Also answer to this host name, or to any with '*'. May be repeated.",
)
@option("--alerts", type=FILE, help="With a results file: the alerts of its run.")
@option("--dead-letters", type=FILE, help="With a results file: the dead letters of its run.")
@option("--model", type=FILE, help="With a results file: the model documents of its run.")
@optional_kafka_options("results")
@registry_options
def ui(results: Path | None, http: str | None, allow_host: tuple[str, ...], **given: Any) -> None:
    """Show live charts, alerts and dead letters in a browser.

    The page is for the application that --app names, or for a RESULTS_FILE that `run` wrote or is still
    writing. It only reads, and is served until Ctrl-C.
    """
    beside = {name: given.pop(name) for name in ("alerts", "dead_letters", "model")}
    if results is None and any(beside.values()):
        raise click.UsageError("--alerts, --dead-letters and --model go with a RESULTS_FILE.")
    if pipe := next((path for path in (results, *beside.values()) if path and not path.is_file()), None):
        raise click.UsageError(f"{pipe} is a pipe or a device: write to a file, and name that.")
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    with suppress(KeyboardInterrupt):
        from streamfilter.ui.files import FileFeed
        from streamfilter.ui.server import serve
        from streamfilter.ui.topics import TopicFeed

        # Results are short-lived objects in no cycle, so looking for cycles often is waste.
        gc.freeze()
        gc.set_threshold(100_000)
        feed = FileFeed(results, **beside) if results else TopicFeed(**given)
        with feed, serve(feed.board, http, allow_host) as url:
            click.echo(f"The page is at {url} (Ctrl-C ends it)")
            feed.run()
