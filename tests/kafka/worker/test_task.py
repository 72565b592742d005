"""How the task of a partition ends."""

import asyncio
from contextlib import suppress
from types import SimpleNamespace

from streamfilter.engine import Catalog
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.topics import App
from streamfilter.kafka.worker.context import WorkerContext, WorkerSettings
from streamfilter.kafka.worker.partition import PartitionSession, PartitionTask
from streamfilter.monitor.metrics import Metrics


def test_a_task_that_is_stopped_while_its_client_closes_does_not_start_over(monkeypatch):
    sessions = []

    async def fail_and_close(session):
        sessions.append(session)
        if len(sessions) == 1:
            with suppress(asyncio.CancelledError):  # as in AIOKafkaClient.close
                await asyncio.Event().wait()
            raise ConnectionError

    async def stop_it():
        settings = WorkerSettings(Connection("127.0.0.1:1"), App("any"))
        task = PartitionTask(WorkerContext(settings, SimpleNamespace(catalog=Catalog()), None, Metrics()), 0)
        await asyncio.sleep(0)
        task.stop()
        await task.job

    monkeypatch.setattr(PartitionSession, "serve", fail_and_close)
    asyncio.run(stop_it())
    assert len(sessions) == 1
