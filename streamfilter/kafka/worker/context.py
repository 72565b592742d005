"""What an operator chooses about a worker, and what its tasks have in common."""

import asyncio
from dataclasses import dataclass, field

from streamfilter.engine import Options
from streamfilter.errors import InputError
from streamfilter.kafka.client.membership import Membership
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.failures import Outage
from streamfilter.kafka.topics import App, Sizing
from streamfilter.kafka.worker.follower import ModelFollower
from streamfilter.kafka.worker.losses import Loss
from streamfilter.kafka.worker.schemas import ResultSchemas
from streamfilter.monitor.metrics import Metrics
from streamfilter.sources.formats import Registry
from streamfilter.sources.source import Source

LARGE_JOBS = 4


@dataclass(frozen=True)
class WorkerSettings:
    """What an operator chooses about a worker."""

    connection: Connection
    app: App
    options: Options = field(default_factory=Options)
    sizing: Sizing = field(default_factory=Sizing)
    session_seconds: float = 10
    transaction_seconds: float = 10
    series_ttl_seconds: float | None = None
    skip_lost_input: bool = False
    compression: str = "none"
    skip_lost_state: bool = False
    skip_lost_results: bool = False
    source: Source | None = None
    registry: Registry | None = None

    def __post_init__(self) -> None:
        if self.options.encoding == "avro" and not self.registry:
            raise InputError("--encoding avro registers the results' schema: give --schema-registry")

    @property
    def accepted_losses(self) -> set[Loss]:
        flags = {
            Loss.INPUT: self.skip_lost_input,
            Loss.SERIES: self.skip_lost_state,
            Loss.REPEATS: self.skip_lost_state,
            Loss.ANSWERS: self.skip_lost_results,
        }
        return {loss for loss, given in flags.items() if given}


@dataclass(frozen=True)
class WorkerContext:
    """What the tasks of one worker have in common."""

    settings: WorkerSettings
    models: ModelFollower
    membership: Membership
    metrics: Metrics
    outage: Outage = field(default_factory=Outage)
    schemas: ResultSchemas = field(default_factory=ResultSchemas)
    warned_codes: set[str] = field(default_factory=set)  # of dead letters
    # These bound the memory in use, however many partitions have a backlog.
    large_batches: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(LARGE_JOBS))
    crowded_batches: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(LARGE_JOBS // 2))
    restores: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(LARGE_JOBS))
