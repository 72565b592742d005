"""Where `notify` delivers alerts: an Alertmanager, or a webhook."""

import asyncio
import base64
import http.client
import logging
import re
import ssl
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

log = logging.getLogger(__name__)

REQUEST_SECONDS = 10
_API = "/api/v2/alerts"
_PER_REQUEST = 200
_CLOCK_SLACK_SECONDS = 5
_SHOWN_BYTES = 2000  # of a refused alert
_RESENDS_MISSED = 4  # before Alertmanager lets an alert end; Prometheus allows as many
#: These answers are about what a request holds. Any other may pass, or would meet every alert alike.
_BAD_CONTENT = (400, 413, 422)
_LOGIN_CURE = "check --username, and the secret in STREAMFILTER_NOTIFY_SECRET or --secret-file"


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
        if username and ":" in username:
            raise InputError(
                "--username cannot hold a colon; the password goes in STREAMFILTER_NOTIFY_SECRET"
            )
        if ca and urlsplit(url).scheme != "https":
            raise InputError(f"--receiver-ca is for TLS, so --{flag} needs an https:// address")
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

    async def post(self, body: bytes, headers: dict[str, str] | None = None) -> str | None:
        """Tries for as long as it takes. Returns None once it is accepted, or the answer that refuses it."""
        request = urllib.request.Request(self.url, body, self._headers | (headers or {}))
        backoff = Backoff()
        while True:
            status, answer = await asyncio.to_thread(self._send, request)
            if 200 <= status < 300:
                return None
            if status in _BAD_CONTENT:
                return answer
            await self.pause(backoff, answer)

    async def pause(self, backoff: Backoff, problem: str) -> None:
        await backoff.after(ConnectionError(problem), f"delivering to {self.name}")

    def _send(self, request: urllib.request.Request) -> tuple[int, str]:
        """The status, or 0 without one, and what to tell of it."""
        try:
            with self._opener.open(request, timeout=REQUEST_SECONDS) as reply:
                status, text = reply.status, reply.read(200)
        except (OSError, http.client.HTTPException) as error:
            reason = getattr(error, "reason", error)
            if isinstance(reason, ssl.SSLCertVerificationError):
                cure = "name its authority with --receiver-ca, and use a host name that it lists"
                return 0, f"its certificate is not trusted ({reason.verify_message}): {cure}"
            return 0, f"no answer ({printable(str(reason))})"
        if status in (401, 403):
            return status, f"HTTP {status}: {_LOGIN_CURE}"
        if status < 400 or status in (404, 405):
            return status, f"HTTP {status}: check the address in --{self._flag}"
        return status, f"HTTP {status} {printable(text.decode(errors='replace').strip())}".strip()


class Receiver(ABC):
    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint

    @abstractmethod
    async def deliver(self, notices: Sequence[Notice]) -> list[Notice]:
        """In order. Returns those that were refused, once all others have been accepted."""

    def _report(self, notice: Notice, answer: str) -> None:
        record = printable(notice.text[:_SHOWN_BYTES].decode(errors="replace"))
        log.error(
            "%s refused the alert %s (%s); going on: %s", self.endpoint.name, notice.origin, answer, record
        )


class Webhook(Receiver):
    """Gets each record as it is, in a request of its own."""

    async def deliver(self, notices: Sequence[Notice]) -> list[Notice]:
        refused = []
        for notice in notices:
            key = f"{notice.origin}-{notice.timestamp_ms}"  # a topic that is made again repeats its offsets
            if answer := await self.endpoint.post(notice.text, {"Idempotency-Key": key}):
                self._report(notice, answer)
                refused.append(notice)
        return refused


class Alertmanager(Receiver):
    """It stores no alert, and ends one that it does not hear of again. So what fires is sent repeatedly."""

    def __init__(self, endpoint: Endpoint, app: str, resend_seconds: float) -> None:
        super().__init__(endpoint)
        endpoint.url = endpoint.url.rstrip("/").removesuffix(_API) + _API
        self._app, self._resend_seconds = app, resend_seconds
        self._firing = Firing()
        self._turn = asyncio.Lock()  # or a repeat could overtake the end of its alert

    async def deliver(self, notices: Sequence[Notice]) -> list[Notice]:
        refused = []
        for some in _requests(notices):
            async with self._turn:
                refused += await self._post(some)
                for notice in some:
                    self._firing.take(notice)
        return refused

    async def keep_firing(self) -> None:
        """Runs until it is cancelled."""
        while True:
            await asyncio.sleep(self._resend_seconds)
            for some in _requests(list(self._firing.values())):
                async with self._turn:
                    await self._post([one for one in some if self._firing.get(one.incident) is one])

    async def _post(self, notices: list[Notice]) -> list[Notice]:
        """Returns the refused ones. An answer does not name them, so a refused request is sent in halves."""
        if not notices or not (answer := await self._post_in_time(notices)):
            return []
        if await self._until_it_takes_any():
            return await self._post(notices)
        if half := len(notices) // 2:
            return await self._post(notices[:half]) + await self._post(notices[half:])
        self._report(notices[0], answer)
        return notices

    async def _post_in_time(self, notices: list[Notice]) -> str | None:
        """Again if it took long, since the ends that it named may have passed by then."""
        while True:
            now = time.time()
            answer = await self.endpoint.post(msgspec.json.encode([self._alert(one, now) for one in notices]))
            if answer or time.time() - now < max(self._resend_seconds, REQUEST_SECONDS):
                return answer

    async def _until_it_takes_any(self) -> bool:
        """Returns whether it had to wait. No alert is to blame if an empty list is refused too."""
        backoff = Backoff()
        while answer := await self.endpoint.post(b"[]"):
            await self.endpoint.pause(backoff, f"{answer}: check the address in --alertmanager")
        return backoff.failing

    def _alert(self, notice: Notice, now: float) -> dict[str, Any]:
        """A reading's time may be a step number or long past, so these times are the records'."""
        series, kind = notice.incident
        written = min(notice.timestamp_ms / 1000, now)
        if notice.firing:
            opening, starts, ends = notice, written, now + _RESENDS_MISSED * self._resend_seconds
        else:  # the message that an alert is over should still say what it was about
            opening = self._firing.get(notice.incident, notice)
            # An end that is still to come by Alertmanager's clock would not replace a later one.
            ends = min(written, now - _CLOCK_SLACK_SECONDS)
            starts = min(opening.timestamp_ms / 1000, ends)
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
