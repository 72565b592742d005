"""Tokens for SASL OAUTHBEARER: by client credentials (RFC 6749, 4.4), or from the user's own function."""

import asyncio
import base64
import http.client
import inspect
import json
import logging
import re
import ssl
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from pkgutil import resolve_name
from typing import Any
from urllib.parse import quote_plus, urlencode, urlsplit

from aiokafka.abc import AbstractTokenProvider

from streamfilter.errors import InputError
from streamfilter.kafka.failures import TokenError, TokenRefusedError

log = logging.getLogger(__name__)

Source = Callable[[], tuple[str, float]]  # gives a token, and the seconds for which it is valid

_SECONDS = 4  # for the endpoint's answer; a broker's login is given up after 5
_RETRY_SECONDS = 5
_LONGEST_REPLY = 1 << 20
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_PRINTABLE = re.compile(r"[!-~]+")
_EXTENSION = re.compile(r"(?!auth=)([A-Za-z]+)=([ -~]+)")  # RFC 7628, 3.1


class Tokens(AbstractTokenProvider):  # type: ignore[misc]
    """One token for all connections. It is replaced halfway through its life, and kept while that fails."""

    def __init__(self, source: Source, extensions: tuple[str, ...]) -> None:
        self._source = source
        self._extensions = {}
        for text in extensions:
            if not (match := _EXTENSION.fullmatch(text)):
                raise InputError("--oauth-extension takes NAME=VALUE in ASCII, with only letters in NAME")
            self._extensions[match[1]] = match[2]
        self._lock = threading.Lock()  # a command may run several event loops, one after another
        self._token = ""
        self.forget()

    def forget(self) -> None:
        self._replace_at = self._expires_at = 0.0

    def extensions(self) -> Mapping[str, str]:
        return self._extensions

    async def token(self) -> str:
        if time.time() < self._replace_at:
            return self._token
        return await asyncio.to_thread(self._replace)

    def _replace(self) -> str:
        with self._lock:
            now = time.time()
            if now < self._replace_at:
                return self._token
            try:
                self._token, seconds = self._source()
                self._replace_at, self._expires_at = now + seconds / 2, now + seconds
            except TokenError as error:
                if time.time() >= self._expires_at:
                    raise
                self._replace_at = min(time.time() + _RETRY_SECONDS, self._expires_at)
                log.warning("%s; using the last token while it is valid", error)
            return self._token


def _is_token(value: object) -> bool:
    return isinstance(value, str) and bool(_PRINTABLE.fullmatch(value))


def client_credentials(url: str, client_id: str, secret: str, scope: str | None, ca: Path | None) -> Source:
    """Asks a token endpoint. `ca` is trusted beside the system's authorities."""
    host = _endpoint_host(url)
    context = ssl.create_default_context()
    if ca:
        context.load_verify_locations(ca)
    # It has no handler for redirects, which would carry the secret to another address.
    opener = urllib.request.OpenerDirector()
    opener.add_handler(urllib.request.ProxyHandler({} if host in _LOOPBACK else None))
    opener.add_handler(urllib.request.HTTPHandler())
    opener.add_handler(urllib.request.HTTPSHandler(context=context))
    login = base64.b64encode(f"{quote_plus(client_id)}:{quote_plus(secret)}".encode()).decode()
    form = urlencode({"grant_type": "client_credentials"} | ({"scope": scope} if scope else {})).encode()
    headers = {"Authorization": f"Basic {login}", "Accept": "application/json"}

    def ask() -> tuple[str, float]:
        try:
            with opener.open(urllib.request.Request(url, form, headers), timeout=_SECONDS) as reply:
                return _read_reply(host, reply.status, reply.read(_LONGEST_REPLY))
        except (OSError, http.client.HTTPException) as error:
            reason = getattr(error, "reason", error)
            kind = TokenRefusedError if isinstance(reason, ssl.SSLCertVerificationError) else TokenError
            raise kind(f"cannot get a token from {host} ({reason})") from None

    return ask


def _endpoint_host(url: str) -> str:
    with suppress(ValueError):
        parts = urlsplit(url)
        encrypted = parts.scheme == "https" or (parts.scheme == "http" and parts.hostname in _LOOPBACK)
        if encrypted and parts.hostname and parts.port != 0 and not parts.username and _is_token(url):
            return parts.hostname
    # The text is not repeated: it might hold a password.
    raise InputError("--oauth-token-url takes an https:// address with no user in it, or http:// on loopback")


def _read_reply(host: str, status: int, body: bytes) -> tuple[str, float]:
    fields: dict[str, Any] = {}
    with suppress(ValueError, TypeError, RecursionError):
        fields = dict(json.loads(body))
    if status == 200 and _is_token(fields.get("access_token")):
        seconds = str(fields.get("expires_in"))  # optional, and some servers send it as text
        return fields["access_token"], float(seconds) if re.fullmatch(
            r"[0-9]{1,9}(\.[0-9]*)?", seconds
        ) else 0
    code = f", {fields['error'][:60]}" if _is_token(fields.get("error")) else ""
    problem = f"the token endpoint at {host} gave no token (HTTP {status}{code})"
    if status >= 500 or status in (408, 429):
        raise TokenError(problem)
    raise TokenRefusedError(
        f"{problem}: check --oauth-token-url, the client's id and secret, and --oauth-scope"
    )


def own_provider(provider: str | Callable[[], object]) -> Source:
    """Calls a function, or the one that `module:function` names."""
    try:
        function = resolve_name(provider) if isinstance(provider, str) else provider
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"cannot load --oauth-token-provider ({error}): give a MODULE:FUNCTION on PYTHONPATH"
        ) from None
    if not callable(function):
        raise InputError("--oauth-token-provider names no function: give MODULE:FUNCTION")

    def ask() -> tuple[str, float]:
        try:
            answer = function()
            if inspect.iscoroutine(answer):
                answer = asyncio.run(answer)
        except Exception as error:
            raise TokenError(f"the token provider raised {type(error).__name__}: {error}") from None
        match answer:
            case str() if _is_token(answer):
                return answer, 0
            case (str(token), int(expiry_ms) | float(expiry_ms)) if _is_token(token):
                return token, expiry_ms / 1000 - time.time()
        raise TokenRefusedError(
            "the token provider must return a token as text with no spaces, "
            "or that and its expiry in milliseconds since 1970"
        )

    return ask
