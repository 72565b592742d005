"""/metrics, /livez and /readyz on one port, served by threads so that a busy worker still answers."""

import logging
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import TCPServer
from typing import Any

from prometheus_client import MetricsHandler

from streamfilter.errors import InputError
from streamfilter.monitor.metrics import Metrics

log = logging.getLogger(__name__)

LOOPBACK = "127.0.0.1"
DEFAULT_PORT = 9464

Handler = Callable[..., BaseHTTPRequestHandler]


def parse_address(text: str) -> tuple[str, int]:
    """HOST:PORT. Without a host it is loopback."""
    host, _, port = text.rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) <= 65535):
        raise InputError(f"--http {text!r}: give HOST:PORT, a port alone for loopback, or `off`")
    return host.strip("[]") or LOOPBACK, int(port)


class _Server(ThreadingHTTPServer):
    def __init__(self, address: tuple[str, int], handler: Handler) -> None:
        self.address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        super().__init__(address, handler)

    def server_bind(self) -> None:
        TCPServer.server_bind(self)  # HTTPServer would look its own name up in DNS

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.debug("an HTTP request failed", exc_info=True)


class _Handler(MetricsHandler):
    timeout = 10

    def __init__(self, metrics: Metrics, *connection: Any) -> None:
        self._metrics = metrics
        super().__init__(*connection)

    def do_GET(self) -> None:
        health = self._metrics.health
        stuck = "the event loop is stuck" if health.stuck else None
        match self.path.partition("?")[0]:
            case "/metrics":
                self.registry = self._metrics.registry
                super().do_GET()
            case "/livez" | "/readyz" as probe:
                obstacle = stuck or (health.obstacle if probe == "/readyz" else None)
                self._answer(HTTPStatus.SERVICE_UNAVAILABLE if obstacle else HTTPStatus.OK, obstacle or "ok")
            case _:
                self._answer(HTTPStatus.NOT_FOUND, "try /metrics, /livez or /readyz")

    def _answer(self, status: HTTPStatus, text: str) -> None:
        self.send_response(status)
        self.send_header("Content-Type", "text/plain; charset=utf-8")
        self.end_headers()
        self.wfile.write(text.encode() + b"\n")


def _bind(address: str | None, default_port: int, handler: Handler) -> _Server:
    try:
        return _Server(parse_address(address or str(default_port)), handler)
    except OSError as error:
        if address is None:  # another of its kind on this machine
            return _Server((LOOPBACK, 0), handler)
        raise InputError(f"cannot listen on {address} ({error.strerror}): choose another --http") from None


@contextmanager
def listen(address: str | None, default_port: int, handler: Handler) -> Iterator[tuple[str, int]]:
    """Yields the host and port. Without an address: the default port on loopback, or any if that is taken."""
    with _bind(address, default_port, handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.2], name="http", daemon=True).start()
        try:
            yield server.socket.getsockname()[:2]
        finally:
            server.shutdown()


@contextmanager
def serve(address: str | None, metrics: Metrics) -> Iterator[int]:
    """Yields the port."""
    with listen(address, DEFAULT_PORT, partial(_Handler, metrics)) as (host, port):
        log.info("serving /metrics, /livez and /readyz on http://%s:%d", host, port)
        yield port
