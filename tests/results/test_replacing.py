import errno
import os
import stat
import sys
import time

import pytest

from halfwidth._results import replacing

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX locks and folders")


@pytest.fixture
def path(tmp_path):
    (tmp_path / "a").write_bytes(b"old")
    return tmp_path / "a"


def write(path):
    with replacing.replacement(path) as file:
        file.write(b"new")


def files_beside(path):
    return {other.name: other.read_bytes() for other in path.parent.iterdir()}


def test_the_file_is_synced_before_the_rename_and_the_folder_after(path, monkeypatch):
    synced = []

    def fsync(descriptor):
        synced.append((stat.S_ISDIR(os.fstat(descriptor).st_mode), path.read_bytes()))
        if synced[-1][0]:
            raise OSError(errno.EINVAL, "as on file systems that cannot sync a folder")

    monkeypatch.setattr(os, "fsync", fsync)
    write(path)
    assert synced == [(False, b"old"), (True, b"new")]


@pytest.mark.parametrize("refusals", [3, 99])
def test_a_refused_rename_is_tried_again_for_a_while(path, monkeypatch, refusals):
    pauses, replace = [], os.replace

    def held_by_a_reader(*names):
        if len(pauses) < refusals:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(*names)

    monkeypatch.setattr(os, "replace", held_by_a_reader)
    monkeypatch.setattr(time, "sleep", pauses.append)
    if refusals == 3:
        write(path)
    else:
        with pytest.raises(PermissionError, match=str(path)):
            write(path)
    assert files_beside(path) == {"a": b"new" if refusals == 3 else b"old"}


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("has_locks", [True, False])
def test_a_live_writer_keeps_its_scratch_file(path, monkeypatch, step, has_locks):
    original = getattr(os, step)

    def after_another_run_tidies(*arguments):
        replacing.remove_unfinished(path)
        original(*arguments)

    if not has_locks:
        monkeypatch.setattr(replacing, "_lock", lambda file: False)
    monkeypatch.setattr(os, step, after_another_run_tidies)
    write(path)
    assert files_beside(path) == {"a": b"new"}


def test_a_writer_starts_again_if_its_file_goes_before_it_is_locked(path, monkeypatch):
    lock = replacing._lock

    def late(file):
        monkeypatch.setattr(replacing, "_lock", lock)
        replacing.remove_unfinished(path)
        return lock(file)

    monkeypatch.setattr(replacing, "_lock", late)
    write(path)
    assert files_beside(path) == {"a": b"new"}


def test_what_a_dead_writer_left_is_removed(path, monkeypatch):
    left, unrelated = path.with_name(".a.0123abcd.tmp"), path.with_name(".a.notes.tmp")
    left.touch()
    unrelated.touch()
    replacing.remove_unfinished(path)
    assert set(files_beside(path)) == {"a", unrelated.name}
    monkeypatch.setattr(replacing, "_lock", lambda file: False)
    left.touch()
    os.utime(left, (0, 0))
    replacing.remove_unfinished(path)
    assert not left.exists()


def test_a_private_file_stays_private(path):
    path.chmod(0o600)
    write(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        replacing.write_whole(str(pipe), b"new")
        assert reader.read() == b"new" and pipe.is_fifo()
