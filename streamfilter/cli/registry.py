"""The options that name a schema registry."""

from functools import partial, wraps
from typing import Any

from streamfilter.cli.connecting import FILE, secret
from streamfilter.cli.help import REGISTRY
from streamfilter.cli.options import Command, option, option_group
from streamfilter.errors import InputError

_option = partial(option, section=REGISTRY)
_OPTIONS = option_group(
    _option("--schema-registry", metavar="URL", help="A schema registry with Confluent's API."),
    _option("--schema-registry-username", metavar="USER", help="Use basic authentication there."),
    _option(
        "--schema-registry-password-file", type=FILE, help="Or set STREAMFILTER_SCHEMA_REGISTRY_PASSWORD."
    ),
    _option("--schema-registry-ca", type=FILE, help="Trust the authorities in this PEM file there."),
    _option("--schema-registry-cert", type=FILE, help="The client's certificate there, for mutual TLS."),
    _option("--schema-registry-key", type=FILE, help="Its private key, if that is a separate file."),
    _option(
        "--schema-registry-key-password-file",
        type=FILE,
        help="Or set STREAMFILTER_SCHEMA_REGISTRY_KEY_PASSWORD.",
    ),
)


def registry_options(command: Command) -> Command:
    """Gives the command `registry: Registry | None`."""

    @wraps(command)
    def with_registry(schema_registry: str | None, **given: Any) -> Any:
        names = [name for name in given if name.startswith("schema_registry_")]
        settings = {name.removeprefix("schema_registry_"): given.pop(name) for name in names}
        if not schema_registry:
            if any(settings.values()):
                raise InputError("the options of a schema registry need its address: add --schema-registry")
            return command(registry=None, **given)
        from streamfilter.sources.formats import Registry

        for name in ("password", "key_password"):
            settings[name] = secret(f"SCHEMA_REGISTRY_{name.upper()}", settings.pop(f"{name}_file"))
        return command(registry=Registry(schema_registry, **settings), **given)

    return _OPTIONS(with_registry)
