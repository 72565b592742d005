"""The steps in their order. Each has a deadline, and only a cluster that does not answer ends the check."""

import asyncio
from collections.abc import Callable
from contextlib import AsyncExitStack

import click

from streamfilter.errors import InputError
from streamfilter.kafka.check import flow
from streamfilter.kafka.check.calibration import check_calibration
from streamfilter.kafka.check.dead_letters import check_dead_letters
from streamfilter.kafka.check.findings import (
    FAULT,
    NOTE,
    OK,
    SKIPPED,
    CannotTellError,
    Finding,
    Findings,
    listed,
    show,
)
from streamfilter.kafka.check.layout import check_topics
from streamfilter.kafka.check.models import check_models
from streamfilter.kafka.check.rights import check_rights
from streamfilter.kafka.check.source import check_registry, check_source
from streamfilter.kafka.check.subject import Subject
from streamfilter.kafka.client.cluster import PATIENCE_SECONDS, Client
from streamfilter.kafka.client.standing import silent_brokers
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.failures import BROKER_ERRORS, describe, refusal
from streamfilter.kafka.topics import App
from streamfilter.kafka.worker.source import service
from streamfilter.sources.formats import Registry
from streamfilter.sources.source import Source
from streamfilter.terminal import counted

Step = Callable[[Subject], Findings]
# Longer than a request's own patience, whose error says more.
STEP_SECONDS = PATIENCE_SECONDS + 5


def _steps(subject: Subject) -> dict[str, Step]:
    source, registry = subject.source, subject.registry
    steps = {
        "rights": check_rights,
        "topics": check_topics,
        "models": check_models,
        "registry": check_registry if registry else None,
        "source": check_source if source else None,
        "workers": flow.check_workers,
        "source lag": flow.check_source_lag if source else None,
        "lag": flow.check_lag,
        "transactions": flow.check_transactions,
        "dead letters": check_dead_letters,
        "calibration": check_calibration,
    }
    return {name: step for name, step in steps.items() if step}


class _Report:
    def __init__(self) -> None:
        self.verdicts: list[str] = []

    def add(self, step: str, finding: Finding) -> None:
        self.verdicts.append(finding.verdict)
        show(step, finding)

    def add_error(self, step: str, error: Exception) -> None:
        self.add(step, Finding(FAULT, str(refusal(error) or describe(error))))

    def end(self) -> int:
        faults, notes, skipped = map(self.verdicts.count, (FAULT, NOTE, SKIPPED))
        counts = [counted(faults, "fault") if faults else "no fault"]
        counts += [counted(notes, "note")] if notes else []
        counts += [f"{counted(skipped, 'step')} skipped"] if skipped else []
        click.echo(", ".join(counts))
        return faults


async def check_application(
    connection: Connection, app: App, source: Source | None, registry: Registry | None, wait_seconds: float
) -> int:
    """Print each step's findings as they come, and return the number of faults."""
    if source:
        service.check_topics(source, app)
    report = _Report()
    async with AsyncExitStack() as stack:
        try:
            async with asyncio.timeout(STEP_SECONDS):
                client = await stack.enter_async_context(connection.client())
        except (InputError, *BROKER_ERRORS) as error:
            report.add_error("connection", error)
        else:
            finding, usable = await _brokers(client, connection)
            report.add("connection", finding)
            if usable:
                await _go_through(Subject(connection, app, client, source, registry, wait_seconds), report)
    return report.end()


async def _brokers(client: Client, connection: Connection) -> tuple[Finding, bool]:
    """And whether any answers."""
    silent, count = await silent_brokers(client)
    if not silent:
        protocol = connection.settings()["security_protocol"]
        return Finding(
            OK, f"{counted(count, 'broker')} at {connection.bootstrap_server}, over {protocol}"
        ), True
    text = (
        f"the cluster lists {listed(silent)}, where no broker answers: "
        "see that it runs, and that its advertised.listeners can be reached from here"
    )
    return Finding(FAULT, text), len(silent) < count


async def _go_through(subject: Subject, report: _Report) -> None:
    for name, step in _steps(subject).items():
        try:
            async with asyncio.timeout(STEP_SECONDS + subject.wait_seconds):
                async for finding in step(subject):
                    report.add(name, finding)
        except CannotTellError as error:
            report.add(name, Finding(SKIPPED, str(error)))
        except (InputError, *BROKER_ERRORS) as error:
            report.add_error(name, error)
            finding, usable = await _brokers(subject.client, subject.connection)
            if not usable:
                report.add("connection", finding)
                return
