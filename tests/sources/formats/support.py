"""Schemas without a server, and a loopback server that answers as a test tells it to."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from io import BytesIO

import avro.io
import avro.schema

from streamfilter.sources.formats import Unreadable, value_decoder
from streamfilter.sources.formats.registry import Schema


class Held:
    """Stands for a registry that holds these schemas, numbered from 1."""

    def __init__(self, *schemas):
        self.schemas = schemas

    def schema(self, number):
        if number > len(self.schemas):
            raise Unreadable("no such schema")
        return self.schemas[number - 1]


def framed(body, number=1):
    return b"\0" + number.to_bytes(4) + body


def decoder_of(format, schema, **references):
    """Takes the body of a record of this schema, and gives its messages."""
    text = schema if isinstance(schema, str) else json.dumps(schema)
    decode = value_decoder("auto", Held(Schema(format, text, references)))
    return lambda body: decode(framed(body))


def record(name, /, **fields):
    return {"type": "record", "name": name, "fields": [{"name": k, "type": v} for k, v in fields.items()]}


def apache_avro(schema, value):
    """As Apache's own library writes it, which shares no code with the reader."""
    stream = BytesIO()
    avro.io.DatumWriter(avro.schema.parse(json.dumps(schema))).write(value, avro.io.BinaryEncoder(stream))
    return stream.getvalue()


@contextmanager
def serving(answer, tls=None):
    """The URL of a server whose `answer(request)` gives a status and a body."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, body = answer(self)
            body = body if isinstance(body, bytes) else json.dumps(body).encode()
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Location", "/elsewhere")
            self.end_headers()
            self.wfile.write(body)

        do_POST = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        thread = threading.Thread(target=server.serve_forever, args=(0.02,))
        thread.start()
        try:
            yield f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
            thread.join()
