"""Every block of the README and the manual runs, or is listed here with the reason why it cannot."""

import doctest
import json
import os
import re
import shutil
import subprocess
import tomllib

import pytest

from streamfilter.model.document import Document
from tests.deploy.support import program
from tests.docs.pages import PAGES, ROOT, blocks, shell, shows, texts
from tests.kafka.processes import command
from tests.kafka.test_security import cluster, keys  # noqa: F401
from tests.support.broker import free_port

# By a block's first line.
NOT_RUN = {
    "docker run --detach --rm --name kafka": "needs a Docker engine; the broker fixture stands in",
    "docker build -f deploy/Dockerfile": "needs a Docker engine",
    "docker compose -f deploy/compose.yaml up": "needs a Docker engine",
    "make demo-kafka": "installs into the checkout; tests/deploy/test_live.py runs its script",
    "make bench": "installs the peers and takes half an hour; tests/benchmarks runs its parts",
}
INSTALL = "python3 -m venv .venv && . .venv/bin/activate\npip install .\n"
BROKER, SECURED_BROKER, PAGE = "127.0.0.1:9092", "127.0.0.1:9093", "127.0.0.1:9465"
# Each command starts a process. The other pages that have commands are slow.
QUICK = {"README.md", "docs/tutorial/files.md", "docs/guides/run.md"}
RUN = {"sh", "python", "pycon"}
READ = {"output", "toml", "json", "promql", "text"}


def runnable(page):
    return [
        block
        for block in blocks(page)
        if block.language in RUN | {"output"} and not block.text.startswith((*NOT_RUN, INSTALL))
    ]


def commands(page):
    return [block.text for block in runnable(page) if block.language == "sh"]


def case(page):
    marks = [pytest.mark.slow] if commands(page) and page not in QUICK else []
    if any(BROKER in text or SECURED_BROKER in text for text in commands(page)):
        marks.append(pytest.mark.kafka)
    return pytest.param(page, marks=marks)


def everywhere(language):
    return [pytest.param(text, id=page) for page in PAGES for text in texts(page, language)]


def stand_ins(page, request, folder):
    """What the test has in place of the reader's broker and application."""
    script, name = "".join(commands(page)), request.getfixturevalue("app_name")
    swaps = {f"STREAMFILTER_APP={shown}": f"STREAMFILTER_APP={name}" for shown in ("demo", "shop")}
    swaps |= {'App("demo")': f'App("{name}")', PAGE: f"127.0.0.1:{free_port()}"}
    if BROKER in script:
        swaps[BROKER] = request.getfixturevalue("broker")
    if "init --topic metrics" in script:
        swaps["--topic metrics"] = f"--topic {name}.telegraf"
        # The reader has such a topic, or has waited for `demo-feed` to say that it is there.
        command("demo-feed", "-b", swaps[BROKER], "--app", name, "--duration", "1")
    if SECURED_BROKER in script:
        swaps[SECURED_BROKER] = request.getfixturevalue("cluster").address("SASL")
        for file in ("ca.crt", "password"):
            shutil.copy(request.getfixturevalue("keys") / file, folder)
    return lambda text: re.sub("|".join(map(re.escape, swaps)), lambda found: swaps[found[0]], text)


@pytest.mark.parametrize("page", [case(page) for page in PAGES if runnable(page)])
def test_a_page_runs_and_prints_what_it_shows(page, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    swap = stand_ins(page, request, tmp_path)
    names = {"__name__": "example"}
    with shell([swap(text) for text in commands(page)], tmp_path) as printed:
        outputs = iter(printed)
        for language, text in runnable(page):
            if language == "sh":
                output = next(outputs)
            elif language == "output":
                assert shows(text, output), f"the page shows:\n{text}\nbut this was printed:\n{output}"
            elif language == "python":
                exec(compile(swap(text), page, "exec"), names)
            else:
                session = doctest.DocTestParser().get_doctest(text, names, page, page, 0)
                runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
                outcome = runner.run(session, clear_globs=False)
                assert outcome.attempted > 0 == outcome.failed
                names = session.globs


@pytest.mark.slow
def test_the_install_gives_a_command_that_brings_its_samples(tmp_path):
    for package in ("streamfilter", "offline"):
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, tmp_path)
    after = "rm -r streamfilter offline\ncommand -v streamfilter\nstreamfilter samples\n"
    settings = {"PIP_CONSTRAINT": os.fspath(ROOT / "constraints.txt"), "PYTHONPATH": ""}
    with shell([INSTALL, after], tmp_path, **settings) as (_, printed):
        assert shows(".../.venv/bin/streamfilter\nwrote demand.csv, ... co2.csv", printed)
        assert printed.startswith(os.fspath(tmp_path))


@pytest.mark.parametrize("page", PAGES)
def test_no_block_escapes(page):
    for language, text in blocks(page):
        assert language in RUN | READ, f"mark this block as one of {sorted(RUN | READ)}:\n{text}"
        if text.startswith(tuple(NOT_RUN)):
            assert all(line.startswith(("docker ", "make ")) for line in text.splitlines())
        elif text.startswith(INSTALL):
            assert text == INSTALL
        elif language == "text":
            assert not re.search(
                r"^\W*(streamfilter|make|pip|python|docker|kubectl|import|from) ", text, re.M
            )


def test_every_exception_is_in_use():
    scripts = [text for page in PAGES for text in texts(page, "sh")]
    assert [start for start in (*NOT_RUN, INSTALL) if not any(s.startswith(start) for s in scripts)] == []


@pytest.mark.parametrize("text", everywhere("toml"))
def test_a_spec_is_a_model_document(text):
    assert Document.from_dict(tomllib.loads(text)).model.state_names


@pytest.mark.parametrize("text", everywhere("json"))
def test_each_line_of_json_is_a_message(text):
    assert {type(json.loads(line)) for line in text.splitlines()} == {dict}


@pytest.mark.parametrize("text", everywhere("promql"))
def test_prometheus_takes_a_query(text, tmp_path):
    rules = tmp_path / "rules.yml"
    rules.write_text(json.dumps({"groups": [{"name": "a", "rules": [{"record": "b", "expr": text}]}]}))
    checked = subprocess.run(
        [program("promtool", "prometheus"), "check", "rules", rules], capture_output=True
    )
    assert checked.returncode == 0, checked.stderr


@pytest.mark.parametrize(
    ("shown", "same"),
    [
        ("a 1.2 ...\n...\nc 8.7e-21", True),
        ("a 1.4 ...", False),
        ("a 1.2", False),
        ("c 8.7e-20", False),
        ("b\na ...", False),
    ],
)
def test_shown_output_may_be_shortened_and_rounded_but_not_wrong(shown, same):
    assert shows(shown, "a   1.234 x\nb\nc 8.739e-21\n") == same


def test_a_failing_command_fails_its_page(tmp_path):
    with pytest.raises(AssertionError, match="absent"), shell(["cat absent | cat\ntrue\n"], tmp_path):
        pass
