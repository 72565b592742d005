"""A child process, with the CPU time and memory that Linux has charged to it."""

import os
import re
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Self

ROOT = Path(__file__).parent.parent
PATIENCE_SECONDS = 600


def cpu_seconds(pid: int) -> float:
    """User and system time of all its threads."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


class Process:
    def __init__(self, command: Sequence[object]) -> None:
        self._command = list(map(str, command))
        self._peak = 0

    def __enter__(self) -> Self:
        # Settings from the environment would make this something other than the default worker.
        environment = {
            name: text for name, text in os.environ.items() if not name.startswith("STREAMFILTER_")
        }
        self._log = tempfile.TemporaryFile("a+")
        self._child = subprocess.Popen(
            self._command,
            stdin=subprocess.DEVNULL,
            stdout=self._log,
            stderr=self._log,
            cwd=ROOT,
            env=environment,
        )
        self.pid = self._child.pid
        return self

    def __exit__(self, *_: object) -> None:
        self._child.kill()
        self._child.wait()
        self._log.close()

    def cpu_seconds(self) -> float:
        return cpu_seconds(self.pid)

    def peak_bytes(self) -> int:
        """The most it has had resident; once it has ended, as of the last call before that."""
        self._peak = self._memory("VmHWM") or self._peak
        return self._peak

    def resident_bytes(self) -> int:
        return self._memory("VmRSS")

    def wait_for(self, condition: Callable[[], bool], what: str) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not condition():
            if self._child.poll() is not None or time.monotonic() > deadline:
                raise self._failure(f"gave up waiting for {what}")
            time.sleep(0.02)

    def finish(self) -> tuple[float, int]:
        """Wait for a successful end. Returns the CPU seconds and the peak memory."""
        # Its entry in /proc stays readable until it is reaped.
        while not os.waitid(os.P_PID, self.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT):
            self.peak_bytes()
            time.sleep(0.01)
        seconds = self.cpu_seconds()
        if self._child.wait():
            raise self._failure("it failed")
        return seconds, self._peak

    def stop(self) -> None:
        self._child.terminate()
        self._child.wait()

    def _memory(self, field: str) -> int:
        found = re.search(rf"{field}:\s*(\d+) kB", Path(f"/proc/{self.pid}/status").read_text())
        return int(found[1]) * 1024 if found else 0

    def _failure(self, reason: str) -> RuntimeError:
        self._log.seek(0)
        return RuntimeError(f"{' '.join(self._command)}: {reason}\n{self._log.read()[-3000:]}")
