"""Answers that a real registry gives only on a bad day. test_producers.py has the real one."""

from types import SimpleNamespace

import click
import pytest
from click.testing import CliRunner

from streamfilter.cli.registry import registry_options
from streamfilter.errors import InputError
from streamfilter.sources.formats import Registry, RegistryDown, Unreadable, registry, value_decoder
from tests.sources.formats.support import framed, serving

LONG = 200, {"schema": '"long"'}
UNKNOWN = 404, {"error_code": 40403, "message": "Schema not found"}


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ((401, {"error_code": 401}), "refuses this client"),
        ((403, b""), "refuses this client"),
        ((429, b""), "cannot answer now"),
        ((503, b"<html>"), "cannot answer now"),
        ((404, {"error_code": 404}), "check the path"),
        ((200, b"<html>Sign in</html>"), "check the path"),
        ((200, b'{"schema": '), "check the path"),
        ((302, b""), "check the path"),
    ],
)
def test_a_bad_answer_stalls_and_the_same_record_is_read_later(answer, cause):
    answers = [answer, LONG]
    with serving(lambda _: answers.pop(0)) as url:
        decode = value_decoder("auto", Registry(url, "reader", "horse-7"))
        with pytest.raises(RegistryDown, match=cause):
            decode(framed(b"\x0e"))
        assert decode(framed(b"\x0e")) == [7]
    assert decode(framed(b"\x10")) == [8]
    with pytest.raises(RegistryDown, match="cannot reach"):
        decode(framed(b"\x10", 2))


def test_an_unknown_id_is_waited_for_once_and_then_is_a_dead_letter(monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(registry, "time", clock)
    known, asked = set(), []

    def answer(request):
        asked.append(int(request.path.rpartition("/")[2]))
        return LONG if asked[-1] in known else UNKNOWN

    with serving(answer) as url:
        decode = value_decoder("avro", Registry(url))
        for clock.now, number, error in [
            (0, 1, RegistryDown),
            (29, 1, RegistryDown),
            (31, 1, Unreadable),
            (32, 1, Unreadable),
            (33, 2, Unreadable),
            (700, 3, RegistryDown),
        ]:
            with pytest.raises(error, match=f"schema {number}"):
                decode(framed(b"\2", number))
        assert asked == [1, 1, 1, 2, 3]
        known.add(1)
        assert decode(framed(b"\2")) == [1]


def test_references_without_end_are_followed_once():
    asked = []

    def answer(request):
        asked.append(request.path)
        return 200, {
            "schema": '"long"',
            "references": [{"name": str(len(asked)), "subject": "a", "version": 1}],
        }

    with serving(answer) as url:
        decode = value_decoder("avro", Registry(url))
        for _ in range(2):
            with pytest.raises(Unreadable, match="more than 200"):
                decode(framed(b"\2"))
    assert len(asked) == 201


def test_references_that_go_round_end():
    stored = {"schema": '"long"', "references": [{"name": "a", "subject": "a/b", "version": 1}]}
    with serving(lambda _: (200, stored)) as url:
        assert Registry(url).schema(1).references == {"a": '"long"'}


@pytest.mark.parametrize(
    "url",
    [
        "registry:8081",
        "file:///etc",
        "https://u:horse-7@127.0.0.1",
        "http://a,http://b",
        "http://a:x",
        "http://a..b",
    ],
)
def test_a_bad_address_is_refused_and_not_repeated(url):
    with pytest.raises(InputError, match="takes one http") as caught:
        Registry(url)
    assert "horse-7" not in str(caught.value)


def test_the_options_give_a_registry_that_shows_no_secret(tmp_path):
    given = []
    command = click.command("x")(registry_options(lambda registry: given.append(registry)))
    (tmp_path / "password").write_text("staple-9\n")
    user = ["--schema-registry", "http://127.0.0.1:1", "--schema-registry-username", "reader"]
    run = CliRunner().invoke
    run(command, [])
    run(command, user, env={"STREAMFILTER_SCHEMA_REGISTRY_PASSWORD": "horse-7"})
    run(command, [*user, "--schema-registry-password-file", str(tmp_path / "password")])
    assert [each and each.password for each in given] == [None, "horse-7", "staple-9"]
    assert "horse-7" not in repr(given)
    assert "and a password" in str(run(command, user).exception)
    assert "add --schema-registry" in str(run(command, user[2:]).exception)
