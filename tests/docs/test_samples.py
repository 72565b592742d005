"""`streamfilter samples` writes the same files each time, and spoils nobody's own."""

import pytest

from offline.demo.samples import write_samples
from streamfilter.errors import InputError
from tests.docs.pages import ROOT


def test_the_samples_repeat_and_the_manual_describes_each(tmp_path):
    first = {path.name: path.read_bytes() for path in write_samples(tmp_path / "new" / "folder")}
    assert {path.name: path.read_bytes() for path in write_samples(tmp_path / "new" / "folder")} == first
    index = (ROOT / "docs/index.md").read_text(encoding="utf-8")
    assert [name for name in first if f"`{name}`" not in index] == []


def test_a_file_of_the_same_name_is_left_alone(tmp_path):
    (tmp_path / "shops.csv").write_text("mine")
    with pytest.raises(InputError, match=r"shops\.csv exists"):
        write_samples(tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"shops.csv": "mine"}
