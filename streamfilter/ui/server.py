"""The page's routes. Nothing here changes anything, and other sites' pages get no answer."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from ipaddress import ip_address
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

import msgspec

from streamfilter.monitor.server import listen, parse_address
from streamfilter.text import quoted
from streamfilter.ui.board import Board

log = logging.getLogger(__name__)

DEFAULT_PORT = 9465
PATIENCE_SECONDS = 20  # for the search of a history
MOST_ROWS = 1000

_HTML, _SCRIPT = "text/html; charset=utf-8", "text/javascript; charset=utf-8"
_OWN = "streamfilter.ui"
_FILES = {
    "/": (_OWN, "static/index.html", _HTML),
    "/style.css": (_OWN, "static/style.css", "text/css; charset=utf-8"),
    "/icon.svg": (_OWN, "static/icon.svg", "image/svg+xml"),
    **{f"/{name}.js": (_OWN, f"static/{name}.js", _SCRIPT) for name in ("page", "parts", "chart", "text")},
    "/plotly.min.js": ("plotly", "package_data/plotly.min.js", _SCRIPT),
}
_SERIES = "/api/series/"
# Plotly sets styles, but needs no inline script.
_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; base-uri 'none'; frame-ancestors 'none'"


def _host_name(host: str) -> str:
    """Without the port, which a tunnel may change."""
    with suppress(ValueError):
        return str(ip_address(host))
    with suppress(ValueError):
        return (urlsplit(f"//{host}").hostname or "").removesuffix(".")
    return ""


class _Handler(BaseHTTPRequestHandler):
    timeout = 30

    def __init__(self, board: Board, hosts: set[str], *connection: Any) -> None:
        self._board, self._hosts = board, hosts
        super().__init__(*connection)

    def log_message(self, format: str, *args: Any) -> None:
        log.debug(format, *args)

    def do_GET(self) -> None:
        host = _host_name(self.headers.get("Host", ""))
        if not self._is_own(host):
            cure = f"this page does not answer to the name {quoted(host)}: start it with --allow-host NAME"
            return self._refuse(HTTPStatus.FORBIDDEN, cure)
        path, _, query = self.path.partition("?")
        try:
            self._route(path, dict(parse_qsl(query)))
        except OSError:
            raise  # the browser has gone
        except Exception as error:
            log.exception("cannot answer %s", quoted(self.path))
            self._refuse(HTTPStatus.INTERNAL_SERVER_ERROR, f"cannot show these results ({quoted(error)})")

    do_HEAD = do_GET

    def _is_own(self, host: str) -> bool:
        """Another site can point its name at this address, and a browser would then let it read the page."""
        own = self.connection.getsockname()[0].removeprefix("::ffff:")
        return "*" in self._hosts or host in {*self._hosts, own, "localhost", "127.0.0.1", "::1"}

    def _route(self, path: str, asked: dict[str, str]) -> None:
        if path in _FILES:
            package, name, kind = _FILES[path]
            keep = "no-store" if package == _OWN else "max-age=3600"
            self._answer(HTTPStatus.OK, files(package).joinpath(name).read_bytes(), kind, keep)
        elif path == "/api/overview":
            self._json(self._board.overview(asked.get("q", "")[:200], _count(asked.get("rows"), 50)))
        elif path == "/api/chart":
            place = _count(asked.get("value"), 0)
            self._json(self._board.chart(asked.get("series", ""), place, asked.get("stamp", "")))
        elif path == _SERIES[:-1] and "id" in asked:  # clients drop the ids . and .. from a path
            self._series(asked["id"])
        elif path.startswith(_SERIES):
            self._series(unquote(path.removeprefix(_SERIES)))
        else:
            self._refuse(HTTPStatus.NOT_FOUND, f"try / or {_SERIES}ID")

    def _series(self, series: str) -> None:
        history = self._board.history(series, PATIENCE_SECONDS)
        if history is None:
            cause = self._board.outage or "the search goes on"
            self._refuse(HTTPStatus.SERVICE_UNAVAILABLE, f"no result is found yet ({cause}): ask again")
        elif not history:
            self._refuse(HTTPStatus.NOT_FOUND, f"there is no result for series {quoted(series)}")
        else:
            self._json({"latest": history[-1], "history": history})

    def _refuse(self, status: HTTPStatus, reason: str) -> None:
        self._json({"error": reason}, status)

    def _json(self, answer: object, status: HTTPStatus = HTTPStatus.OK) -> None:
        self._answer(status, msgspec.json.encode(answer), "application/json")

    def _answer(self, status: HTTPStatus, body: bytes, kind: str, keep: str = "no-store") -> None:
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", keep)
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)


def _count(text: str | None, default: int) -> int:
    return (
        min(int(text), MOST_ROWS) if text and text.isascii() and text.isdigit() and len(text) < 9 else default
    )


@contextmanager
def serve(board: Board, address: str | None, allowed_hosts: Iterable[str] = ()) -> Iterator[str]:
    """Yields the page's URL. Without an address: the default port on loopback, or any if that is taken."""
    named = [parse_address(address)[0]] if address else []
    hosts = {_host_name(host) for host in (*named, *allowed_hosts)} - {""}
    with listen(address, DEFAULT_PORT, partial(_Handler, board, hosts)) as (host, port):
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        yield f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"
