"""The examples of the manual really run."""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

from streamfilter.model.document import read_documents
from tests.local.support import parsed

DOCS = Path(__file__).parents[2] / "docs"


def first_block(page, language):
    return re.search(f"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)[1]


def test_the_examples_of_documents(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("spec.toml").write_text(first_block("documents.md", "toml"))
    assert read_documents("spec.toml")[0].model.param_names == ["level_var", "slope_var", "season_var"]
    outcome = doctest.testfile(str(DOCS / "documents.md"), module_relative=False)
    assert outcome.attempted > 0 == outcome.failed


def test_the_example_of_run(tmp_path):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    command = ["sh", "-ec", first_block("run.md", "sh")]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.stderr == "2 new results in results.csv\n1 new result in results.csv\n"
    assert [(result["t"], result["status"]) for result in parsed(done.stdout)] == [(4, "ok")]
