"""Where `notify` delivers alerts: an Alertmanager, or a webhook."""

import asyncio
import base64
import http.client
import re
import time
import urllib.request
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import msgspec

from streamfilter.errors import InputError
from streamfilter.kafka.failures import Backoff
from streamfilter.notices import Firing, Notice
from streamfilter.terminal import printable
from streamfilter.tls import client_context
from streamfilter.web import host_of, opener_for

REQUEST_SECONDS = 10
_API = "/api/v2/alerts"
_PER_REQUEST = 200
_RESENDS_MISSED = 4  # before Alertmanager lets an alert end; Prometheus allows as many
_REFUSED = "check --username, and the secret in STREAMFILTER_NOTIFY_SECRET or --secret-file"


class Endpoint:
    """An address to post JSON to. Only its host is ever shown: a webhook's path is often its password.

    A `secret` is the password of the `username`, or without one a bearer token.
    """

    def __init__(
        self, url: str, flag: str, username: str | None, secret: str | None, ca: Path | None
    ) -> None:
        if (host := host_of(url)) is None:
            raise InputError(f"--{flag} takes one http:// or https:// address; a user goes in --username")
        if username and not secret:
            raise InputError("--username needs its password, in STREAMFILTER_NOTIFY_SECRET or --secret-file")
        self.url, self.name, self._flag = url, urlsplit(url).netloc, flag
        self._opener = opener_for(host, client_context(ca, None, None, None, "receiver"))
        self._headers = {"Content-Type": "application/json", "User-Agent": "streamfilter"}
        if username:
            login = base64.b64encode(f"{username}:{secret}".encode()).decode()
            self._headers["Authorization"] = f"Basic {login}"
        elif secret:
            if not re.fullmatch(r"[!-~]+", secret):
                raise InputError("the token has a space or a character that a header cannot hold: check it")
            self._headers["Authorization"] = f"Bearer {secret}"

    async def post(self, body: bytes, headers: dict[str, str] | None = None) -> None:
        """Returns once it has been accepted, however long that takes."""
        request = urllib.request.Request(self.url, body, self._headers | (headers or {}))
        backoff = Backoff()
        while problem := await asyncio.to_thread(self._send, request):
            await backoff.after(ConnectionError(problem), f"delivering to {self.name}")

    def _send(self, request: urllib.request.Request) -> str | None:
        try:
            with self._opener.open(request, timeout=REQUEST_SECONDS) as reply:
                status, text = reply.status, reply.read(200)
        except (OSError, http.client.HTTPException) as error:
            return f"no answer ({printable(str(getattr(error, 'reason', error)))})"
        if 200 <= status < 300:
            return None
        if status in (401, 403):
            return f"HTTP {status}: {_REFUSED}"
        if status < 400 or status in (404, 405):
            return f"HTTP {status}: check the address in --{self._flag}"
        return f"HTTP {status} {printable(text.decode(errors='replace').strip())}".strip()


class Receiver(ABC):
    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint

    @abstractmethod
    async def deliver(self, notices: Sequence[Notice]) -> None:
        """In order. Returns once all have been accepted."""


class Webhook(Receiver):
    """Gets each record as it is, in a request of its own."""

    async def deliver(self, notices: Sequence[Notice]) -> None:
        for notice in notices:
            await self.endpoint.post(notice.text, {"Idempotency-Key": notice.origin})


class Alertmanager(Receiver):
    """It stores no alert, and ends one that it does not hear of again. So what fires is sent repeatedly."""

    def __init__(self, endpoint: Endpoint, app: str, resend_seconds: float) -> None:
        super().__init__(endpoint)
        endpoint.url = endpoint.url.rstrip("/").removesuffix(_API) + _API
        self._app, self._resend_seconds = app, resend_seconds
        self._firing = Firing()
        self._turn = asyncio.Lock()  # or a repeat could overtake the end of its alert

    async def deliver(self, notices: Sequence[Notice]) -> None:
        for some in _requests(notices):
            async with self._turn:
                await self._post(some)
                for notice in some:
                    self._firing.take(notice)

    async def keep_firing(self) -> None:
        """Runs until it is cancelled."""
        while True:
            await asyncio.sleep(self._resend_seconds)
            for some in _requests(list(self._firing.values())):
                async with self._turn:
                    await self._post([one for one in some if self._firing.get(one.incident) is one])

    async def _post(self, notices: list[Notice]) -> None:
        """Again if it took long, since the ends that it named may have passed by then."""
        while notices:
            now = time.time()
            await self.endpoint.post(msgspec.json.encode([self._alert(one, now) for one in notices]))
            if time.time() - now < max(self._resend_seconds, REQUEST_SECONDS):
                break

    def _alert(self, notice: Notice, now: float) -> dict[str, Any]:
        """A reading's time may be a step number or long past, so these times are the records'."""
        series, kind = notice.incident
        written = min(notice.timestamp_ms / 1000, now)
        if notice.firing:
            opening, starts, ends = notice, written, now + _RESENDS_MISSED * self._resend_seconds
        else:  # the message that an alert is over should still say what it was about
            opening = self._firing.get(notice.incident, notice)
            starts, ends = min(opening.timestamp_ms / 1000, now), now
        facts = {
            name: str(value)
            for name, value in opening.fields.items()
            if value is not None and name not in ("series", "kind", "state") and _is_label_name(name)
        }
        name = f"Streamfilter{kind.capitalize()}"
        return {
            "labels": {"alertname": name, "app": self._app, "series": series, "kind": kind},
            "annotations": facts | {"summary": _summary(opening.fields)},
            "startsAt": datetime.fromtimestamp(starts, UTC),
            "endsAt": datetime.fromtimestamp(ends, UTC),
        }


def _is_label_name(name: str) -> bool:
    return name.isascii() and name.isidentifier()


def _requests(notices: Iterable[Notice]) -> Iterator[list[Notice]]:
    """No request names an incident twice: Alertmanager would have no order for the two."""
    some: dict[tuple[str, str], Notice] = {}
    for notice in notices:
        if notice.incident in some or len(some) == _PER_REQUEST:
            yield list(some.values())
            some = {}
        some[notice.incident] = notice
    if some:
        yield list(some.values())


def _summary(fields: dict[str, Any]) -> str:
    value, expected, limit = (
        f"{number:.6g}" if isinstance(number := fields.get(name), float) else number
        for name in ("value", "expected", "limit")
    )
    what = f"{fields['series']} ({fields['column']})" if fields.get("column") else fields["series"]
    t, crossing = fields.get("t"), fields.get("crosses_at")
    if fields["kind"] == "anomaly" and value is not None:
        return f"{what} was {value} at {t}, where {expected} was expected"
    if fields["kind"] == "limit" and crossing is not None:
        return f"{what} {'passed' if crossing == t else 'is forecast to pass'} {limit} at {crossing}"
    return f"{what} has fallen silent" if fields["kind"] == "silent" else f"{what}: {fields['kind']} at {t}"
