import pytest

from tests.kafka.proxy import Proxy


@pytest.fixture
def proxy(cluster):
    """Before the listener PROXIED of a module's own `cluster`."""
    with Proxy(cluster.advertised_ports[1]["PROXIED"], cluster.ports[1]["PROXIED"]) as proxy:
        yield proxy
