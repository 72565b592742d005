"""What aiokafka's connections lack: quotas (KIP-219), logging in again (KIP-368) and writes without copies.

aiokafka has no hook for its connection class, so importing this module replaces it.
"""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

from aiokafka import conn, errors
from aiokafka.client import AIOKafkaClient
from aiokafka.protocol.admin import SaslAuthenticateRequest, SaslHandShakeRequest
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.protocol.produce import ProduceRequest
from aiokafka.protocol.types import Array, Bytes, Int32, Schema
from aiokafka.util import wait_for

from streamfilter.kafka.client.tokens import Tokens
from streamfilter.kafka.failures import BROKER_ERRORS, REMINDER_SECONDS, TokenRefusedError, describe

log = logging.getLogger(__name__)

# Told the seconds of each pause that a broker imposes on the present task, or on those that it starts.
on_throttled: ContextVar[Callable[[float], None]] = ContextVar("on_throttled", default=lambda _: None)

_QUOTAS = {0: "producer_byte_rate", 1: "consumer_byte_rate"}  # by API key
_SHORTEST_SESSION_SECONDS = 1.1  # a broker takes one login a second on a connection

_WORTH_A_WRITE = 32 << 10  # bytes that take longer to copy than to write by themselves

_last_listed: dict[tuple[str, ...], list[str]] = {}  # a cluster's brokers, by the addresses given for it


class Link(conn.AIOKafkaConnection):  # type: ignore[misc]
    """A connection that holds a request back while it is throttled, or until it has logged in again."""

    throttled_until = -math.inf
    may_create_topics = True
    _renew_at = math.inf
    _reported_at = -math.inf

    def __init__(self, *address: Any, **settings: Any) -> None:
        super().__init__(*address, **settings)
        self._renewal = asyncio.Lock()

    async def send(self, request: Any, expect_response: bool = True) -> Any:
        if isinstance(request, SaslHandShakeRequest | SaslAuthenticateRequest):
            return self._note_login(await super().send(request))
        # The broker reads nothing meanwhile, so the request would only use up its timeout.
        if (pause := self.throttled_until - time.monotonic()) > 0:
            await asyncio.wait([self._closed_fut], timeout=pause)
        if time.monotonic() > self._renew_at or self._renewal.locked():
            await self._renew_session()
        if not self.may_create_topics and isinstance(request, MetadataRequest):
            request._allow_auto_topic_creation = False
        if isinstance(request, ProduceRequest) and expect_response and self._writer is not None:
            reply = await self._send_batches(request.prepare(self._versions))
        else:
            reply = await super().send(request, expect_response)
        if throttle_ms := getattr(reply, "throttle_time_ms", 0):
            self._note_throttle(throttle_ms / 1000, request.API_KEY)
        return reply

    async def _send_batches(self, request: Any) -> Any:
        """As aiokafka's `send`, which copies each batch eight times: once at each level of the request."""
        number = self._next_correlation_id()
        header = request.build_request_header(correlation_id=number, client_id=self._client_id)
        fields = [getattr(request, name) for name in request.SCHEMA.names]
        pieces = [header.encode(), *_pieces(request.SCHEMA, fields)]
        small = [Int32.encode(sum(map(len, pieces)))]
        try:
            for piece in pieces:
                if len(piece) < _WORTH_A_WRITE:
                    small.append(piece)
                else:
                    self._writer.write(b"".join(small))
                    self._writer.write(piece)
                    small.clear()
            self._writer.write(b"".join(small))
        except OSError as error:
            self.close(conn.CloseReason.CONNECTION_BROKEN)
            raise errors.KafkaConnectionError(
                f"Connection at {self.host}:{self.port} broken: {error}"
            ) from error
        reply = self._loop.create_future()
        self._requests.append((number, request, reply))
        return await wait_for(reply, self._request_timeout)

    def _note_throttle(self, seconds: float, api_key: int) -> None:
        now = time.monotonic()
        self.throttled_until = now + seconds
        on_throttled.get()(seconds)
        if now - Link._reported_at > REMINDER_SECONDS:
            Link._reported_at = now
            quota = f"{_QUOTAS[api_key]} or request_percentage" if api_key in _QUOTAS else "request"
            log.warning(
                "throttled for %.1f s by the broker at %s:%d: working at the rate that its %s quota allows",
                *(seconds, self.host, self.port, quota),
            )

    def _note_login(self, reply: Any) -> Any:
        if lifetime_ms := getattr(reply, "session_lifetime_ms", 0):
            self._renew_at = time.monotonic() + max(lifetime_ms / 2000, _SHORTEST_SESSION_SECONDS)
        # A refused token comes as a challenge with no error code (RFC 7628, 3.2.2).
        tokens = self._sasl_oauth_token_provider
        if isinstance(tokens, Tokens) and (challenge := getattr(reply, "sasl_auth_bytes", b"")):
            tokens.forget()
            raise TokenRefusedError(
                f"the broker refused the OAuth token ({challenge[:200].decode(errors='replace')}): "
                "check its issuer, audience and scope, and --oauth-extension"
            )
        return reply

    async def _renew_session(self) -> None:
        async with self._renewal:
            if time.monotonic() <= self._renew_at:
                return
            self._renew_at = math.inf
            try:
                await self._do_sasl_handshake()
            except BaseException as error:
                self.close(conn.CloseReason.AUTH_FAILURE)  # half a login leaves it unusable
                if isinstance(error, BROKER_ERRORS):  # the next connection shows whether that lasts
                    raise errors.KafkaConnectionError(f"cannot log in again: {describe(error)}") from None
                raise


conn.AIOKafkaConnection = Link


def _pieces(kind: Any, value: Any) -> Iterator[Any]:
    """What `kind.encode(value)` would join."""
    if isinstance(kind, Schema):
        for field, item in zip(kind.fields, value, strict=True):
            yield from _pieces(field, item)
    elif type(kind) is Array:
        yield Int32.encode(len(value))
        for item in value:
            yield from _pieces(kind.array_of, item)
    elif kind is Bytes:
        yield from (Int32.encode(len(value)), value)
    else:
        yield kind.encode(value)


class Client(AIOKafkaClient):  # type: ignore[misc]
    """Never makes a broker create a topic by naming it, as it would one that was deleted meanwhile.

    Each recovery makes new clients. So that it does not depend on the brokers that the user named,
    they also try those that the cluster last listed.
    """

    max_request_bytes: int | None = None

    @property
    def hosts(self) -> list[tuple[str, int, int]]:
        named = super().hosts
        listed = conn.collect_hosts(_last_listed.get(tuple(self._bootstrap_servers), []))
        return [*named, *(host for host in listed if host not in named)]

    async def bootstrap(self) -> None:
        await super().bootstrap()
        self._note_brokers(self.cluster)
        self.cluster.add_listener(self._note_brokers)

    def _note_brokers(self, cluster: Any) -> None:
        _last_listed[tuple(self._bootstrap_servers)] = [
            f"[{host}]:{port}" if ":" in host else f"{host}:{port}" for _, host, port, _ in cluster.brokers()
        ]

    async def _get_conn(self, node_id: int, **options: Any) -> Link | None:
        link: Link | None = await super()._get_conn(node_id, **options)
        if link is not None:
            link.may_create_topics = False
        return link

    @property
    def throttled_until(self) -> float:
        """When, by `time.monotonic`, the last pause imposed on any of its connections ends."""
        ends = (link.throttled_until for link in self._conns.values() if link.connected())
        return max(ends, default=-math.inf)


def adopt(client: AIOKafkaClient) -> None:
    """Make a `Client` of the one that a producer or consumer has built for itself."""
    client.__class__ = Client
