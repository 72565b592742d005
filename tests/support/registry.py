"""A real schema registry: Apicurio, in memory, built from Maven's jars once into the user's cache.

with local_registry() as url: ...    # where Confluent's API is

Its JSON schemas need a "$schema" key. This module needs only the standard library.
"""

import fcntl
import hashlib
import shutil
import subprocess
import tempfile
import time
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.support.broker import SMALL_JVM, START_SECONDS, NoBrokerError, cache_folder, free_port, run_maven

PROJECT = Path(__file__).with_name("apicurio")
APP = "io.apicurio:apicurio-registry-app:2.3.1.Final"


def registry_jar():
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(PROJECT.rglob("*.*"))))
    built = cache_folder() / f"registry-{digest.hexdigest()[:12]}"
    if not shutil.which("java"):
        raise NoBrokerError("java is not installed (the schema registry needs it)")
    with (built.parent / "registry.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not built.is_dir():
            with tempfile.TemporaryDirectory(dir=built.parent) as scratch:
                shutil.copytree(PROJECT, scratch, dirs_exist_ok=True)
                # Quarkus must index Apicurio's classes, so they are unpacked as the project's own.
                run_maven(
                    scratch, "dependency:unpack", f"-Dartifact={APP}", "-DoutputDirectory=target/classes"
                )
                run_maven(scratch, "package")
                Path(scratch, "target").rename(built)
    return built / "registry-1-runner.jar"


@contextmanager
def local_registry():
    port = free_port()
    url = f"http://127.0.0.1:{port}/apis/ccompat/v6"
    address = ["-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={port}"]
    command = ["java", *SMALL_JVM, *address, "-jar", registry_jar()]
    with tempfile.TemporaryDirectory(prefix="streamfilter-registry-") as folder:
        log = Path(folder, "log")
        with log.open("w") as out:
            process = subprocess.Popen(command, cwd=folder, stdin=subprocess.DEVNULL, stdout=out, stderr=out)
        try:
            deadline = time.monotonic() + START_SECONDS
            while not _answers(url):
                if process.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"the schema registry did not start:\n{log.read_text()[-3000:]}")
                time.sleep(0.2)
            yield url
        finally:
            process.kill()
            process.wait()


def _answers(url):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with suppress(OSError), direct.open(f"{url}/subjects", timeout=10):
        return True
    return False
