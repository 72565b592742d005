"""Requests to the one HTTP address that a user has named."""

import re
import ssl
import urllib.request
from contextlib import suppress
from urllib.parse import urlsplit

_LOOPBACK = ("localhost", "127.0.0.1", "::1")


def host_of(url: str) -> str | None:
    """None unless it is an http:// or https:// address without a user."""
    with suppress(ValueError):
        parts = urlsplit(url)
        plain = re.fullmatch(r"[!-~]+", url) and not re.search("[@,]", parts.netloc)
        if plain and parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return parts.hostname.encode("idna").decode()
    return None


def opener_for(host: str, context: ssl.SSLContext) -> urllib.request.OpenerDirector:
    """It raises for no status, and follows no redirect, which would carry a password to another address."""
    opener = urllib.request.OpenerDirector()
    opener.add_handler(urllib.request.ProxyHandler({} if host in _LOOPBACK else None))
    opener.add_handler(urllib.request.HTTPHandler())
    opener.add_handler(urllib.request.HTTPSHandler(context=context))
    return opener
