"""Tests must never pass in CI merely because there was no broker."""

import pytest

from tests.support.broker import LocalCluster, any_broker
from tests.support.broker_fixtures import required


@pytest.mark.parametrize(
    ("ci", "outcome"), [("", pytest.skip), ("true", pytest.fail)], ids=["skips", "fails in CI"]
)
def test_without_java_the_reason_is_given(monkeypatch, tmp_path, ci, outcome):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("CI", ci)
    with pytest.raises(outcome.Exception, match="java is not installed"), required(LocalCluster()):
        pass


def test_a_broker_named_in_the_environment_comes_first(monkeypatch):
    monkeypatch.setenv("STREAMFILTER_TEST_BROKER", "127.0.0.1:1")
    with any_broker() as bootstrap:
        assert bootstrap == "127.0.0.1:1"
