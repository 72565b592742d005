"""How the task of a partition ends."""

import asyncio
from contextlib import suppress
from types import SimpleNamespace

from streamfilter.engine import Catalog
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.topics import App
from streamfilter.kafka.worker.settings import WorkerSettings
from streamfilter.kafka.worker.task import PartitionTask, Shared, Tenure
from streamfilter.monitor.metrics import Metrics


def test_a_task_that_is_stopped_while_its_client_closes_does_not_start_over(monkeypatch):
    tenures = []

    async def fail_and_close(tenure):
        tenures.append(tenure)
        if len(tenures) == 1:
            with suppress(asyncio.CancelledError):  # as in AIOKafkaClient.close
                await asyncio.Event().wait()
            raise ConnectionError

    async def stop_it():
        settings = WorkerSettings(Connection("127.0.0.1:1"), App("any"))
        task = PartitionTask(Shared(settings, SimpleNamespace(catalog=Catalog()), None, Metrics()), 0)
        await asyncio.sleep(0)
        task.stop()
        await task.job

    monkeypatch.setattr(Tenure, "serve", fail_and_close)
    asyncio.run(stop_it())
    assert len(tenures) == 1
