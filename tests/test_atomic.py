"""A file is replaced whole, or stays as it was."""

import errno

import pytest

from streamfilter.atomic import atomic_write


def test_the_old_content_stays_until_the_end_and_a_link_stays_a_link(tmp_path):
    file, link = tmp_path / "file", tmp_path / "link"
    file.write_bytes(b"old")
    link.symlink_to(file)
    with atomic_write(link) as draft:
        draft.write(b"new")
        draft.flush()
        assert file.read_bytes() == b"old"
    assert link.is_symlink()
    assert file.read_bytes() == b"new"


def test_a_failure_leaves_the_old_file_and_no_draft(tmp_path):
    file = tmp_path / "file"
    file.write_bytes(b"old")
    with pytest.raises(ZeroDivisionError), atomic_write(file) as draft:
        draft.write(b"%d" % (1 // 0))
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_an_error_names_the_file_and_not_its_draft(tmp_path):
    file = tmp_path / "missing" / "file"
    with pytest.raises(FileNotFoundError) as raised, atomic_write(file):
        pass
    assert raised.value.filename == str(file)


def test_a_full_disk_is_reported_with_the_name_of_the_file(tmp_path):
    with pytest.raises(OSError, match=r"No space left.*model\.json"), atomic_write(tmp_path / "model.json"):
        raise OSError(errno.ENOSPC, "No space left on device")


def test_a_private_file_stays_private(tmp_path):
    file = tmp_path / "file"
    file.touch(0o600)
    with atomic_write(file) as draft:
        assert {path.stat().st_mode & 0o777 for path in tmp_path.iterdir()} == {0o600}
        draft.write(b"new")
    assert file.stat().st_mode & 0o777 == 0o600
