"""Stores for the tests: fsspec's in memory, one that fails on request, and one whose package is missing."""

import sys
from pathlib import Path

import fsspec
import pytest
from fsspec.implementations.memory import MemoryFile, MemoryFileSystem


class Flaky(MemoryFileSystem):
    """Shows a file from its first byte on, and stops halfway through the step that `failing` names."""

    protocol, failing, error = "flaky", None, None

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("flaky://"))

    def _open(self, path, mode="rb", **options):
        file = super()._open(path, mode, **options)
        if "w" in mode and self.failing == "write":

            def write(data):
                MemoryFile.write(file, data[: len(data) // 2])
                if self.error:
                    raise self.error

            file.write = write
        return file

    def cp_file(self, source, target, **options):
        if self.failing == "copy":
            self.pipe_file(target, self.cat_file(source)[:10])
            raise self.error
        if self.failing == "no copies":
            raise NotImplementedError
        super().cp_file(source, target, **options)


@pytest.fixture
def store(monkeypatch):
    """An empty `memory://`. The test fails if a URL has become a local folder."""
    monkeypatch.setattr(MemoryFileSystem, "store", {})
    monkeypatch.setattr(MemoryFileSystem, "pseudo_dirs", [""])
    fsspec.register_implementation("flaky", Flaky, clobber=True)
    known = sys.modules["fsspec.registry"].known_implementations
    monkeypatch.setitem(known, "absent", {"class": "absentfs.FileSystem", "err": "Install absentfs."})
    yield fsspec.filesystem("memory")
    assert not list(Path().rglob("*:"))
