from tests.kafka.conftest import pipeline  # noqa: F401
from tests.local.conftest import folder  # noqa: F401
