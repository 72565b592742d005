import pytest

from tests.kafka.pipeline import Pipeline


@pytest.fixture
def pipeline(broker, app_name, tmp_path):
    with Pipeline(broker, app_name, tmp_path) as pipeline:
        yield pipeline
