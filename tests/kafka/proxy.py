"""A loopback proxy that understands Kafka's framing, and can act at any step of a commit."""

import socket
import struct
import threading
from collections import deque
from contextlib import suppress
from enum import Enum, IntEnum

from tests.kafka.processes import START_SECONDS


class Step(IntEnum):
    """The API keys of a transaction's requests, in their order."""

    INIT_PRODUCER_ID = 22
    ADD_PARTITIONS = 24
    PRODUCE = 0
    END_TRANSACTION = 26


class Moment(Enum):
    BEFORE = "the broker has not got the request"
    INSIDE = "the broker has acted, and the client has not got the reply"
    AFTER = "the client has been sent the reply"


class Trap:
    """Runs `action` once. With `cut`, the client's connection then ends, and the frame in hand is lost."""

    def __init__(self, step, moment, action, cut):
        self.step, self.moment, self.action, self.cut = step, moment, action, cut
        self.fired = threading.Event()

    def wait(self):
        assert self.fired.wait(START_SECONDS), f"no {self.step.name} came by"


class Proxy:
    def __init__(self, port, broker_port):
        self._broker = ("127.0.0.1", broker_port)
        self._listener = socket.create_server(("127.0.0.1", port))
        self._lock = threading.Lock()
        self._traps = []
        self._sockets = set()
        self.steps = []  # those seen since the last trap fired, beginning with its own

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._close(self._listener, *self._sockets)

    def trap(self, step, moment, action=lambda: None, cut=False):
        self._traps.append(trap := Trap(step, moment, action, cut))
        return trap

    def disarm(self):
        self._traps.clear()

    def replay(self, frame):
        """Deliver a request late, as a slow network would. Returns the reply."""
        with socket.create_connection(self._broker) as link, link.makefile("rb") as replies:
            link.sendall(frame)
            return _read_frame(replies)

    def _accept(self):
        while True:
            try:
                client, _ = self._listener.accept()
            except OSError:
                return
            try:
                broker = socket.create_connection(self._broker)
            except OSError:
                client.close()
                continue
            asked = deque()
            for link in (client, broker):
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._sockets.add(link)
            for pump in (self._pass_requests, self._pass_replies):  # either may close both at once
                threading.Thread(target=self._pump, args=(pump, client, broker, asked), daemon=True).start()

    def _pump(self, pump, client, broker, asked):
        with suppress(OSError, ValueError):  # the other direction has closed the sockets
            pump(client, broker, asked)
        self._close(client, broker)

    def _pass_requests(self, client, broker, asked):
        with client.makefile("rb") as requests:
            while frame := _read_frame(requests):
                (key,) = struct.unpack_from(">h", frame, 4)
                if key in list(Step):
                    self.steps.append(Step(key))
                self._spring(key, Moment.BEFORE, frame)
                asked.append(key)
                broker.sendall(frame)

    def _pass_replies(self, client, broker, asked):
        with broker.makefile("rb") as replies:
            while frame := _read_frame(replies):
                key = asked.popleft()
                self._spring(key, Moment.INSIDE, frame)
                client.sendall(frame)
                self._spring(key, Moment.AFTER, frame)

    def _spring(self, key, moment, frame):
        with self._lock:
            trap = next((t for t in self._traps if (t.step, t.moment) == (key, moment)), None)
            if trap is None:
                return
            self._traps.remove(trap)
            self.steps = [trap.step]
        trap.frame = frame
        trap.outcome = trap.action()
        trap.fired.set()
        if trap.cut:
            raise ConnectionAbortedError

    def _close(self, *links):
        for link in links:
            self._sockets.discard(link)
            with suppress(OSError):
                link.shutdown(socket.SHUT_RDWR)
            link.close()


def _read_frame(stream):
    head = stream.read(4)
    if len(head) < 4:
        return None
    size = int.from_bytes(head)
    body = stream.read(size)
    return head + body if len(body) == size else None
