"""What an operator chooses about a worker."""

from dataclasses import dataclass, field

from streamfilter.engine import Options
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.topics import App, Sizing


@dataclass(frozen=True)
class WorkerSettings:
    connection: Connection
    app: App
    options: Options = field(default_factory=Options)
    sizing: Sizing = field(default_factory=Sizing)
    session_seconds: float = 10
    transaction_seconds: float = 10
    series_ttl_seconds: float | None = None
    skip_lost_input: bool = False
    compression: str = "none"
