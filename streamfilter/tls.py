"""A client's TLS settings, for brokers and schema registries."""

import ssl
from pathlib import Path

from streamfilter.errors import InputError


def client_context(
    ca: Path | None, cert: Path | None, key: Path | None, password: str | None, prefix: str
) -> ssl.SSLContext:
    """Trusts `ca`, or else the system's authorities. Errors name the options `--PREFIX-ca` and so on."""
    try:
        context = ssl.create_default_context(cafile=ca)
    except OSError:
        raise InputError(f"{ca} holds no certificate: give --{prefix}-ca a PEM file") from None
    if cert:
        try:
            # Without a password OpenSSL would prompt for one.
            context.load_cert_chain(cert, key, password or "")
        except OSError:
            variable = f"STREAMFILTER_{prefix.upper().replace('-', '_')}_KEY_PASSWORD"
            raise InputError(
                f"cannot load {cert} with its key: give --{prefix}-cert and --{prefix}-key matching PEM "
                f"files, and the password of an encrypted key in {variable}"
            ) from None
    return context
