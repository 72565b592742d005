"""A real Alertmanager and a webhook, both on loopback."""

import json
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.deploy.support import DEPLOY, program
from tests.kafka.processes import http_get, wait_for
from tests.support.broker import free_port


class Alertmanager:
    """With the Compose stack's configuration. It tells the `webhook`, if there is one.

    With `web`, its web configuration, it may want TLS and a login, and cannot be asked what fires.
    """

    def __init__(self, folder, webhook=None, web=""):
        self.port, self._folder = free_port(), folder
        self.url = f"http://127.0.0.1:{self.port}"
        config = (DEPLOY / "alertmanager/alertmanager.yml").read_text()
        if webhook:
            config = config.replace("interval: 10s", "interval: 1s")
            config += f"    webhook_configs: [{{url: '{webhook}'}}]\n"
        (folder / "alertmanager.yml").write_text(config)
        (folder / "web.yml").write_text(web)
        self._ready = (200, 400) if web else (200,)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        line = [
            program("prometheus-alertmanager", "prometheus-alertmanager"),
            f"--config.file={self._folder / 'alertmanager.yml'}",
            f"--storage.path={self._folder / 'alertmanager'}",
            f"--web.listen-address=127.0.0.1:{self.port}",
            f"--web.config.file={self._folder / 'web.yml'}",
            "--cluster.listen-address=",
        ]
        self._process = subprocess.Popen(line, stderr=subprocess.DEVNULL)
        wait_for(lambda: http_get(self.port, "/-/ready")[0] in self._ready, "Alertmanager to be ready")

    def kill(self):
        self._process.kill()
        self._process.wait()

    def firing(self):
        """By series and kind."""
        alerts = json.loads(http_get(self.port, "/api/v2/alerts")[1])
        return {(alert["labels"]["series"], alert["labels"]["kind"]): alert for alert in alerts}

    def shows(self, *incidents):
        wait_for(lambda: self.firing().keys() == set(incidents), f"Alertmanager to show {incidents}")
        return self.firing()


class Webhook(ThreadingHTTPServer):
    """Answers with each of `failures` first. `accepted` has the headers and body of every other request.

    `refusal` gives the status for a body that is never to be accepted.
    """

    def __init__(self, failures=(), refusal=lambda body: None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.failures, self.accepted = list(failures), []
        self.refusal = refusal
        self.url = f"http://127.0.0.1:{self.server_port}/hook/hidden?key=1"

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def bodies(self):
        return [body for _, body in self.accepted]


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        status = self.server.failures.pop(0) if self.server.failures else self.server.refusal(body) or 204
        if status == 204:
            self.server.accepted.append((self.headers, body))
        if status:  # 0 hangs up
            self.send_response(status)
            self.send_header("Location", "/elsewhere")
            self.end_headers()

    def log_message(self, *_):
        pass
