"""How to reach a cluster: addresses, TLS and SASL."""

import re
import ssl
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from streamfilter.errors import InputError
from streamfilter.kafka.client.cluster import REQUEST_SECONDS, Client, open_client
from streamfilter.kafka.client.tokens import Tokens, client_credentials, own_provider
from streamfilter.tls import client_context

SMALLEST_REQUEST = 16 << 10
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
        sasl_mechanism: `PLAIN`, `SCRAM-SHA-256` or `SCRAM-SHA-512`. With tokens it is `OAUTHBEARER`.
        sasl_username: Turns SASL on.
        sasl_password: That user's password.
        oauth_token_url: Log in with tokens from this endpoint, by client credentials.
        oauth_client_id: The client's name there.
        oauth_client_secret: Its secret.
        oauth_scope: The scope to ask for.
        oauth_token_provider: Log in with tokens from this function instead, or from the one that
            `module:function` names. It returns a token, or a token and its expiry in milliseconds since 1970.
        oauth_extensions: SASL extensions to send with a token, each as `NAME=VALUE`.
        max_idle_seconds: Close a connection that has been idle for this long.
        max_request_bytes: Send no larger request. By default only the topics' limits apply.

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
    oauth_token_url: str | None = None
    oauth_client_id: str | None = None
    oauth_client_secret: str | None = field(default=None, repr=False)
    oauth_scope: str | None = None
    oauth_token_provider: str | Callable[[], object] | None = None
    oauth_extensions: tuple[str, ...] = ()
    max_idle_seconds: float = 540
    max_request_bytes: int | None = None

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
        self._check_oauth()
        if not self.max_idle_seconds >= 1:
            raise InputError("--max-idle must be at least a second")
        if self.max_request_bytes is not None and self.max_request_bytes < SMALLEST_REQUEST:
            raise InputError(f"--max-request-bytes must be at least {SMALLEST_REQUEST}")

    def _check_oauth(self) -> None:
        credentials = self.oauth_token_url, self.oauth_client_id, self.oauth_client_secret
        if (any(credentials) or self.oauth_scope) and not all(credentials):
            raise InputError(
                "client credentials need --oauth-token-url, --oauth-client-id and a secret, "
                "in STREAMFILTER_OAUTH_CLIENT_SECRET or --oauth-client-secret-file"
            )
        sources = bool(self.oauth_token_url) + bool(self.oauth_token_provider)
        if sources + bool(self.sasl_username) > 1:
            raise InputError("give only one of --sasl-username, --oauth-token-url and --oauth-token-provider")
        if not sources and (self.sasl_mechanism == "OAUTHBEARER" or self.oauth_extensions):
            raise InputError("OAUTHBEARER needs --oauth-token-url or --oauth-token-provider")

    @property
    def addresses(self) -> list[str]:
        """Each `HOST:PORT` of `bootstrap_server`."""
        return [address.strip() for address in self.bootstrap_server.split(",")]

    def settings(self, **others: Any) -> dict[str, Any]:
        """Keywords for any of aiokafka's clients.

        Args:
            **others: Keywords to add, or to replace.

        Raises:
            InputError: A TLS file or the token provider cannot be loaded.
        """
        protocol = "SSL" if self._tls_context else "PLAINTEXT"
        oauth = {"sasl_mechanism": "OAUTHBEARER", "sasl_oauth_token_provider": self._tokens}
        return {
            "bootstrap_servers": self.addresses,
            "client_id": "streamfilter",
            "request_timeout_ms": REQUEST_SECONDS * 1000,
            "connections_max_idle_ms": int(self.max_idle_seconds * 1000),
            "security_protocol": "SASL_" + protocol if self.sasl_username or self._tokens else protocol,
            "ssl_context": self._tls_context,
            "sasl_mechanism": self.sasl_mechanism,
            "sasl_plain_username": self.sasl_username,
            "sasl_plain_password": self.sasl_password,
            **(oauth if self._tokens else {}),
            **others,
        }

    def client(self) -> AbstractAsyncContextManager[Client]:
        """An aiokafka client with connections of its own, for `async with`.

        Raises:
            InputError: The broker refuses the credentials, or its certificate is not trusted.
            ConnectionError: No broker can be reached.
        """
        return open_client(self.settings(), self.max_request_bytes)

    @cached_property
    def _tokens(self) -> Tokens | None:
        if self.oauth_token_provider:
            return Tokens(own_provider(self.oauth_token_provider), self.oauth_extensions)
        if self.oauth_token_url and self.oauth_client_id and self.oauth_client_secret:
            credentials = self.oauth_token_url, self.oauth_client_id, self.oauth_client_secret
            return Tokens(
                client_credentials(*credentials, self.oauth_scope, self.tls_ca), self.oauth_extensions
            )
        return None

    @cached_property
    def _tls_context(self) -> ssl.SSLContext | None:
        if not (self.tls or self.tls_ca or self.tls_cert):
            return None
        return client_context(self.tls_ca, self.tls_cert, self.tls_key, self.tls_key_password, "tls")
