"""Models, messages and files give the results that they gave in the release."""

import pytest

from tests.release import files, library, streams
from tests.release.support import assert_holds, expected

# A search ends within 1e-8 of the maximum, which leaves the estimates open to about its square root.
MAXIMUM = {"relative": 0, "absolute": 1e-5}
ESTIMATES = {"relative": 2e-3, "absolute": 1e-7}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", library.CASES)
def test_a_model_is_filtered_forecast_and_smoothed_alike(name):
    assert_holds(library.outputs(name), expected("library")[name])


@pytest.mark.parametrize("name", library.FITS)
def test_a_fit_finds_the_same_maximum(name):
    found, released = library.estimates(name), expected("fits")[name]
    assert_holds(found["maximum"], released["maximum"], **MAXIMUM)
    assert_holds(found["estimates"], released["estimates"], **ESTIMATES)


@pytest.mark.parametrize("encoding", streams.CODECS)
@pytest.mark.parametrize("name", streams.STREAMS)
def test_messages_get_the_same_results_and_dead_letters(name, encoding):
    assert_holds(streams.outputs(name, encoding), expected("streams")[name])


@pytest.mark.parametrize("line", files.COMMANDS)
def test_a_command_writes_the_same_rows(line, folder):
    assert_holds(files.outputs(line), expected("commands")[line])


@pytest.mark.parametrize("line", files.FITS)
def test_the_fit_command_writes_the_same_documents(line, folder):
    found, released = files.fitted(line), expected("documents")[line]
    for now, then in zip(found["settings"], released["settings"], strict=True):
        assert {key: now[key] for key in then} == then
    assert_holds(found["maximum"], released["maximum"], **MAXIMUM)
    assert_holds(found["estimates"], released["estimates"], **ESTIMATES)
    assert_holds(found.get("forecast"), released.get("forecast"), **ESTIMATES)
