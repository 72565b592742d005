"""A real Apache Kafka broker, for tests, benchmarks and demos.

    with any_broker() as bootstrap: ...          # the first that can be had, as HOST:PORT
    with LocalCluster(nodes=3) as cluster: ...   # child processes that can be killed and restarted

This module needs only the standard library, unless it finds Docker.
"""

import base64
import fcntl
import hashlib
import os
import random
import shutil
import socket
import subprocess
import tempfile
import time
import uuid
from contextlib import ExitStack, contextmanager
from pathlib import Path

POM = Path(__file__).with_name("broker-pom.xml")
VERSION = "4.4.0"
IMAGE = f"apache/kafka:{VERSION}"
SMALL_JVM = ("-Xmx384m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData")
START_SECONDS = 180

SETTINGS = {
    "process.roles": "broker,controller",
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.num.partitions": 1,
    "transaction.abort.timed.out.transaction.cleanup.interval.ms": 1000,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    "auto.create.topics.enable": "false",
    "log.cleaner.backoff.ms": 300,
    "log.cleaner.dedupe.buffer.size": 16 << 20,
    "log.index.size.max.bytes": 1 << 20,
}

_ports_handed_out = set()


class NoBrokerError(RuntimeError):
    """This machine cannot provide a broker. The message says why."""


def free_port():
    """A loopback port below the ephemeral range, so no outgoing connection takes it during a restart."""
    ports = range(20000, 32000)
    if worker := os.environ.get("PYTEST_XDIST_WORKER"):
        # A port stays unbound while its JVM starts, so test processes each choose from their own.
        ports = ports[int(worker.removeprefix("gw")) % 12 :: 12]
    while True:
        port = random.SystemRandom().choice(ports)
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        if port not in _ports_handed_out:
            _ports_handed_out.add(port)
            return port


def cache_folder():
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "streamfilter"
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def maven_jars(pom=POM, version=VERSION):
    """The folder of a pom's jars for this Kafka. Maven resolves them once, into the user's cache."""
    text = pom.read_bytes().replace(VERSION.encode(), version.encode())
    cache = cache_folder()
    jars = cache / f"jars-{hashlib.sha256(text).hexdigest()[:12]}"
    if not shutil.which("java"):
        raise NoBrokerError("java is not installed (Kafka needs Java 17 or later)")
    with (cache / "jars.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not jars.is_dir():
            _resolve(text, jars)
    return jars


def _resolve(pom, jars):
    with tempfile.TemporaryDirectory(dir=jars.parent) as scratch:
        Path(scratch, "pom.xml").write_bytes(pom)
        run_maven(scratch, "dependency:copy-dependencies", "-DoutputDirectory=jars")
        Path(scratch, "jars").rename(jars)


def run_maven(folder, *arguments):
    """Maven, with its default repository only: those that other poms name lead to an empty folder."""
    if not shutil.which("mvn"):
        raise NoBrokerError("mvn is not installed (Maven fetches the jars)")
    nowhere = Path(folder, "nowhere").resolve().as_uri()
    mirror = f"<mirror><id>none</id><mirrorOf>*,!central</mirrorOf><url>{nowhere}</url></mirror>"
    Path(folder, "settings.xml").write_text(f"<settings><mirrors>{mirror}</mirrors></settings>")
    command = ["mvn", "-q", "-B", "--global-settings", "settings.xml", *arguments]
    maven = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=900)
    if maven.returncode:
        raise NoBrokerError(f"Maven failed: {maven.stdout.strip()[:500]}")


class LocalCluster:
    """KRaft nodes on loopback, numbered from 1, each both broker and controller.

    `listeners` maps the names of further listeners to their security protocol. Those named in
    `proxied` advertise `advertised_ports[node][name]`, where the caller has to put a proxy.
    `plugins` are folders of classes to add to the broker's.
    """

    def __init__(
        self,
        nodes=1,
        settings=None,
        listeners=None,
        proxied=(),
        format_args=(),
        jvm=SMALL_JVM,
        version=VERSION,
        plugins=(),
    ):
        self.version = version
        self._plugins = plugins
        self.nodes = range(1, nodes + 1)
        self._settings = settings or {}
        self._protocols = {"PLAINTEXT": "PLAINTEXT", "CONTROLLER": "PLAINTEXT", **(listeners or {})}
        self._format_args = format_args
        self._jvm = jvm
        self._processes = {}
        self.ports = {node: {name: free_port() for name in self._protocols} for node in self.nodes}
        self.advertised_ports = {
            node: {name: free_port() if name in proxied else port for name, port in ports.items()}
            for node, ports in self.ports.items()
        }
        self.bootstrap = self.address("PLAINTEXT")

    def address(self, listener):
        return ",".join(f"127.0.0.1:{ports[listener]}" for ports in self.advertised_ports.values())

    def __enter__(self):
        classes = [f"{maven_jars(version=self.version)}/*", *map(str, self._plugins)]
        self._java = ["java", *self._jvm, "-cp", os.pathsep.join(classes)]
        self.folder = Path(tempfile.mkdtemp(prefix="streamfilter-kafka-"))
        with ExitStack() as on_failure:
            on_failure.push(self)
            cluster_id = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
            for node in self.nodes:
                self._format(node, cluster_id)
            self.start(*self.nodes)
            on_failure.pop_all()
        return self

    def __exit__(self, *_):
        for node in list(self._processes):
            self.kill(node)
        shutil.rmtree(self.folder, ignore_errors=True)

    def start(self, *nodes):
        """Start the nodes, with whatever data they had, and wait until they serve."""
        for node in nodes:
            with self._log(node).open("w") as log:
                self._processes[node] = subprocess.Popen(
                    [*self._java, "kafka.Kafka", self._properties(node)],
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    # Ctrl-C must reach the clients first; leaving the context ends the broker.
                    process_group=0,
                )
        deadline = time.monotonic() + START_SECONDS
        for node in nodes:
            while "Kafka Server started" not in (log := self._log(node).read_text(errors="replace")):
                if self._processes[node].poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"Kafka node {node} did not start:\n{log[-3000:]}")
                time.sleep(0.1)

    def kill(self, node):
        process = self._processes.pop(node)
        process.kill()
        process.wait()

    def set_quotas(self, client_id, **quotas):
        """Give a client these quotas. None removes one."""
        # Later releases keep the tool in a jar that the broker does not need.
        tool = ["java", *SMALL_JVM, "-cp", f"{maven_jars(version='3.9.1')}/*", "kafka.admin.ConfigCommand"]
        line = [*tool, "--bootstrap-server", self.bootstrap, "--alter", "--client", client_id]
        if added := [f"{name}={rate}" for name, rate in quotas.items() if rate]:
            line += ["--add-config", ",".join(added)]
        if removed := [name for name, rate in quotas.items() if not rate]:
            line += ["--delete-config", ",".join(removed)]
        subprocess.run(line, check=True, capture_output=True, timeout=START_SECONDS)

    def pid(self, node):
        return self._processes[node].pid

    def stopped(self):
        return [node for node in self.nodes if node not in self._processes]

    def _log(self, node):
        return self.folder / f"{node}.log"

    def _properties(self, node):
        return self.folder / f"{node}.properties"

    def _format(self, node, cluster_id):
        def listeners(ports, but=None):
            return ",".join(f"{name}://127.0.0.1:{port}" for name, port in ports[node].items() if name != but)

        voters = (f"{number}@127.0.0.1:{ports['CONTROLLER']}" for number, ports in self.ports.items())
        settings = {
            **SETTINGS,
            **_replication(len(self.nodes)),
            "node.id": node,
            "log.dirs": self.folder / f"data-{node}",
            "controller.quorum.voters": ",".join(voters),
            "listeners": listeners(self.ports),
            "advertised.listeners": listeners(self.advertised_ports, but="CONTROLLER"),  # as Kafka 3.5 wants
            "listener.security.protocol.map": ",".join(map(":".join, self._protocols.items())),
            **self._settings,
        }
        self._properties(node).write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
        tool = ["kafka.tools.StorageTool", "format", f"--cluster-id={cluster_id}", *self._format_args]
        done = subprocess.run(
            [*self._java, *tool, "-c", self._properties(node)], capture_output=True, text=True
        )
        if done.returncode:
            raise RuntimeError(f"Kafka's storage could not be formatted:\n{done.stderr[-3000:]}")


def _replication(nodes):
    copies, in_sync = min(nodes, 3), min(nodes, 2)
    return {
        "default.replication.factor": copies,
        "offsets.topic.replication.factor": copies,
        "transaction.state.log.replication.factor": copies,
        "min.insync.replicas": in_sync,
        "transaction.state.log.min.isr": in_sync,
    }


def _docker_answers():
    sockets = (Path("/var/run/docker.sock"), Path.home() / ".docker/run/docker.sock")
    if not (os.environ.get("DOCKER_HOST") or any(map(os.path.exists, sockets))):
        return False
    try:
        from testcontainers.core.docker_client import DockerClient

        return DockerClient(timeout=5).client.ping()
    except Exception:  # the client library is missing, or one of its many ways to find no engine
        return False


@contextmanager
def _container():
    from testcontainers.core.container import DockerContainer
    from testcontainers.core.wait_strategies import LogMessageWaitStrategy

    port = free_port()
    settings = {
        **SETTINGS,
        **_replication(1),
        "node.id": 1,
        "controller.quorum.voters": "1@localhost:9093",
        "listeners": "PLAINTEXT://:9094,CONTROLLER://:9093,HOST://:9092",
        "advertised.listeners": f"PLAINTEXT://localhost:9094,HOST://127.0.0.1:{port}",
        "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,HOST:PLAINTEXT",
    }
    container = DockerContainer(IMAGE)
    container.ports["9092"] = ("127.0.0.1", port)  # with_bind_ports would listen on every interface
    for key, value in settings.items():
        container.with_env("KAFKA_" + key.upper().replace(".", "_"), str(value))
    container.waiting_for(LogMessageWaitStrategy("Kafka Server started").with_startup_timeout(START_SECONDS))
    with container:
        yield f"127.0.0.1:{port}"


@contextmanager
def any_broker(jvm=SMALL_JVM):
    """HOST:PORT of STREAMFILTER_TEST_BROKER, else of a container, else of a local process."""
    if named := os.environ.get("STREAMFILTER_TEST_BROKER"):
        yield named
    elif _docker_answers():
        with _container() as bootstrap:
            yield bootstrap
    else:
        with LocalCluster(jvm=jvm) as cluster:
            yield cluster.bootstrap
