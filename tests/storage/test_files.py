"""The files under saved operators and runs, on one rank."""

import errno
import os
import threading
import types
import zipfile
from unittest import mock

import numpy as np
import pytest

import trsub
from trsub.space import Ranks
from trsub.storage import files, npz

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "B"


def operator(gamma, n=3):
    return trsub.CompactMatrix(gamma, np.ones(n), 1.0)


def test_a_second_writer_keeps_the_first_ones_partial_file(path, monkeypatch):
    fsync, writes = os.fsync, []

    def save_in_between(descriptor):
        monkeypatch.setattr(os, "fsync", fsync)
        writes.extend(path.parent.iterdir())
        operator(2).save(path)
        assert writes[0].exists()

    monkeypatch.setattr(os, "fsync", save_in_between)
    operator(1).save(path)
    assert (len(writes), trsub.load(path).gamma) == (1, 1)
    assert os.listdir(path.parent) == ["B"]


def test_a_partial_file_that_vanishes_is_written_again(path, monkeypatch):
    replace = os.replace

    def lose(source, target):
        monkeypatch.setattr(os, "replace", replace)
        os.unlink(source)
        replace(source, target)

    monkeypatch.setattr(os, "replace", lose)
    operator(1).save(path)
    assert trsub.load(path).gamma == 1


def test_many_writers_and_readers_always_see_a_whole_file(path):
    seen = []

    def work(gamma):
        for _ in range(15):
            operator(gamma, 1000 * gamma).save(path)
            B = trsub.load(path)
            seen.append(B.shape[0] / B.gamma)

    threads = [threading.Thread(target=work, args=(gamma,)) for gamma in (1, 2, 3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert (seen, os.listdir(path.parent)) == ([1000] * 45, ["B"])


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_file_keeps_its_mode(path, mode):
    operator(1).save(path)
    path.with_name("plain").touch()
    assert path.stat().st_mode == path.with_name("plain").stat().st_mode
    path.chmod(mode)
    operator(2).save(path)
    assert (path.stat().st_mode & 0o777, trsub.load(path).gamma) == (mode, 2)


@posix
@pytest.mark.parametrize(
    "use", [operator(1).save, trsub.load, lambda path: files.exists(path, Ranks())]
)
def test_what_is_no_regular_file_is_refused(path, use):
    os.mkfifo(path)
    with pytest.raises(ValueError, match="not a regular file"):
        use(path)
    assert path.is_fifo()
    with pytest.raises(IsADirectoryError, match="is a folder"):
        use(path.parent)


def test_a_lack_of_memory_is_no_damage(path, monkeypatch):
    def fail(*args, **kwargs):
        raise MemoryError

    operator(1).save(path)
    monkeypatch.setattr(np.lib.format, "read_array", fail)
    with pytest.raises(MemoryError):
        trsub.load(path)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b"(1, 5000), }" + b" " * 10, b"(1, 50000000000000), }"),
        (b"(1, 5000)", b"(1, 4000)"),
        (b"(1, 5000)", b"(1, 5000("),
        (np.ones(9).tobytes(), np.zeros(9).tobytes()),
    ],
)
def test_damage_in_a_long_array(path, old, new):
    operator(1, 5000).save(path)
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new, 1))
    with pytest.raises(ValueError, match="damaged"):
        trsub.load(path)


def test_a_file_is_read_once(path, monkeypatch):
    read, counts = zipfile.ZipExtFile.read, []

    def counting(self, size=-1):
        data = read(self, size)
        counts.append(len(data))
        return data

    operator(1, 100_000).save(path)
    monkeypatch.setattr(zipfile.ZipExtFile, "read", counting)
    trsub.load(path)
    assert sum(counts) == pytest.approx(path.stat().st_size, rel=0.01)


def test_versions_and_float32_entries(path):
    short = np.float32([1.5, 2])
    files.write(path, Ranks(), "run", {}, {"short": short}, version=2)
    stored = files.read(path, Ranks(), "run")
    assert stored.version == 2
    assert stored.array("short", (2,), dtype=np.float32).tobytes() == short.tobytes()
    with pytest.raises(ValueError, match="damaged"), stored.reading():
        stored.array("short", (2,))
    files.write(path, Ranks(), "run", {}, {}, version=files.FORMAT_VERSION + 1)
    with pytest.raises(ValueError, match=r"format version .*upgrade trsub"):
        files.read(path, Ranks(), "run")
    operator(1).save(path)
    assert files.read(path, Ranks(), "operator").version == 1


def test_only_no_trace_at_all_counts_as_no_file(path):
    path.with_name("B.123.partial").touch()
    assert not files.exists(path, Ranks())
    path.with_name("B.rank1b").touch()
    with pytest.raises(ValueError, match="does not find the index"):
        files.exists(path, Ranks())
    operator(1).save(path)
    assert files.exists(path, Ranks())


@posix
def test_a_file_system_without_locks(path, monkeypatch):
    def refuse(*args):
        raise OSError(errno.ENOLCK, "No locks available")

    path.with_name("B.123.partial").touch()  # perhaps a live writer's
    monkeypatch.setattr("fcntl.flock", refuse)
    operator(1).save(path)
    assert sorted(os.listdir(path.parent)) == ["B", "B.123.partial"]


def pretend_platform(name, monkeypatch):
    monkeypatch.setattr(npz, "sys", types.SimpleNamespace(platform=name))


@pytest.mark.parametrize(("refusals", "saved_gamma"), [(3, 2), (99, 1)])
def test_windows_waits_for_a_file_that_is_open_elsewhere(
    refusals, saved_gamma, path, monkeypatch
):
    operator(1).save(path)
    errors = [PermissionError(errno.EACCES, "Access is denied")] * refusals
    replace = mock.Mock(wraps=os.replace, side_effect=[*errors, mock.DEFAULT])
    pretend_platform("win32", monkeypatch)
    monkeypatch.setattr(os, "replace", replace)
    monkeypatch.setattr(npz, "time", mock.Mock())
    if saved_gamma == 2:
        operator(2).save(path)
    else:
        with pytest.raises(PermissionError, match="earlier file is intact"):
            operator(2).save(path)
    assert 0 < sum(call.args[0] for call in npz.time.sleep.mock_calls) < 2
    assert (trsub.load(path).gamma, os.listdir(path.parent)) == (saved_gamma, ["B"])


@posix
@pytest.mark.parametrize("error", [None, OSError(errno.ENOTSUP, "Not supported")])
def test_macos_flushes_the_cache_of_the_drive(error, path, monkeypatch):
    pretend_platform("darwin", monkeypatch)
    monkeypatch.setattr(npz, "fcntl", mock.Mock(**{"fcntl.side_effect": error}))
    monkeypatch.setattr(os, "fsync", mock.Mock(wraps=os.fsync))
    operator(2).save(path)
    commands = [call.args[1] for call in npz.fcntl.fcntl.mock_calls]
    assert commands == [npz.fcntl.F_FULLFSYNC] * 2  # for the file, and for its folder
    assert os.fsync.call_count == (2 if error else 0)
    assert trsub.load(path).gamma == 2
