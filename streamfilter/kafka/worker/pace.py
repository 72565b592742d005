"""How much one transaction may take under a broker's quota.

A broker answers a write at once and then pauses the connection. So a transaction that is a single
request commits whatever the quota, while a longer one can time out between two of its requests.
"""

import math
import sys
import time

THROTTLED_BYTES = 512 << 10
FIRST_MESSAGES = 16
MEMORY_SECONDS = 3600


class Pace:
    """Belongs to a partition's task, and so outlives the transaction that a quota made fail."""

    def __init__(self) -> None:
        self._throttled_at = -math.inf
        self._messages = FIRST_MESSAGES

    @property
    def messages(self) -> int:
        """The most input records for the next transaction."""
        return self._messages if time.monotonic() - self._throttled_at < MEMORY_SECONDS else sys.maxsize

    def record(self, messages: int, written_bytes: int, request_bytes: int, throttled: bool) -> None:
        """Learn from a transaction, whether or not it committed. `request_bytes` fit in one request."""
        if throttled:
            self._throttled_at = time.monotonic()
        if messages:
            self._messages = max(messages * min(THROTTLED_BYTES, request_bytes // 2) // written_bytes, 1)
