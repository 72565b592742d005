from tests.local.conftest import folder  # noqa: F401
