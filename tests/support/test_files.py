"""Files are written whole or not at all."""

import errno
import os

import pytest

import jdcev_fem as jd
from jdcev_fem._support.files import atomic, check_output


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(jd.ComputationError, match="no space left"), atomic(path) as scratch:
        scratch.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_replaced_file_keeps_its_permissions_and_its_links(tmp_path):
    path, link = tmp_path / "private.txt", tmp_path / "link.csv"
    path.touch(mode=0o600)
    link.symlink_to(path)
    with atomic(link) as scratch:
        assert scratch.suffix == ".csv"
        scratch.write_text("new")
    assert link.is_symlink()
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o600)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("out.txt", "must end in one of .csv"),
        ("nowhere/out.csv", "there is no folder"),
        ("folder.csv", "it is a folder"),
        ("pipe.csv", "not an ordinary file"),
        ("x" * 300 + ".csv", "too long"),
    ],
    ids=lambda value: value[:20],
)
def test_a_path_that_cannot_be_written_is_refused(name, words, tmp_path):
    (tmp_path / "folder.csv").mkdir()
    os.mkfifo(tmp_path / "pipe.csv")
    with pytest.raises(jd.InputError, match=words):
        check_output(tmp_path / name, [".csv"])


def test_checking_a_path_leaves_nothing_behind(tmp_path):
    check_output(tmp_path / "OUT.CSV", [".csv"])
    assert not list(tmp_path.iterdir())


def test_sigterm_during_a_write_ends_the_process_and_leaves_nothing(python, tmp_path):
    code = """
import signal
from jdcev_fem._support.files import atomic
with atomic("out.csv") as scratch:
    scratch.write_text("half")
    signal.raise_signal(signal.SIGTERM)
"""
    outcome = python("-c", code, cwd=tmp_path)
    assert (outcome.status, outcome.err, list(tmp_path.iterdir())) == (-15, "", [])
