"""How to reach a cluster: addresses, TLS and SASL."""

import asyncio
import re
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from aiokafka.client import AIOKafkaClient
from aiokafka.conn import collect_hosts, create_conn
from aiokafka.errors import KafkaConnectionError
from aiokafka.protocol.metadata import MetadataRequest

from streamfilter.errors import InputError
from streamfilter.kafka.client.internals import close_client
from streamfilter.kafka.failures import TROUBLE, describe, refusal

REQUEST_SECONDS = 10
# The longest that a step may go without progress, retries included.
PATIENCE_SECONDS = 30

_ADDRESS = re.compile(r"(\[[0-9a-fA-F:.]+\]|[\w.-]+)(:(?P<port>\d{1,5}))?")


@dataclass(frozen=True)
class Connection:
    """Any TLS file turns TLS on, and a user name turns SASL on."""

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
        return [address.strip() for address in self.bootstrap_server.split(",")]

    def settings(self, **others: Any) -> dict[str, Any]:
        """Keywords for any of aiokafka's clients."""
        return {
            "bootstrap_servers": self.addresses,
            "client_id": "streamfilter",
            "request_timeout_ms": REQUEST_SECONDS * 1000,
            **self._security,
            **others,
        }

    @asynccontextmanager
    async def client(self) -> AsyncIterator[AIOKafkaClient]:
        """A client with connections of its own. Reading a missing topic can make a broker create it."""
        client = AIOKafkaClient(**self.settings())
        try:
            try:
                await client.bootstrap()
            except KafkaConnectionError:
                raise await self._why_unreachable() from None
            yield client
        finally:
            await close_client(client)

    async def _why_unreachable(self) -> Exception:
        """aiokafka only logs why it could not connect, so connect once more and look."""
        reason = "the connection failed"
        for host, port, _ in collect_hosts(self.addresses):
            try:
                async with asyncio.timeout(REQUEST_SECONDS / 2):
                    link = await create_conn(host, port, **self._security)
                    try:
                        await link.send(MetadataRequest([]))
                    finally:
                        link.close()
            except TROUBLE as error:
                if refused := refusal(error):
                    return refused
                reason = describe(error)
            except EOFError:
                reason = "the broker closed the connection"
        return ConnectionError(
            f"cannot reach Kafka at {self.bootstrap_server} ({reason}): check the address, "
            "and whether that listener wants --tls, --tls-cert or --sasl-username"
        )

    @cached_property
    def _security(self) -> dict[str, Any]:
        context = self._tls_context() if self.tls or self.tls_ca or self.tls_cert else None
        protocol = "SSL" if context else "PLAINTEXT"
        return {
            "security_protocol": "SASL_" + protocol if self.sasl_username else protocol,
            "ssl_context": context,
            "sasl_mechanism": self.sasl_mechanism,
            "sasl_plain_username": self.sasl_username,
            "sasl_plain_password": self.sasl_password,
        }

    def _tls_context(self) -> ssl.SSLContext:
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
