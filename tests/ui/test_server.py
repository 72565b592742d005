"""Whom the server answers, and the command that starts it."""

import re
import subprocess

import click
import pytest

from streamfilter.cli.main import program
from tests.kafka.processes import PROGRAM, command
from tests.ui.support import Served, append, file_page, result


@pytest.fixture
def results(tmp_path):
    return append(tmp_path / "out.jsonl", [result("a", 0)])


def test_only_its_own_names_and_those_allowed_are_answered(results):
    with file_page(results, hosts=["Charts.example"]) as page:
        for host in ("localhost:1", "127.0.0.1", "[::1]:80", "charts.example:443", "LOCALHOST."):
            assert page.request("/", Host=host)[0] == 200
        for host in ("other.example", "localhost.other.example", "127.0.0.1.example:80", "", "[", "*"):
            for path in ("/", "/api/overview", "/api/series/a"):
                status, body = page.request(path, Host=host)
                assert (status, b"--allow-host" in body) == (403, True)
    with file_page(results, hosts=["*"]) as page:
        assert page.request("/", Host="other.example")[0] == 200


def test_it_serves_only_its_routes_and_takes_nothing(results):
    with file_page(results) as page:
        for path in ("/../server.py", "/static/../server.py", "/server.py", "/api"):
            assert page.request(path)[0] == 404
        assert {page.request("/api/series/a", method)[0] for method in ("POST", "PUT", "DELETE")} == {501}
        assert page.overview(rows="x")["matches"] == page.overview(rows="9" * 5000)["matches"] == 1


def test_an_id_that_no_path_can_hold_goes_in_the_query(tmp_path):
    with file_page(append(tmp_path / "out.jsonl", [result("..", 0), result("a&b +", 1)])) as page:
        assert page.json("/api/series?id=..")["latest"] == result("..", 0)
        assert page.json("/api/series?id=a%26b%20%2B")["latest"] == result("a&b +", 1)


def test_the_command_prints_its_address_and_ends_quietly(results):
    line = [*PROGRAM, "ui", results, "--http", "0"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            url = re.search(r"http://127\.0\.0\.1:\d+/", process.stdout.readline())[0]
            assert Served(url).series("a")["latest"] == result("a", 0)
        finally:
            process.terminate()
        assert (process.stderr.read(), process.wait()) == ("", 0)


def test_a_call_without_a_source_or_with_half_of_one_says_what_is_missing(results):
    env = {"STREAMFILTER_BOOTSTRAP_SERVER": None, "STREAMFILTER_APP": None}
    with pytest.raises(click.UsageError, match="Name a file, or give both"):
        command("ui", "--app", "a", env=env)
    with pytest.raises(click.UsageError, match="go with a RESULTS_FILE"):
        command("ui", "--app", "a", "-b", "127.0.0.1:1", "--alerts", results)


def test_the_address_of_a_workers_metrics_does_not_open_the_page(results, monkeypatch):
    def address():
        root = click.Context(program, **program.context_settings)
        return program.get_command(root, "ui").make_context("ui", [str(results)], root).params["http"]

    monkeypatch.setenv("STREAMFILTER_HTTP", "127.0.0.1:9464")
    assert address() is None
    monkeypatch.setenv("STREAMFILTER_UI_HTTP", "127.0.0.1:9000")
    assert address() == "127.0.0.1:9000"
