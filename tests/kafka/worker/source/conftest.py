import pytest

from tests.kafka.worker.source.support import SourcePipeline


@pytest.fixture
def pipeline(broker, app_name, tmp_path):
    with SourcePipeline(broker, app_name, tmp_path) as pipeline:
        yield pipeline
