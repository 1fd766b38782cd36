import errno
import os
import signal
import sys
from pathlib import Path

import pytest
import torch

from lightning_admm.errors import PackedFileError, SetupError
from lightning_admm.storage import atomic_write, check_writable, load_packed, save_packed

resource = pytest.importorskip("resource")


def has_nameless_files(folder):
    try:
        os.close(os.open(folder, os.O_TMPFILE | os.O_RDWR))
    except (AttributeError, OSError):
        return False
    return True


def export_and_die(state, path, moment):
    """In a child process, be killed just before the export's nth call into the system's file functions."""
    calls = 0

    def count(frame, event, function):
        nonlocal calls
        if event == "c_call" and (
            function.__module__ in ("posix", "io", "_io") or function.__name__ == "write"
        ):
            calls += function.__name__ not in ("fspath", "stat", "lstat")
            if calls > moment:
                os.kill(os.getpid(), signal.SIGKILL)

    try:
        sys.setprofile(count)
        save_packed(state, path)
    finally:
        os._exit(0)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_killed_at_every_step_of_an_export_the_file_is_old_or_new(path):
    survivors, kills = set(), 0
    for moment in range(12):
        save_packed({"old": torch.randn(9)}, path)
        new = {"new": torch.randn(5000)}
        if not (child := os.fork()):
            export_and_die(new, path, moment)
        kills += os.WIFSIGNALED(os.waitpid(child, 0)[1])
        survivors.update(load_packed(path))
    for left in path.parent.iterdir() if has_nameless_files(path.parent) else ():
        load_packed(left)  # where the system has nameless files, even a hidden draft is whole
    assert kills >= 10
    assert survivors == {"old", "new"}


def test_out_of_space_leaves_the_old_file_and_nothing_else(path):
    path.write_bytes(b"old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(PackedFileError, match=r"model\.safetensors.*Free some space"):
            save_packed({"w": torch.randn(5000)}, path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [b"old"]


@pytest.mark.parametrize("failing", ["open", "link"])
def test_a_system_without_nameless_files_writes_the_same(path, monkeypatch, failing):
    def refuse(*_, **__):
        raise OSError(errno.EOPNOTSUPP, "Operation not supported")

    monkeypatch.setattr(os, failing, refuse)
    save_packed({"w": torch.ones(2)}, path)
    assert [list(load_packed(file)) for file in path.parent.iterdir()] == [["w"]]


def test_an_interrupt_leaves_nothing(path):
    with pytest.raises(KeyboardInterrupt), atomic_write(path):
        raise KeyboardInterrupt
    assert not list(path.parent.iterdir())


def test_folders_permissions_and_links_are_those_of_an_ordinary_write(tmp_path):
    path, link, ordinary = tmp_path / "a" / "b" / ("long" * 60), tmp_path / "link", tmp_path / "ordinary"
    ordinary.touch()
    save_packed({}, path)
    assert path.stat().st_mode == ordinary.stat().st_mode
    path.chmod(0o640)
    link.symlink_to(path)
    save_packed({"w": torch.ones(1)}, link)
    assert (link.is_symlink(), list(load_packed(path)), path.stat().st_mode & 0o777) == (True, ["w"], 0o640)


def test_checking_a_path_leaves_no_trace(path):
    path.write_bytes(b"old")
    check_writable(path)
    check_writable(path.parent / "new" / "folder" / "file")
    assert [file.read_bytes() for file in path.parent.iterdir()] == [b"old"]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("file/deeper/model", "is a file, not a folder"),
        (".", "it is a folder"),
        ("new/", "it is a folder"),
        ("pipe", "not a regular file"),
        ("x" * 300, "too long"),
        ("nul\0", "null"),
        pytest.param(
            "/proc/new/model",
            "takes no new files|denied",
            marks=pytest.mark.skipif(not Path("/proc/self").exists(), reason="needs /proc"),
        ),
    ],
    ids=lambda text: repr(text[:20]),
)
def test_an_unwritable_path_is_refused_with_cause_and_remedy(tmp_path, monkeypatch, name, cause):
    monkeypatch.chdir(tmp_path)
    Path("file").touch()
    os.mkfifo("pipe")
    with pytest.raises(SetupError, match=f"({cause}).*Give the path"):
        check_writable(name)
    with pytest.raises(PackedFileError, match=cause):
        save_packed({}, name)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["file", "pipe"]
