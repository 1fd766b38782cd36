import zipfile
from pathlib import Path

import pytest
import torch

from lightning_admm.errors import PackedFileError, SetupError
from lightning_admm.storage import atomic_write, check_writable, inspect_packed, load_packed, save_packed
from tests.stores import Flaky


@pytest.mark.parametrize(
    ("url", "key"),
    [
        ("memory://b/deep/net", "/b/deep/net"),
        (Path("memory://b/net"), "/b/net"),
        ("memory://b/lr[0-9]*/net[1]?", "/b/lr[0-9]*/net[1]?"),
        ("simplecache::memory://b/net", "/b/net"),
        (Path("filecache::memory://b/net"), "/b/net"),
        ("dir://in[1]/net::memory://b", "/b/in[1]/net"),
    ],
    ids=str,
)
def test_a_store_gets_the_bytes_that_a_disk_gets(store, url, key):
    store.mkdir("b")
    check_writable(url)
    assert store.ls("b") == []
    for state in ({"old": torch.randn(3)}, {"new": torch.randn(50)}):
        report = save_packed(state, url)
        save_packed(state, "local")
        assert {name: file.getvalue() for name, file in store.store.items()} == {
            key: Path("local").read_bytes()
        }
        torch.testing.assert_close(dict(load_packed(url)), state, rtol=0, atol=0)
        assert inspect_packed(url) == report


@pytest.mark.parametrize("kind", [str, Path])
@pytest.mark.parametrize("start", ["file://{}", "local://{}", "simplecache::file://{}", "~", "file://~"])
def test_spellings_of_a_local_file(store, tmp_path, monkeypatch, start, kind):
    monkeypatch.setenv("HOME", str(tmp_path))
    path = kind(start.format(tmp_path) + "/a::b[1]")
    save_packed({"w": torch.ones(1)}, path)
    assert [file.name for file in tmp_path.iterdir()] == ["a::b[1]"]
    assert list(load_packed(path)) == list(load_packed("a::b[1]")) == ["w"]


def test_a_file_is_read_from_an_archive_in_a_store(store):
    save_packed({"w": torch.ones(1)}, "net")
    with store.open("all.zip", "wb") as file, zipfile.ZipFile(file, "w") as archive:
        archive.write("net")
    assert list(load_packed("zip://net::memory://all.zip")) == ["w"]
    with pytest.raises(SetupError, match="Cannot write"):
        check_writable("zip://other::memory://all.zip")


@pytest.mark.parametrize("error", [ConnectionError("reset"), RuntimeError("reset"), KeyboardInterrupt()])
def test_an_upload_that_stops_halfway_leaves_the_old_file_alone(store, monkeypatch, error):
    store.pipe_file("b/net", b"old")
    monkeypatch.setattr(Flaky, "error", error)
    for name in ("net", "new"):
        with pytest.raises(KeyboardInterrupt if isinstance(error, KeyboardInterrupt) else PackedFileError):
            save_packed({"w": torch.randn(99)}, f"flaky://b/{name}")
    assert store.cat("b", recursive=True, on_error="omit") == {"/b/net": b"old"}


def test_half_a_block_leaves_nothing(store):
    with pytest.raises(ZeroDivisionError), atomic_write("memory://b/net") as file:
        file.writelines(bytes(1 // size) for size in (1, 0))
    assert not store.store


def test_a_mistyped_bucket_is_refused_and_not_created(store):
    with pytest.raises(SetupError, match=r"buckets://typo/runs/net.*bucket does not exist"):
        check_writable("buckets://typo/runs/net")
    with pytest.raises(PackedFileError, match="bucket does not exist"):
        save_packed({}, "buckets://typo/net")
    assert not store.exists("typo")


def test_without_the_right_to_delete_a_save_leaves_no_hidden_copy(store):
    store.mkdir("b")
    for name in ("old", "new"):
        save_packed({name: torch.randn(99)}, "buckets://b/net")
    assert (list(store.store), list(load_packed("buckets://b/net"))) == (["/b/net"], ["new"])
    check_writable("buckets://b/net")
    assert store.du("b") == store.size("b/net")


@pytest.mark.parametrize(
    ("url", "unwritable", "unreadable"),
    [
        ("nowhere://b/net", "not known: nowhere", "not known: nowhere"),
        (Path("nowhere://b/net"), "not known: nowhere", "not known: nowhere"),
        ("simplecache::absent://b/net", "Install absentfs", "Install absentfs"),
        ("memory://b", "is a folder", "is a folder"),
        ("memory://new/", "is a folder", "is missing"),
        ("memory://b/file/net", "Cannot write.*b/file", "is missing|Cannot read"),
    ],
    ids=str,
)
def test_a_url_that_cannot_work_is_refused_with_its_cause(store, url, unwritable, unreadable):
    store.pipe_file("b/file", b"other")
    with pytest.raises(SetupError, match=unwritable):
        check_writable(url)
    with pytest.raises(PackedFileError, match=unwritable):
        save_packed({}, url)
    with pytest.raises(PackedFileError, match=unreadable):
        load_packed(url)
