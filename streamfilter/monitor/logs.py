"""Logs on stderr, a line per event, as text or JSON."""

import json
import logging
from datetime import UTC, datetime

REPEAT_SECONDS = 10
_REMEMBERED = 1000


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, message = record.levelname.lower(), record.getMessage()
        trace = self.formatException(record.exc_info) if record.exc_info else None
        if self._as_json:
            event = {"time": time, "level": level, "logger": record.name, "message": message}
            optional = {"partition": getattr(record, "partition", None), "traceback": trace}
            return json.dumps(event | {name: fact for name, fact in optional.items() if fact is not None})
        # Messages quote what came from topics, which must not be able to forge a line.
        message = "".join(c if c.isprintable() else repr(c)[1:-1] for c in message)
        return f"{time} {level:<7} {message}" + (f"\n{trace}" if trace else "")


class _CalmClient(logging.Filter):
    """The Kafka client logs each of its retries, many times a second. Let one of a kind through at a time."""

    def __init__(self) -> None:
        super().__init__()
        self._last_seen: dict[str, float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if not record.name.startswith("aiokafka"):
            return True
        kind = str(record.msg)
        if record.created - self._last_seen.get(kind, 0) < REPEAT_SECONDS:
            return False
        if len(self._last_seen) > _REMEMBERED:
            self._last_seen.clear()
        self._last_seen[kind] = record.created
        record.exc_info = None  # the worker reports the error that matters
        return True


def configure_logs(log_format: str = "text", level: str = "info") -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(log_format == "json"))
    handler.addFilter(_CalmClient())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    logging.getLogger("streamfilter").setLevel(level.upper())
    # Never lower than INFO: at DEBUG the client logs whole requests, SASL's among them.
    logging.getLogger("aiokafka").setLevel(logging.INFO if level == "debug" else logging.CRITICAL)
