"""The broker and the schema registry as pytest fixtures. Each pytest process has its own."""

import os
import uuid
from contextlib import ExitStack, contextmanager

import pytest

from tests.support.broker import NoBrokerError, any_broker
from tests.support.registry import local_registry


@contextmanager
def required(broker_context):
    """Enter the context. Where there can be no broker, skip the test; in CI, fail it."""
    with ExitStack() as stack:
        try:
            entered = stack.enter_context(broker_context)
        except NoBrokerError as error:
            give_up = pytest.fail if os.environ.get("CI") else pytest.skip
            give_up(f"no Kafka broker: {error}")
        yield entered


@pytest.fixture(scope="session")
def broker():
    """HOST:PORT of a real Apache Kafka broker, shared with other tests."""
    with required(any_broker()) as bootstrap:
        yield bootstrap


@pytest.fixture(scope="session")
def schema_registry():
    """The URL of a real schema registry, shared with other tests. Mark its tests as slow."""
    with required(local_registry()) as url:
        yield url


@pytest.fixture
def app_name():
    """An application name whose topics no other test uses."""
    return f"test-{uuid.uuid4().hex[:10]}"
