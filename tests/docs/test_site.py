"""The manual is current, builds strictly, needs no network, and is linked to rightly."""

import re
import subprocess
import sys

import pytest

from docs import generate
from tests.docs.pages import PAGES, ROOT


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", folder]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    return folder


def test_the_generated_reference_is_current():
    stale = [path.name for path, text in generate.pages().items() if path.read_text(encoding="utf-8") != text]
    assert stale == [], "run `make docs`, and commit the pages"


def test_the_site_loads_nothing_from_the_network(site):
    loads = r"""<(?:script|link|img)[^>]* (?:src|href)=["'](?:https?:)?//[^>]*>"""
    found = {page.name: re.findall(loads, page.read_text(encoding="utf-8")) for page in site.rglob("*.html")}
    assert "index.html" in found
    assert {name: tags for name, tags in found.items() if tags} == {}


def test_the_readme_and_the_code_name_pages_that_exist(site):
    files = [
        ROOT / "README.md",
        *(path for name in ("streamfilter", "offline") for path in (ROOT / name).rglob("*.py")),
    ]
    text = "".join(file.read_text(encoding="utf-8") for file in files)
    links = re.findall(r"\bdocs/([\w/-]+\.(?:md|png))(?:#([\w-]+))?", text)
    assert links
    for path, anchor in links:
        built = site / path.replace(".md", ".html")
        assert built.exists(), path
        assert not anchor or f'id="{anchor}"' in built.read_text(encoding="utf-8"), anchor


def test_the_index_leads_to_every_page():
    contents = "".join(
        (ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("index.md", "development.md")
    )
    pages = {page.removeprefix("docs/") for page in PAGES} - {"README.md", "index.md"}
    assert {page for page in pages if f"]({page}" not in contents} == set()


def test_the_tests_and_scripts_that_the_manual_names_exist():
    text = "".join((ROOT / page).read_text(encoding="utf-8") for page in PAGES)
    paths = set(re.findall(r"[` ]((?:tests|benchmarks|deploy|examples)/[\w/.]*\w)", text))
    assert paths
    assert {path for path in paths if not (ROOT / path).exists()} == set()
