"""Markdown tables, and the versions and machine that their figures belong to."""

import os
import platform
import re
import shutil
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

PACKAGES = (
    *("streamfilter", "numpy", "numba", "msgspec", "aiokafka"),
    *("statsmodels", "statsforecast", "ssfortran", "simdkalman", "filterpy"),
    *("quixstreams", "confluent-kafka"),
)


@dataclass(frozen=True)
class Table:
    """Rows are printed as they come, since some take minutes."""

    title: str
    header: Sequence[str]

    def opening(self) -> str:
        return f"\n### {self.title}\n\n{line(self.header)}\n{line(['---'] * len(self.header))}"


Row = Sequence[str]
Rows = Iterator[Table | Row]


def line(cells: Row) -> str:
    return "| " + " | ".join(cells) + " |"


def figure(value: float) -> str:
    """Three significant digits, without an exponent."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 100 else f"{rounded:#.3g}"


def duration(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size:
            return f"{figure(seconds / size)} {unit}"
    return f"{figure(seconds * 1e9)} ns"


def megabytes(count: float) -> str:
    return f"{figure(count / 1e6)} MB"


def times(ratio: float) -> str:
    return f"{figure(ratio)}×"


def setting() -> str:
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    machine = f"{_processor()}, {os.cpu_count()} cores, {memory:.0f} GiB, {platform.system()}"
    return f"Machine: {machine}.\n\nVersions: {', '.join(_versions())}."


def _processor() -> str:
    with suppress(OSError):
        if found := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return found[1]
    return platform.machine()


def _versions() -> Iterator[str]:
    yield f"Python {platform.python_version()}"
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            yield f"{package} {metadata.version(package)}"
    if shutil.which("java"):
        banner = subprocess.run(["java", "--version"], capture_output=True, text=True).stdout
        yield " ".join(banner.split()[:2])
    pom = (Path(__file__).parent / "peers/streams-pom.xml").read_text()
    if found := re.search(r"kafka-streams</artifactId>\s*<version>(.*?)<", pom):
        yield f"Apache Kafka and Kafka Streams {found[1]}"
