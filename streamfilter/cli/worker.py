"""`streamfilter worker`."""

import os
import signal
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click

from streamfilter.cli.connecting import duration, kafka_options, sizing_options
from streamfilter.cli.help import command
from streamfilter.cli.options import SOURCE_FILE, engine_options, fields_given, option
from streamfilter.cli.registry import registry_options
from streamfilter.cli.status import announce_compiling
from streamfilter.errors import InputError

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)
_SECONDS = click.FloatRange(1, 900)


@command(
    "streamfilter worker -b localhost:9092 --app shop",
    "streamfilter worker -b localhost:9092 --app shop --source source.toml",
    announces=True,
)
@kafka_options
@option("--source", type=SOURCE_FILE, help="Also make the observations from other topics, by this file.")
@registry_options
@sizing_options
@engine_options
@option(
    "--encoding",
    type=click.Choice(["msgpack", "json", "avro"]),
    default="msgpack",
    help="Of the results. Avro needs --schema-registry.",
)
@option(
    "--compression",
    type=click.Choice(["none", "gzip", "snappy", "lz4", "zstd"]),
    default="none",
    help="Of everything the worker writes.",
)
@option("--series-ttl", "series_ttl_seconds", type=duration, help="Forget series idle for this long, as 7d.")
@option("--skip-lost-input", is_flag=True, help="Go on if the input was cut, recreated or deleted unread.")
@option("--skip-lost-state", is_flag=True, help="Go on if the state topic has lost states for good.")
@option("--skip-lost-results", is_flag=True, help="Go on if lost results cannot be worked out again.")
@option(
    "--session-timeout",
    "session_seconds",
    type=_SECONDS,
    default=10,
    metavar="SECONDS",
    help="Until a silent worker loses its partitions.",
)
@option(
    "--transaction-timeout",
    "transaction_seconds",
    type=_SECONDS,
    default=10,
    metavar="SECONDS",
    help="Until the broker aborts an open transaction.",
)
@option("--http", metavar="HOST:PORT", help="For metrics and probes, or `off`.  [default: 127.0.0.1:9464]")
@option("--log-format", type=click.Choice(["text", "json"]), default="text")
@option("--log-level", type=click.Choice(["debug", "info", "warning", "error"]), default="info")
def worker(source: Path | None, http: str | None, log_format: str, log_level: str, **given: Any) -> None:
    """Filter a Kafka topic, exactly once.

    Workers with the same --app share the input's partitions. Each runs until SIGTERM or Ctrl-C, and
    waits for as long as there is no broker or no model. Missing topics are created.
    """
    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: os._exit(0))  # nothing is in hand yet

    import logging

    from streamfilter.engine import Options
    from streamfilter.kafka.failures import run
    from streamfilter.kafka.worker.context import WorkerSettings
    from streamfilter.kafka.worker.process import prepare_process
    from streamfilter.kafka.worker.worker import Worker
    from streamfilter.monitor.logs import configure_logs
    from streamfilter.monitor.metrics import Metrics
    from streamfilter.monitor.server import serve
    from streamfilter.sources.source import read_source

    given["source"] = source and read_source(source)
    settings = WorkerSettings(options=Options(**fields_given(Options, given)), **given)
    configure_logs(log_format, log_level)
    announce_compiling()
    metrics = Metrics()
    try:
        with nullcontext() if http == "off" else serve(http, metrics):
            service = Worker(settings, metrics)  # refuses a source before the kernels are compiled
            prepare_process(settings.options)
            run(service.run(STOP_SIGNALS))
    except InputError as error:
        if log_format == "text":
            raise
        logging.getLogger(__name__).error("%s", error)
        raise SystemExit(2) from None
