"""The `streamfilter` program, as a worker process or as a command in this one."""

import json
import signal
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from contextlib import contextmanager

from click.testing import CliRunner
from prometheus_client.parser import text_string_to_metric_families

from streamfilter.cli.main import program
from tests.support.broker import free_port

PROGRAM = (sys.executable, "-m", "streamfilter")
# After any fault, work must resume within this time, even on a busy machine.
RESUME_SECONDS = 90
START_SECONDS = 240  # the first start compiles the kernels
SESSION_SECONDS = 3

_direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def wait_for(condition, what, seconds=RESUME_SECONDS):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.05)
    return found


@contextmanager
def in_background(work):
    """Run `work(done)` in a thread. The event is set at the end of the block, which then waits for it."""
    done = threading.Event()
    thread = threading.Thread(target=work, args=[done])
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def command(*arguments, **settings):
    """Run a command that succeeds or raises. The result has `.stdout` and `.stderr`."""
    arguments = list(map(str, arguments))
    return CliRunner().invoke(program, arguments, catch_exceptions=False, standalone_mode=False, **settings)


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


def http_get(port, path):
    """Status and text. The status is None if nothing listens."""
    try:
        with _direct.open(f"http://127.0.0.1:{port}{path}", timeout=30) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode()
    except OSError:
        return None, ""


def samples(text, name, **labels):
    return [
        sample
        for family in text_string_to_metric_families(text)
        for sample in family.samples
        if sample.name == name and labels.items() <= sample.labels.items()
    ]


class WorkerProcess:
    def __init__(self, folder, arguments, env=None, launcher=PROGRAM):
        self.port = free_port()
        self._log = folder / f"worker-{self.port}.log"
        defaults = ["--http", self.port, "--session-timeout", SESSION_SECONDS, "--transaction-timeout", 30]
        with self._log.open("w") as log:
            line = [*launcher, "worker", *map(str, [*defaults, *arguments])]
            self.process = subprocess.Popen(line, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=env)

    @property
    def log(self):
        return self._log.read_text()

    @property
    def running(self):
        return self.process.poll() is None

    def get(self, path):
        assert self.running, f"the worker ended with {self.process.returncode}"
        return http_get(self.port, path)

    def metric(self, name, **labels):
        """The sum of the matching samples."""
        return sum(s.value for s in samples(self.get("/metrics")[1], "streamfilter_" + name, **labels))

    def partitions(self):
        found = samples(self.get("/metrics")[1], "streamfilter_series_held")
        return {int(sample.labels["partition"]) for sample in found}

    def ready(self):
        wait_for(lambda: self.get("/readyz")[0] == 200, "the worker to be ready", START_SECONDS)
        return self

    def unready(self, reason):
        wait_for(lambda: self.get("/readyz") == (503, reason + "\n"), f"/readyz to say {reason!r}")

    def working(self):
        """Wait until it commits something more."""
        before = self.ready().metric("records_total")
        wait_for(lambda: self.metric("records_total") > before, "the worker to commit")
        return self

    def logged(self, text, seconds=RESUME_SECONDS):
        wait_for(lambda: text in self.log, f"{text!r} in the log", seconds)
        return self

    def signal(self, number):
        self.process.send_signal(number)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def terminate(self):
        self.signal(signal.SIGTERM)
        assert self.process.wait(30) == 0
