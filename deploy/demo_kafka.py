"""From a made-up Telegraf topic to a live page and alerts, on a local Apache Kafka broker, without Docker.

From the repository's root: python -m deploy.demo_kafka
"""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
import urllib.request
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import click
from prometheus_client.parser import text_string_to_metric_families

from streamfilter.kafka.client.reader import end_offset
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.failures import run
from streamfilter.kafka.topics import Sizing, count_partitions
from tests.support.broker import LocalCluster, NoBrokerError, free_port, maven_jars

PARTITIONS = Sizing().partitions
MODEL = Path(__file__).parent / "demo" / "model.toml"
PATIENCE_SECONDS = 240
_LOOPBACK = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Demo:
    """Runs commands in a folder of its own, and ends those that it has started."""

    def __init__(self, bootstrap: str, app: str, stack: ExitStack) -> None:
        self.bootstrap = bootstrap
        self.place = {"STREAMFILTER_BOOTSTRAP_SERVER": bootstrap, "STREAMFILTER_APP": app}
        self.ports = [free_port(), free_port()]
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self._stack = stack
        self._running: dict[Path, subprocess.Popen[str]] = {}

    def _open(
        self, line: str, stdout: IO[str] | int | None, stderr: IO[str] | int | None
    ) -> subprocess.Popen[str]:
        # The reader's own settings are for another broker.
        inherited = {
            name: value for name, value in os.environ.items() if not name.startswith("STREAMFILTER_")
        }
        # In a session of its own, Ctrl-C does not reach it: the demo stops its parts in order.
        process = subprocess.Popen(
            [sys.executable, "-m", "streamfilter", *line.split()],
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=stderr,
            cwd=self.folder,
            env=inherited | self.place,
            text=True,
            start_new_session=True,
        )
        self._stack.callback(_stop, process)
        return process

    def show(self, line: str) -> None:
        """Run a command before the reader's eyes."""
        _prompt(line)
        if self._open(line, None, None).wait():
            raise click.ClickException(f"`streamfilter {line}` failed")

    def records_of(self, line: str) -> list[dict[str, Any]]:
        process = self._open(line, subprocess.PIPE, subprocess.PIPE)
        printed, complaint = process.communicate()
        if process.returncode:
            raise click.ClickException(f"`streamfilter {line}` failed: {complaint}")
        return list(map(json.loads, printed.splitlines()))

    def start(self, line: str, *, visible: bool = False) -> Path:
        """Leave a command running. Returns its log, which has its stdout unless that is `visible`."""
        _prompt(f"{line} &")
        log = self.folder / f"{line.split()[0]}-{len(self._running)}.log"
        with log.open("w") as file:
            self._running[log] = self._open(line, None if visible else file, file)
        return log

    def end(self, log: Path) -> None:
        _stop(self._running.pop(log))

    def check(self) -> None:
        for log, process in self._running.items():
            if process.poll():
                raise click.ClickException(f"{log.stem} ended with {process.returncode}:\n{log.read_text()}")

    def wait_for(self, what: str, condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not condition():
            self.check()
            if time.monotonic() > deadline:
                raise click.ClickException(f"gave up waiting for {what}")
            time.sleep(0.2)

    def metric(self, name: str, **labels: str) -> list[int]:
        """Each worker's sum over the samples with these labels."""
        return [_scrape(port, f"streamfilter_{name}", labels) for port in self.ports]

    def shared(self) -> bool:
        running = self.metric("partitions", phase="running")
        return all(running) and sum(running) == PARTITIONS


def _prompt(line: str) -> None:
    click.secho(f"\n$ streamfilter {line}", bold=True)


def _scrape(port: int, name: str, labels: dict[str, str]) -> int:
    try:
        with _LOOPBACK.open(f"http://127.0.0.1:{port}/metrics", timeout=10) as response:
            families = list(text_string_to_metric_families(response.read().decode()))
    except OSError:
        return 0
    samples = (sample for family in families for sample in family.samples if sample.name == name)
    return int(sum(sample.value for sample in samples if labels.items() <= sample.labels.items()))


def _stop(process: subprocess.Popen[str]) -> None:
    process.terminate()
    try:
        process.wait(35)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


@contextmanager
def _local_broker() -> Iterator[str]:
    click.echo("Starting Apache Kafka (the first time, Maven fetches its jars) ...")
    maven_jars()
    # Java inherits this, and so outlives Ctrl-C until the workers have drained.
    before = signal.signal(signal.SIGINT, signal.SIG_IGN)
    with LocalCluster() as cluster:
        signal.signal(signal.SIGINT, before)
        yield cluster.bootstrap


def _set_up(demo: Demo, topic: str) -> str:
    """Returns the page's address."""
    demo.show(f"init --topic {topic}")
    limit = "".join(MODEL.read_text().rpartition("\n[[override]]")[1:])
    click.echo(f"\nThe disks get a limit, at the end of model.toml:{limit}", nl=False)
    with (demo.folder / "model.toml").open("a") as file:
        file.write(limit)
    demo.show("publish model.toml")
    for port in demo.ports:
        demo.start(f"worker --source source.toml --horizon 1min --http 127.0.0.1:{port}")
    log = demo.start("ui")
    click.echo("\nWaiting for the workers (the first time, they compile their kernels) ...")
    demo.wait_for("the workers to share the partitions", demo.shared)
    demo.wait_for("the first results", lambda: any(demo.metric("records_total")))
    demo.wait_for("the page", lambda: "http://" in log.read_text())
    return str(re.findall(r"http://\S+", log.read_text())[0])


def _watch(demo: Demo, seconds: int) -> None:
    """Show the alerts for so long, or until Ctrl-C."""
    stopping: list[int] = []
    before = signal.signal(signal.SIGINT, lambda number, _: stopping.append(number))
    alerts = demo.start("tail --alerts --from-beginning --table", visible=True)
    began = time.monotonic()
    while not stopping and (not seconds or time.monotonic() < began + seconds):
        demo.check()
        time.sleep(0.2)
    demo.end(alerts)
    signal.signal(signal.SIGINT, before)


async def _count_messages(bootstrap: str, topic: str) -> int:
    async with Connection(bootstrap).client() as client:
        partitions = range(await count_partitions(client, topic))
        return sum([await end_offset(client, topic, partition) for partition in partitions])


def _account(demo: Demo, topic: str) -> None:
    """Each message of the feed holds one reading."""
    sent = run(_count_messages(demo.bootstrap, topic))
    demo.wait_for("the last results", lambda: sum(demo.metric("records_total")) >= sent)
    results = demo.records_of("tail --from-beginning --no-follow")
    letters = demo.records_of("tail --from-beginning --no-follow --dead-letters")
    click.echo(f"\nThe feed sent {sent:,} readings: {len(results):,} results, {len(letters):,} dead letters.")
    distinct = len({(result["series"], result["t"]) for result in results})
    if not sent == len(results) + len(letters) == distinct + len(letters):
        raise click.ClickException("the results and dead letters do not add up to the readings")
    click.echo("Every reading has exactly one of the two.")


@click.command(help=__doc__)
@click.option(
    "--duration",
    type=click.IntRange(0),
    default=lambda: 0 if sys.stdout.isatty() else 30,
    help="Seconds to watch; 0 runs until Ctrl-C.  [default: 0 on a terminal, else 30]",
)
@click.option(
    "-b", "--bootstrap-server", metavar="HOST:PORT", help="Use this broker instead of starting one."
)
def main(duration: int, bootstrap_server: str | None) -> None:
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    with ExitStack() as stack:
        try:
            bootstrap = bootstrap_server or stack.enter_context(_local_broker())
        except NoBrokerError as error:
            raise click.ClickException(str(error)) from None
        app = f"demo-{uuid.uuid4().hex[:6]}" if bootstrap_server else "demo"
        topic = f"{app}.metrics" if bootstrap_server else "metrics"
        demo = Demo(bootstrap, app, stack)
        click.secho("\n$ export " + " ".join(map("=".join, demo.place.items())), bold=True)
        feed = demo.start(f"demo-feed --topic {topic}")
        demo.wait_for("the feed", lambda: "feeding" in feed.read_text())
        click.echo(feed.read_text(), nl=False)
        page = _set_up(demo, topic)
        for port in demo.ports:
            click.echo(f"A worker's metrics are at http://127.0.0.1:{port}/metrics")
        click.secho(f"\nThe page is at {page}", bold=True, fg="green")
        click.echo(f"The demo ends {f'in {duration} s, or ' if duration else ''}at Ctrl-C.")
        _watch(demo, duration)
        demo.end(feed)
        _account(demo, topic)
    click.echo("Stopped.")


if __name__ == "__main__":
    main()
