"""The schemas of Avro results, registered before a reading that needs one is filtered."""

import asyncio
import logging

from streamfilter.engine import Engine
from streamfilter.kafka.failures import Backoff
from streamfilter.sources.formats import Registry, RegistryDown

log = logging.getLogger(__name__)


class ResultSchemas:
    """The ids that one worker knows. `stalled` tells whether it is waiting for the registry."""

    def __init__(self) -> None:
        self.ids: dict[str, int] = {}
        self.stalled = False
        self._turn = asyncio.Lock()  # one partition asks for them all

    def missing(self, engine: Engine) -> str | None:
        return next((schema for schema in engine.schemas() if schema not in self.ids), None)

    async def register(self, engine: Engine, registry: Registry, topic: str) -> None:
        """Waits for as long as the registry is down. Raises InputError if it refuses a schema."""
        subject, backoff = f"{topic}-value", Backoff()
        async with self._turn:
            try:
                while schema := self.missing(engine):
                    try:
                        self.ids[schema] = await asyncio.to_thread(registry.register, subject, schema)
                        log.info("results use schema %d of the subject %s", self.ids[schema], subject)
                    except RegistryDown as error:
                        self.stalled = True
                        await backoff.after(error, "registering the results' schema")
            finally:
                self.stalled = False
