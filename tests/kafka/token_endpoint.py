"""An OAuth token endpoint on loopback. Its tokens are unsigned, which Kafka's default validator takes."""

import base64
import json
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote_plus

CLIENT, SECRET = "plant:1", "s3cret +/&"


def token(seconds=600, scope="kafka"):
    claims = {"sub": CLIENT, "iat": time.time() - 5, "exp": time.time() + seconds, "scope": scope}
    parts = (base64.urlsafe_b64encode(json.dumps(part).encode()) for part in ({"alg": "none"}, claims))
    return "".join(part.decode().rstrip("=") + "." for part in parts)


def token_and_expiry():
    return token(), int(time.time() + 600) * 1000


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server = self.server
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        login = base64.b64decode(self.headers["Authorization"].removeprefix("Basic ")).decode()
        status, reply = server.status, {}
        server.asked += 1
        if list(map(unquote_plus, login.split(":"))) != [CLIENT, SECRET]:
            status, reply = 401, {"error": "invalid_client"}
        elif status == 200 and form["grant_type"] == ["client_credentials"]:
            server.issued.append(token(server.seconds, form.get("scope", ["none"])[0]))
            reply = {"access_token": server.issued[-1], "token_type": "Bearer", "expires_in": server.seconds}
        self.send_response(status)
        self.send_header("Location", server.url)
        self.end_headers()
        self.wfile.write(json.dumps(reply).encode())

    def log_message(self, *_):
        pass


@contextmanager
def token_endpoint(seconds=600):
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}/token"
        server.seconds, server.status, server.asked, server.issued = seconds, 200, 0, []
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
