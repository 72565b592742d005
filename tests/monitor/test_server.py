import pytest

from streamfilter.errors import InputError
from streamfilter.monitor import server
from streamfilter.monitor.metrics import Metrics
from streamfilter.monitor.server import parse_address, serve
from tests.kafka.processes import http_get


def test_probes_and_metrics_share_a_port(monkeypatch):
    metrics = Metrics()
    with serve("0", metrics) as port:
        assert http_get(port, "/livez") == (200, "ok\n")
        assert http_get(port, "/readyz") == (503, "starting\n")
        metrics.health.report(None)
        assert http_get(port, "/readyz?verbose") == (200, "ok\n")
        assert "streamfilter_ready 1.0" in http_get(port, "/metrics")[1]
        assert http_get(port, "/")[0] == 404
        monkeypatch.setattr("streamfilter.monitor.metrics.STUCK_SECONDS", -1)
        assert http_get(port, "/livez") == http_get(port, "/readyz") == (503, "the event loop is stuck\n")


def test_the_host_is_loopback_unless_one_is_named():
    assert parse_address("9000") == parse_address(":9000") == ("127.0.0.1", 9000)
    assert parse_address("0.0.0.0:80") == ("0.0.0.0", 80)
    assert parse_address("[::1]:80") == ("::1", 80)
    for wrong in ("localhost", "a:99999", ""):
        with pytest.raises(InputError, match="give HOST:PORT"):
            parse_address(wrong)


def test_a_port_in_use_is_refused_unless_it_was_only_the_default(monkeypatch):
    with serve("0", Metrics()) as taken:
        with pytest.raises(InputError, match="choose another --http"), serve(str(taken), Metrics()):
            pass
        monkeypatch.setattr(server, "DEFAULT_PORT", taken)
        with serve(None, Metrics()) as other:
            assert other != taken
            assert http_get(other, "/livez")[0] == 200
