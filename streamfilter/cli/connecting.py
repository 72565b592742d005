"""The options of every command that talks to Kafka."""

import functools
import os
from collections.abc import Coroutine
from pathlib import Path
from typing import Any

import click

from streamfilter.cli.help import KAFKA
from streamfilter.cli.options import Command, Decorator, fields_given, option, option_group, settings_group
from streamfilter.errors import InputError
from streamfilter.text.durations import parse_seconds

FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_option = functools.partial(option, section=KAFKA)
_MECHANISMS = click.Choice(["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"], case_sensitive=False)


def duration(text: str) -> float:
    """An option's type: seconds, from `90`, `1.5s`, `15min`, `12h`, `7d` or `2w`."""
    try:
        return parse_seconds(text)
    except InputError as error:
        raise click.BadParameter(f"{error}.") from None


def _application(required: bool) -> Decorator:
    brokers, names = "Brokers, comma-separated.", "Names the topics and the group."
    return option_group(
        _option("-b", "--bootstrap-server", required=required, metavar="HOST:PORT", help=brokers),
        _option("--app", "app_name", required=required, metavar="NAME", help=names),
    )


_CONNECTION = option_group(
    _option("--input", "input_topic", metavar="TOPIC", help="The observations, if not NAME.observations."),
    _option("--tls", is_flag=True, help="Use TLS and trust the system's authorities."),
    _option("--tls-ca", type=FILE, help="Use TLS and trust the authorities in this PEM file."),
    _option("--tls-cert", type=FILE, help="The client's certificate, for mutual TLS."),
    _option("--tls-key", type=FILE, help="Its private key, if that is a separate file."),
    _option("--tls-key-password-file", type=FILE, help="Or set STREAMFILTER_TLS_KEY_PASSWORD."),
    _option("--sasl-username", metavar="USER", help="Use SASL."),
    _option("--sasl-password-file", type=FILE, help="Or set STREAMFILTER_SASL_PASSWORD."),
    _option("--sasl-mechanism", type=_MECHANISMS, default="SCRAM-SHA-512"),
    _option("--oauth-token-url", metavar="URL", help="Use OAUTHBEARER, with client credentials."),
    _option("--oauth-client-id", metavar="ID", help="The client's name at that endpoint."),
    _option("--oauth-client-secret-file", type=FILE, help="Or set STREAMFILTER_OAUTH_CLIENT_SECRET."),
    _option("--oauth-scope", metavar="SCOPE", help="To ask that endpoint for."),
    _option("--oauth-token-provider", metavar="MODULE:FUNCTION", help="Use OAUTHBEARER, with its tokens."),
    _option(
        "--oauth-extension",
        "oauth_extensions",
        multiple=True,
        metavar="NAME=VALUE",
        help="Sent with a token.",
    ),
    _option(
        "--max-idle",
        "max_idle_seconds",
        type=duration,
        default="9min",
        help="Close connections idle this long.",
    ),
    _option("--max-request-bytes", type=int, metavar="N", help="Send no larger request."),
)
sizing_options = settings_group(
    "sizing",
    "streamfilter.kafka.topics:Sizing",
    option("--partitions", type=click.IntRange(1, 10_000), default=4, help="Of a new input topic."),
    option(
        "--replication-factor", type=click.IntRange(1, 100), help="Of new topics.  [default: the broker's]"
    ),
    option("--create-topics/--no-create-topics", default=True, help="Create missing topics, or refuse."),
)


def secret(name: str, file: Path | None) -> str | None:
    """Never an option's value: command lines show in process lists."""
    if file is None:
        return os.environ.get(f"STREAMFILTER_{name}") or None
    try:
        return file.read_text(encoding="utf-8-sig").rstrip("\r\n")
    except UnicodeDecodeError:
        raise InputError(f"{file} is not UTF-8 text: put the password alone in that file") from None


def kafka_options(command: Command) -> Command:
    """Gives the command `connection: Connection` and `app: App`. It may be a coroutine function."""
    return _application(required=True)(_CONNECTION(_connected(command)))


def optional_kafka_options(instead: str) -> Decorator:
    """As `kafka_options`, but if the argument `instead` names a file, the options are left as they are."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def either(**given: Any) -> Any:
            if given[instead] is not None:
                return command(**given)
            if not (given["bootstrap_server"] and given["app_name"]):
                raise click.UsageError("Name a file, or give both --bootstrap-server and --app.")
            return _connected(command)(**given)

        return _application(required=False)(_CONNECTION(either))

    return decorate


def _connected(command: Command) -> Command:
    @functools.wraps(command)
    def connected(app_name: str, input_topic: str | None, **given: Any) -> Any:
        from streamfilter.kafka.connection import Connection
        from streamfilter.kafka.failures import run
        from streamfilter.kafka.topics import App

        connection = Connection(
            **fields_given(Connection, given),
            tls_key_password=secret("TLS_KEY_PASSWORD", given.pop("tls_key_password_file")),
            sasl_password=secret("SASL_PASSWORD", given.pop("sasl_password_file")),
            oauth_client_secret=secret("OAUTH_CLIENT_SECRET", given.pop("oauth_client_secret_file")),
        )
        work = command(connection=connection, app=App(app_name, input_topic), **given)
        return run(work) if isinstance(work, Coroutine) else work

    return connected
