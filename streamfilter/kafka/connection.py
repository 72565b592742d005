"""How to reach a cluster: addresses, TLS and SASL."""

import re
import ssl
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from streamfilter.errors import InputError
from streamfilter.kafka.client.cluster import REQUEST_SECONDS, Client, open_client

_ADDRESS = re.compile(r"(\[[0-9a-fA-F:.]+\]|[\w.-]+)(:(?P<port>\d{1,5}))?")


@dataclass(frozen=True)
class Connection:
    """The address of a cluster, and the credentials for it. Making one does not connect.

    Args:
        bootstrap_server: `HOST:PORT`, or several with commas between.
        tls: Use TLS and trust the system's authorities. `tls_ca` and `tls_cert` also turn TLS on.
        tls_ca: A PEM file of the authorities to trust instead.
        tls_cert: The client's certificate as a PEM file, for mutual TLS.
        tls_key: Its private key, if that is a separate file.
        tls_key_password: The password of an encrypted key.
        sasl_mechanism: `PLAIN`, `SCRAM-SHA-256` or `SCRAM-SHA-512`.
        sasl_username: Turns SASL on.
        sasl_password: That user's password.

    Raises:
        InputError: An address is malformed, or half of a pair of credentials is missing.

    Example:
        >>> Connection("kafka-1:9092, kafka-2:9092").addresses
        ['kafka-1:9092', 'kafka-2:9092']
    """

    bootstrap_server: str
    tls: bool = False
    tls_ca: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None
    tls_key_password: str | None = field(default=None, repr=False)
    sasl_mechanism: str = "SCRAM-SHA-512"
    sasl_username: str | None = None
    sasl_password: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        for address in self.addresses:
            match = _ADDRESS.fullmatch(address)
            if not match or int(match["port"] or 0) > 65535:
                # The text is not repeated: a URL might hold a password.
                raise InputError("--bootstrap-server takes HOST:PORT, or several with commas between")
        if self.tls_key and not self.tls_cert:
            raise InputError("--tls-key needs its certificate: add --tls-cert")
        if bool(self.sasl_username) != bool(self.sasl_password):
            raise InputError(
                "SASL needs both --sasl-username and a password, "
                "in STREAMFILTER_SASL_PASSWORD or --sasl-password-file"
            )

    @property
    def addresses(self) -> list[str]:
        """Each `HOST:PORT` of `bootstrap_server`."""
        return [address.strip() for address in self.bootstrap_server.split(",")]

    def settings(self, **others: Any) -> dict[str, Any]:
        """Keywords for any of aiokafka's clients.

        Args:
            **others: Keywords to add, or to replace.

        Raises:
            InputError: A TLS file cannot be loaded.
        """
        protocol = "SSL" if self._tls_context else "PLAINTEXT"
        return {
            "bootstrap_servers": self.addresses,
            "client_id": "streamfilter",
            "request_timeout_ms": REQUEST_SECONDS * 1000,
            "security_protocol": "SASL_" + protocol if self.sasl_username else protocol,
            "ssl_context": self._tls_context,
            "sasl_mechanism": self.sasl_mechanism,
            "sasl_plain_username": self.sasl_username,
            "sasl_plain_password": self.sasl_password,
            **others,
        }

    def client(self) -> AbstractAsyncContextManager[Client]:
        """An aiokafka client with connections of its own, for `async with`.

        Reading a missing topic with it can make a broker create that topic.

        Raises:
            InputError: The broker refuses the credentials, or its certificate is not trusted.
            ConnectionError: No broker can be reached.
        """
        return open_client(self.settings())

    @cached_property
    def _tls_context(self) -> ssl.SSLContext | None:
        if not (self.tls or self.tls_ca or self.tls_cert):
            return None
        try:
            context = ssl.create_default_context(cafile=self.tls_ca)
        except OSError:
            raise InputError(f"{self.tls_ca} holds no certificate: give --tls-ca a PEM file") from None
        if self.tls_cert:
            try:
                # Without a password OpenSSL would prompt for one.
                context.load_cert_chain(self.tls_cert, self.tls_key, self.tls_key_password or "")
            except OSError:
                raise InputError(
                    f"cannot load {self.tls_cert} with its key: give --tls-cert and --tls-key matching PEM "
                    "files, and the password of an encrypted key in STREAMFILTER_TLS_KEY_PASSWORD"
                ) from None
        return context
