"""A client of Confluent's schema registry API."""

import base64
import http.client
import json
import math
import re
import ssl
import time
import urllib.error
import urllib.request
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlsplit

import msgspec

from streamfilter.errors import InputError
from streamfilter.sources.formats.errors import RegistryDown, Unreadable
from streamfilter.tls import client_context
from streamfilter.web import host_of, opener_for

REQUEST_SECONDS = 5.0
UNKNOWN_SECONDS = 30.0  # for which an unknown id is taken for a replica that lags
_PATIENCE_SECONDS = 600.0  # between two such waits, or records with random ids would each stall the source
_LONGEST_REPLY = 8 << 20
_MAX_REFERENCES = 200
_MAX_UNKNOWN = 10_000
_NOT_FOUND = (40401, 40402, 40403)  # the subject, the version, the schema
_MEDIA_TYPE = "application/vnd.schemaregistry.v1+json"


class _Reference(msgspec.Struct):
    name: str
    subject: str
    version: int


class _Stored(msgspec.Struct, rename="camel"):
    schema: str
    schema_type: str | None = None
    references: list[_Reference] | None = None


@dataclass(frozen=True)
class Schema:
    """A registered schema. `references` has the texts that it needs by name, each after those it needs."""

    format: str  # avro, protobuf or json
    text: str
    references: dict[str, str] = field(default_factory=dict)


class _NotFound(Exception):
    """The registry itself says that it has no such thing."""


class _TooWide(Exception):
    """A schema has too many references."""


@dataclass
class Registry:
    """A schema registry. Making one does not connect; a request blocks for up to 5 s of silence.

    Args:
        url: Where Confluent's API is, as `https://HOST:PORT`, with a path if it has one.
        username: Turns basic authentication on.
        password: That user's password.
        ca: A PEM file of the authorities to trust in place of the system's.
        cert: The client's certificate as a PEM file, for mutual TLS.
        key: Its private key, if that is a separate file.
        key_password: The password of an encrypted key.

    Raises:
        InputError: The address is malformed, a file cannot be loaded, or half of a pair is missing.
    """

    url: str
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca: Path | None = None
    cert: Path | None = None
    key: Path | None = None
    key_password: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        host = _host(self.url)
        self.url = self.url.rstrip("/")
        self._headers = {"Accept": f"{_MEDIA_TYPE}, application/json", "Content-Type": _MEDIA_TYPE}
        if bool(self.username) != bool(self.password):
            raise InputError(
                "the schema registry needs both --schema-registry-username and a password, "
                "in STREAMFILTER_SCHEMA_REGISTRY_PASSWORD or --schema-registry-password-file"
            )
        if self.username:
            login = base64.b64encode(f"{self.username}:{self.password}".encode()).decode()
            self._headers["Authorization"] = f"Basic {login}"
        self._opener = opener_for(host, self._tls_context())
        self._schemas: dict[int, Schema] = {}
        self._unknown: dict[int, float] = {}  # until when each id is not asked for again
        self._too_wide: set[int] = set()
        self._doubted_at = -math.inf

    def schema(self, schema_id: int) -> Schema:
        """The schema with this id, which is fetched once.

        Raises:
            RegistryDown: There is no answer, or the id is unknown and may yet arrive.
            Unreadable: The registry keeps saying that it has no such schema.
        """
        if schema_id in self._too_wide:
            raise Unreadable(f"its schema refers to more than {_MAX_REFERENCES} others")
        if schema_id not in self._schemas and time.monotonic() >= self._unknown.get(schema_id, 0):
            try:
                stored = self._stored(f"/schemas/ids/{schema_id}")
                references: dict[str, str] = {}
                self._follow(stored, references, set())
                kind = (stored.schema_type or _kind_of(stored.schema)).lower()
                self._schemas[schema_id] = Schema(kind, stored.schema, references)
            except _NotFound:
                self._give_up_on(schema_id)
            except _TooWide:
                self._too_wide.add(schema_id)
                return self.schema(schema_id)
        if schema_id not in self._schemas:
            raise Unreadable(
                f"the registry at {self.url} lacks schema {schema_id}, or one that it refers to: "
                "is it the producer's registry?"
            )
        return self._schemas[schema_id]

    def register(self, subject: str, schema: str | dict[str, Any]) -> int:
        """Register an Avro schema, or find it if it is there, and return its id.

        Raises:
            InputError: The registry refuses it, as invalid or as incompatible with the subject's others.
            RegistryDown: There is no answer, or the credentials are refused.
        """
        path = f"/subjects/{quote(subject, safe='')}"
        body = {"schema": schema if isinstance(schema, str) else json.dumps(schema)}
        # Looking first serves a client that may only read, and a registry that is read-only.
        status, reply = self._request(path, body)
        if status != 200:
            status, reply = self._request(f"{path}/versions", body)
        if status in (409, 422):
            raise InputError(
                f"the registry at {self.url} refuses the schema of {subject} "
                f"({str(reply.get('message'))[:300]!r}): change the subject's compatibility, or delete it"
            )
        if status != 200 or type(reply.get("id")) is not int:
            raise self._down(status)
        return int(reply["id"])

    def probe(self) -> None:
        """Ask for a schema that is not there.

        Raises:
            RegistryDown: The answer is not that of a registry which this client may read.
        """
        with suppress(_NotFound):
            self._stored(f"/schemas/ids/{2**31 - 1}")

    def _give_up_on(self, schema_id: int) -> None:
        now = time.monotonic()
        if now - self._doubted_at >= _PATIENCE_SECONDS:
            self._doubted_at = now
        if now - self._doubted_at < UNKNOWN_SECONDS:
            raise RegistryDown(f"the registry at {self.url} does not know schema {schema_id} yet")
        if len(self._unknown) >= _MAX_UNKNOWN:
            self._unknown.clear()
        self._unknown[schema_id] = now + UNKNOWN_SECONDS

    def _follow(self, stored: _Stored, texts: dict[str, str], seen: set[str]) -> None:
        for reference in stored.references or ():
            if reference.name not in seen:
                seen.add(reference.name)
                if len(seen) > _MAX_REFERENCES:
                    raise _TooWide
                needed = self._stored(
                    f"/subjects/{quote(reference.subject, safe='')}/versions/{reference.version}?deleted=true"
                )
                self._follow(needed, texts, seen)
                texts[reference.name] = needed.schema

    def _stored(self, path: str) -> _Stored:
        status, reply = self._request(path)
        if status == 404 and reply.get("error_code") in _NOT_FOUND:
            raise _NotFound
        if status == 200:
            with suppress(msgspec.ValidationError):
                return msgspec.convert(reply, _Stored)
        raise self._down(status)

    def _request(self, path: str, body: object = None) -> tuple[int, dict[str, Any]]:
        data = None if body is None else json.dumps(body).encode()
        try:
            request = urllib.request.Request(self.url + path, data, self._headers)
            with self._opener.open(request, timeout=REQUEST_SECONDS) as reply:
                status, text = reply.status, reply.read(_LONGEST_REPLY)
        except (OSError, http.client.HTTPException) as error:
            reason = getattr(error, "reason", error) if type(error) is urllib.error.URLError else error
            tls = isinstance(reason, ssl.SSLError)
            cure = ": check --schema-registry-ca and --schema-registry-cert" if tls else ""
            raise RegistryDown(f"cannot reach the schema registry at {self.url} ({reason}){cure}") from None
        try:
            return status, dict(json.loads(text))
        except (ValueError, TypeError, RecursionError):
            return status, {}

    def _down(self, status: int) -> RegistryDown:
        if status in (401, 403):
            cause = "refuses this client: check --schema-registry-username, its password and its rights"
        elif status >= 500 or status in (408, 429):
            cause = "cannot answer now"
        else:
            cause = "does not answer as Confluent's API does: check the path in --schema-registry"
        return RegistryDown(f"the schema registry at {self.url} (HTTP {status}) {cause}")

    def _tls_context(self) -> ssl.SSLContext:
        if self.key and not self.cert:
            raise InputError("--schema-registry-key needs its certificate: add --schema-registry-cert")
        if (self.ca or self.cert) and urlsplit(self.url).scheme != "https":
            raise InputError("--schema-registry-ca and --schema-registry-cert need an https:// address")
        return client_context(self.ca, self.cert, self.key, self.key_password, "schema-registry")


def _host(url: str) -> str:
    if (host := host_of(url)) and not re.search("[@?#,]", url):
        return host
    # The text is not repeated: it might hold a password.
    raise InputError(
        "--schema-registry takes one http:// or https:// address; a user goes in --schema-registry-username"
    )


def _kind_of(text: str) -> str:
    """Confluent leaves the type out for Avro, and Apicurio 2 for all."""
    try:
        schema = json.loads(text)
    except (ValueError, RecursionError):
        return "protobuf"
    is_json = isinstance(schema, dict) and (
        "$schema" in schema or "properties" in schema or schema.get("type") in ("object", "number", "integer")
    )
    return "json" if is_json and "fields" not in schema else "avro"
