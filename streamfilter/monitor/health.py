"""What the probes answer. The event loop writes it, and the HTTP threads read it."""

import time

STUCK_SECONDS = 120


class ProcessHealth:
    def __init__(self) -> None:
        self.obstacle: str | None = "starting"  # why the process is not ready
        self._reported_at = time.monotonic()

    def report(self, obstacle: str | None) -> None:
        self.obstacle = obstacle
        self._reported_at = time.monotonic()

    @property
    def stuck(self) -> bool:
        """Whether the event loop has stood still for so long that only a restart can help."""
        return time.monotonic() - self._reported_at > STUCK_SECONDS
