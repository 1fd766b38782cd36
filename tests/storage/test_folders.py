"""A folder holds the old files or the new ones, on a disk and in a store."""

import pytest
from fsspec.implementations.memory import MemoryFileSystem

from lightning_admm.storage.atomic import atomic_write
from lightning_admm.storage.folders import atomic_folder
from lightning_admm.storage.paths import local_copy, locate


def write(folder, files, error=None):
    with atomic_folder(folder, index="index", replaces="part*") as draft:
        for name, text in files.items():
            (draft / name).write_text(text)
        if error:
            raise error


def read(folder):
    with local_copy(folder) as local:
        return {file.name: file.read_text() for file in local.iterdir()}


@pytest.mark.parametrize("store", ["", "memory:/"])
def test_whole_or_as_it_was(store, tmp_path):
    folder, old = f"{store}{tmp_path}/deep/model", {"index": "1", "part1": "1", "part2": "1"}
    with pytest.raises(KeyboardInterrupt):
        write(folder, old, KeyboardInterrupt)
    assert not locate(folder).exists()
    write(folder, old)
    with atomic_write(f"{folder}/notes") as file:
        file.write(b"mine")
    with pytest.raises(KeyboardInterrupt):
        write(folder, {"index": "2", "part": "2"}, KeyboardInterrupt)
    assert read(folder) == old | {"notes": "mine"}
    write(folder, {"index": "2", "part": "2"})
    assert read(folder) == {"index": "2", "part": "2", "notes": "mine"}
    assert [place.name for place in locate(folder).parent.iterdir()] == ["model"]


def test_a_store_that_fails_at_the_second_file_holds_no_mix(store, monkeypatch):
    write("memory://b/model", {"index": "1", "part": "1", "notes": "mine"})
    works = MemoryFileSystem.pipe_file

    def fails_at_the_index(self, path, value):
        if path.endswith("index"):
            raise ConnectionError
        works(self, path, value)

    monkeypatch.setattr(MemoryFileSystem, "pipe_file", fails_at_the_index)
    with pytest.raises(OSError, match="ConnectionError"):
        write("memory://b/model", {"index": "2", "part": "2"})
    assert read("memory://b/model") == {"notes": "mine"}
