import pytest

from tests.local.support import Folder


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path)
