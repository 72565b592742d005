import os
from pathlib import Path

import pytest
from hypothesis import settings

from tests.kafka.pipeline import Pipeline
from tests.support.broker_fixtures import app_name, broker, schema_registry  # noqa: F401

# The first call of a kernel compiles it, and a failure must repeat on the next run.
settings.register_profile("streamfilter", deadline=None, derandomize=True, database=None)
settings.load_profile("streamfilter")


@pytest.fixture(scope="session")
def reference():
    """The folder of outside data and expected values."""
    folder = os.environ.get("STREAMFILTER_REFERENCE")
    if not folder:
        pytest.skip("STREAMFILTER_REFERENCE names no folder of reference data")
    return Path(folder)


@pytest.fixture
def pipeline(broker, app_name, tmp_path):  # noqa: F811
    with Pipeline(broker, app_name, tmp_path) as pipeline:
        yield pipeline
