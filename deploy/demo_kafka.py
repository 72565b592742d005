"""A local Apache Kafka broker, two workers and a live feed, without Docker.

From the repository's root: python -m deploy.demo_kafka
"""

import json
import signal
import subprocess
import sys
import tempfile
import time
import urllib.request
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import click
from prometheus_client.parser import text_string_to_metric_families

from deploy.demo.feed import SENSORS, rounds
from tests.support.broker import LocalCluster, NoBrokerError, free_port, maven_jars

MODEL = Path(__file__).parent / "demo" / "model.toml"
PARTITIONS = 4
PATIENCE_SECONDS = 240
_LOOPBACK = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Demo:
    def __init__(self, bootstrap: str, app: str, stack: ExitStack) -> None:
        self.place = ["-b", bootstrap, "--app", app]
        self.ports = [free_port(), free_port()]
        self._stack = stack
        self._logs = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self._running: dict[Path, subprocess.Popen[str]] = {}

    def command(self, name: str, *arguments: str) -> list[str]:
        return [sys.executable, "-m", "streamfilter", name, *self.place, *arguments]

    def output_of(self, name: str, *arguments: str) -> str:
        done = subprocess.run(self.command(name, *arguments), capture_output=True, text=True)
        if done.returncode:
            raise click.ClickException(f"`streamfilter {name}` failed: {done.stderr}")
        return done.stdout

    def start(self, name: str, *arguments: str) -> subprocess.Popen[str]:
        log = self._logs / f"{name}-{len(self._running)}.log"
        with log.open("w") as file:
            # In a session of its own, Ctrl-C does not reach it: the demo stops its parts in order.
            self._running[log] = process = subprocess.Popen(
                self.command(name, *arguments),
                stdin=subprocess.PIPE,
                stderr=file,
                text=True,
                start_new_session=True,
            )
        self._stack.callback(_stop, process)
        return process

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


def _feed(demo: Demo, seconds: int) -> int:
    sender, sent = demo.start("send"), 0
    assert sender.stdin is not None
    click.echo(
        f"\n{'second':>7}{'sent':>9}{'worker 1':>10}{'worker 2':>10}{'outliers':>10}{'dead letters':>14}"
    )
    stopping: list[int] = []
    before = signal.signal(signal.SIGINT, lambda number, _: stopping.append(number))
    for second, lines in enumerate(rounds(), 1):
        demo.check()
        first, other = demo.metric("records_total")
        outliers, dead = (
            sum(demo.metric("records_total", outcome=kind)) for kind in ("outlier", "dead_letter")
        )
        if second % 3 == 0:
            click.echo(f"{second:>7}{sent:>9}{first:>10}{other:>10}{outliers:>10}{dead:>14}")
        print("\n".join(lines), file=sender.stdin, flush=True)
        sent += len(lines)
        if second == seconds or stopping:
            break
    signal.signal(signal.SIGINT, before)
    sender.stdin.close()
    return sent


def _account(demo: Demo, sent: int) -> None:
    def read(*arguments: str) -> list[Any]:
        lines = demo.output_of("tail", "--from-beginning", "--no-follow", *arguments).splitlines()
        return list(map(json.loads, lines))

    results, letters = read(), read("--dead-letters")
    statuses = ", ".join(f"{n} {status}" for status, n in Counter(r["status"] for r in results).most_common())
    distinct = len({(result["series"], result["t"]) for result in results})
    click.echo(f"\nSent {sent} readings. Read back {len(results)} results ({statuses})", nl=False)
    click.echo(f" and {len(letters)} dead letters.")
    if not sent == len(results) + len(letters) == distinct + len(letters):
        raise click.ClickException("the results and dead letters do not add up to the readings")
    last = results[-1]
    estimate, lower, upper = last["estimate"][0], last["forecast_lower"][0][0], last["forecast_upper"][0][0]
    click.echo("Every reading has exactly one of the two.")
    click.echo(
        f"{last['series']} is at {estimate:.2f} °C; its next reading: {lower:.2f} to {upper:.2f} (95%)."
    )


@click.command(help=__doc__)
@click.option("--duration", type=click.IntRange(0), default=30, help="Seconds of feed; 0 runs until Ctrl-C.")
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
        demo = Demo(bootstrap, f"demo-{uuid.uuid4().hex[:6]}" if bootstrap_server else "demo", stack)
        demo.output_of("publish", str(MODEL), "--partitions", str(PARTITIONS))
        click.echo("Starting two workers (the first time, they compile their kernels) ...")
        for port in demo.ports:
            demo.start("worker", "--http", f"127.0.0.1:{port}")
        demo.wait_for("the workers to share the partitions", demo.shared)
        click.echo(f"Feeding {SENSORS} simulated thermometers; Ctrl-C stops. To watch from another terminal:")
        click.echo(f"  {' '.join(demo.command('tail'))}\n  curl http://127.0.0.1:{demo.ports[0]}/metrics")
        sent = _feed(demo, duration)
        demo.wait_for("the last results", lambda: sum(demo.metric("records_total")) >= sent)
        _account(demo, sent)
    click.echo("Stopped.")


if __name__ == "__main__":
    main()
