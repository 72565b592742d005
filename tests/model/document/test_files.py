"""Several models in one TOML file."""

import pytest

from streamfilter.errors import InputError
from streamfilter.model.document import read_documents

TOP = 'kind = "local_level"\nperiod = "10s"\nsilent_after = "1min"\n'


def test_an_override_is_a_document_for_each_of_its_series(tmp_path):
    (path := tmp_path / "model.toml").write_text(
        TOP + '[[override]]\nseries = ["a*", "b"]\ncounter = true\n[[override]]\nseries = "c"\nperiod = "5s"'
        '\n[[override]]\nseries = "d"\nsilent_after = false'
    )
    found = [(each.series, each.counter, each.silent_after) for each in read_documents(path)]
    assert found == [("*", False, 6), ("a*", True, 6), ("b", True, 6), ("c", False, 12), ("d", False, None)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[override]\nseries = "a"', "begin each with the line"),
        ("[[override]]\ncounter = true", "override 1: it has no series"),
        (
            '[[override]]\nseries = "a"\n[[override]]\nseries = ["a"]',
            "override 2: series 'a' has a model already",
        ),
        ('[[override]]\nseries = "a"\ncountr = true', "override 1: unknown key 'countr'"),
        ('[[override]]\nseries = [["a"]]', "override 1: series"),
    ],
)
def test_a_wrong_override_is_named(tmp_path, text, cause):
    (path := tmp_path / "model.toml").write_text(TOP + text)
    with pytest.raises(InputError, match=cause):
        read_documents(path)
