"""Starts the worker or a peer on a pipeline of its own."""

import subprocess
import sys
import tempfile
import urllib.request
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from benchmarks import data
from benchmarks.pipeline import PARTITIONS, Pipeline
from benchmarks.processes import Process
from benchmarks.workload import Workload
from streamfilter.model.document import Document, write_documents
from tests.support.broker import LocalCluster, free_port, maven_jars

PEERS = Path(__file__).with_name("peers")
STREAMFILTER = (sys.executable, "-m", "streamfilter")
# The serial collector costs the least CPU time.
STREAMS_JVM = ("-Xms2g", "-Xmx2g", "-XX:+UseSerialGC", "-XX:+AlwaysPreTouch")
STREAMS_DEFAULT_COMMIT_MS = 100  # under exactly_once_v2
STREAMS_THROUGHPUT_COMMIT_MS = 1000

_direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Worker:
    """`streamfilter worker` with its default settings."""

    def __init__(self, pipeline: Pipeline, *more: object, program: Sequence[str] = STREAMFILTER) -> None:
        self._port = free_port()
        options = ("--http", self._port, "--encoding", pipeline.workload.encoding, *more)
        self.process = pipeline.start((*program, "worker", *_address(pipeline), *options))

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the samples with these labels; 0 until the worker listens."""
        try:
            with _direct.open(f"http://127.0.0.1:{self._port}/metrics") as reply:
                families = text_string_to_metric_families(reply.read().decode())
        except OSError:
            return 0
        samples = (s for family in families for s in family.samples if s.name == f"streamfilter_{name}")
        return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())

    def wait_until_running(self, partitions: int = len(PARTITIONS)) -> None:
        self.process.wait_for(lambda: self.metric("partitions", phase="running") == partitions, "partitions")


def _address(pipeline: Pipeline) -> tuple[str, ...]:
    return "-b", pipeline.bootstrap, "--app", pipeline.app


def scratch_folder(pipeline: Pipeline) -> Path:
    return Path(pipeline.enter_context(tempfile.TemporaryDirectory(prefix="streamfilter-bench-")))


def _model(workload: Workload) -> tuple[object, ...]:
    """The arguments that tell a peer the trend model."""
    variances = (data.VARIANCES[name] for name in ("obs_var", "level_var", "slope_var"))
    return workload.documents[0].version, *variances, data.START_COV[0, 0]


def models_file(pipeline: Pipeline, documents: Sequence[Document]) -> Path:
    write_documents(models := scratch_folder(pipeline) / "models.jsonl", documents)
    return models


def publish(pipeline: Pipeline, models: Path | None = None) -> None:
    """By default, those of the workload."""
    models = models or models_file(pipeline, pipeline.workload.documents)
    with Process((*STREAMFILTER, "publish", models, *_address(pipeline))) as command:
        command.finish()


@contextmanager
def published(broker: LocalCluster, workload: Workload) -> Iterator[Pipeline]:
    """Topics and models, with no worker yet."""
    with Pipeline(broker, workload, "streamfilter") as pipeline:
        publish(pipeline)
        yield pipeline


@contextmanager
def streamfilter(broker: LocalCluster, workload: Workload, workers: int = 1) -> Iterator[Pipeline]:
    with published(broker, workload) as pipeline:
        for worker in [Worker(pipeline) for _ in range(workers)]:
            worker.wait_until_running(len(PARTITIONS) // workers)
        yield pipeline


@contextmanager
def earlier_release(broker: LocalCluster, workload: Workload, checkout: Path) -> Iterator[Pipeline]:
    program = ("env", f"PYTHONPATH={checkout}", sys.executable, "-P", "-m", "streamfilter")
    with published(broker, replace(workload, optional=("value",))) as pipeline:
        pipeline.name = "streamfilter, the earlier release"
        Worker(pipeline, program=program).wait_until_running()
        yield pipeline


@contextmanager
def kafka_streams(
    broker: LocalCluster, workload: Workload, commit_ms: int = STREAMS_THROUGHPUT_COMMIT_MS
) -> Iterator[Pipeline]:
    jars = f"{maven_jars(PEERS / 'streams-pom.xml')}/*"
    with Pipeline(broker, workload, f"Kafka Streams, committing every {commit_ms:,} ms") as pipeline:
        pipeline.create_topics()
        folder = scratch_folder(pipeline)
        subprocess.run(["javac", "-cp", jars, "-d", folder, PEERS / "TrendFilter.java"], check=True)
        arguments = (pipeline.bootstrap, pipeline.app, folder / "state", commit_ms, *_model(workload))
        pipeline.start(("java", *STREAMS_JVM, "-cp", f"{jars}:{folder}", "TrendFilter", *arguments))
        yield pipeline


@contextmanager
def bare_copy(broker: LocalCluster, workload: Workload, result_bytes: int) -> Iterator[Pipeline]:
    with Pipeline(broker, workload, "aiokafka, only copying") as pipeline:
        pipeline.create_topics()
        pipeline.checked = False  # it computes nothing
        pipeline.start(
            (sys.executable, PEERS / "bare_copy.py", pipeline.bootstrap, pipeline.app, result_bytes)
        )
        yield pipeline


@contextmanager
def quix(broker: LocalCluster, workload: Workload) -> Iterator[Pipeline]:
    with Pipeline(broker, workload, "Quix Streams with filterpy") as pipeline:
        pipeline.create_topics()
        arguments = (pipeline.bootstrap, pipeline.app, scratch_folder(pipeline), *_model(workload))
        pipeline.start((sys.executable, PEERS / "quix_filterpy.py", *arguments))
        yield pipeline
