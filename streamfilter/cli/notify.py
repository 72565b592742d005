"""`streamfilter notify`."""

import os
import signal
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from streamfilter.cli.connecting import FILE, duration, kafka_options, secret
from streamfilter.cli.help import command
from streamfilter.cli.options import option

if TYPE_CHECKING:
    from streamfilter.kafka.connection import Connection
    from streamfilter.kafka.topics import App


@command("streamfilter notify -b localhost:9092 --app shop --alertmanager http://localhost:9093")
@option("--alertmanager", metavar="URL", help="Its address, as http://127.0.0.1:9093.")
@option("--webhook", metavar="URL", help="Post each alert here, as JSON.")
@option("--resend", type=duration, default="1min", help="Tell Alertmanager this often what still fires.")
@option("--username", metavar="USER", help="Log in to the receiver with basic authentication.")
@option(
    "--secret-file",
    type=FILE,
    help="Password or token. Or set STREAMFILTER_NOTIFY_SECRET.",
)
@option("--receiver-ca", type=FILE, help="Trust the authorities in this PEM file for the receiver.")
@option("--group", help="Remembers what was delivered.  [default: NAME:alertmanager or NAME:webhook]")
@option("--log-format", type=click.Choice(["text", "json"]), default="text")
@kafka_options
async def notify(
    connection: "Connection",
    app: "App",
    alertmanager: str | None,
    webhook: str | None,
    secret_file: Path | None,
    **given: Any,
) -> None:
    """Deliver alerts to Alertmanager or a webhook.

    Each alert of NAME.alerts is delivered at least once, and a series' alerts in their order. This runs until
    SIGTERM or Ctrl-C, and waits for as long as the receiver or Kafka is away.
    """
    from streamfilter.kafka.tools.notify import deliver_alerts
    from streamfilter.kafka.tools.receivers import Alertmanager, Endpoint, Webhook
    from streamfilter.monitor.logs import configure_logs

    if bool(alertmanager) == bool(webhook):
        raise click.UsageError("Give one of --alertmanager and --webhook.")
    flag = "alertmanager" if alertmanager else "webhook"
    login = given["username"], secret("NOTIFY_SECRET", secret_file)
    endpoint = Endpoint(alertmanager or webhook or "", flag, *login, given["receiver_ca"])
    receiver = Alertmanager(endpoint, app.name, given["resend"]) if alertmanager else Webhook(endpoint)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: os._exit(0))  # what is in hand is delivered again
    configure_logs(given["log_format"], "info")
    await deliver_alerts(connection, app, receiver, given["group"] or f"{app.name}:{flag}")
