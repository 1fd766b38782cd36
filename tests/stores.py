"""Stores for the tests: fsspec's in memory, one that fails, one like S3, and one that lacks its package."""

import sys
from pathlib import Path

import fsspec
import pytest
from fsspec import AbstractFileSystem
from fsspec.implementations.memory import MemoryFile, MemoryFileSystem


class Flaky(MemoryFileSystem):
    """Raises `error` halfway through each write."""

    protocol, error = "flaky", ConnectionError("reset")
    pipe_file = AbstractFileSystem.pipe_file

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("flaky://"))

    def _open(self, path, mode="rb", **options):
        file = super()._open(path, mode, **options)
        if "w" in mode:

            def write(data):
                MemoryFile.write(file, data[: len(data) // 2])
                raise self.error

            file.write = write
        return file


class Buckets(MemoryFileSystem):
    """Acts as s3fs does, with credentials that cannot delete.

    `makedirs` creates a missing bucket and no folder. An upload needs its bucket, and creates nothing else.
    """

    protocol = "buckets"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("buckets://"))

    def _bucket(self, path):
        return "/" + self._strip_protocol(path).split("/")[1]

    def makedirs(self, path, exist_ok=False):
        super().makedirs(self._bucket(path), exist_ok=True)

    def _open(self, path, mode="rb", **options):
        if not self.exists(self._bucket(path)):
            raise FileNotFoundError("The specified bucket does not exist")
        return super()._open(path, mode, **options)

    def rm_file(self, path):
        raise PermissionError("Access Denied")

    _rm = rmdir = rm_file


@pytest.fixture
def store(monkeypatch):
    """An empty `memory://`, which the others share. The test fails if a URL has become a local folder."""
    monkeypatch.setattr(MemoryFileSystem, "store", {})
    monkeypatch.setattr(MemoryFileSystem, "pseudo_dirs", [""])
    for kind in (Flaky, Buckets):
        fsspec.register_implementation(kind.protocol, kind, clobber=True)
    known = sys.modules["fsspec.registry"].known_implementations
    monkeypatch.setitem(known, "absent", {"class": "absentfs.FileSystem", "err": "Install absentfs."})
    yield fsspec.filesystem("memory")
    assert not list(Path().rglob("*:"))
