"""Write several files into a folder, so that a reader finds all of them or none."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fnmatch import fnmatchcase
from pathlib import Path

from lightning_admm.storage.atomic import nearest_existing, sync
from lightning_admm.storage.paths import AnyPath, Location, locate


@contextmanager
def atomic_folder(path: AnyPath, *, index: str, replaces: str) -> Iterator[Path]:
    """A local draft, whose files move to the folder `path` once the block has ended without an error.

    The old index goes first and the new one comes last. Other files in the folder stay.

    Args:
        path: The folder, or its URL.
        index: The file without which no reader opens the folder.
        replaces: A pattern for the old files that must not stay beside the new ones.

    Raises:
        OSError: The files cannot be written.
    """
    target = locate(path)
    same_disk = nearest_existing(target.resolve() / index) if isinstance(target, Path) else None
    with tempfile.TemporaryDirectory(prefix=".", suffix=".tmp", dir=same_disk) as draft:
        yield Path(draft)
        _clear(target, index, replaces)
        try:
            for file in sorted(Path(draft).iterdir(), key=lambda file: file.name == index):
                _move(file, target / file.name)
        except BaseException:
            with suppress(OSError):
                _clear(target, index, replaces)
            raise


def _clear(folder: Location, index: str, replaces: str) -> None:
    (folder / index).unlink(missing_ok=True)
    for name in [file.name for file in folder.iterdir()] if folder.is_dir() else []:
        if fnmatchcase(name, replaces):
            (folder / name).unlink()


def _move(file: Path, target: Location) -> None:
    if isinstance(target, Path):
        sync(file)
        target.parent.resolve().mkdir(parents=True, exist_ok=True)
        file.replace(target)
        sync(target.parent)
    else:
        target.write_bytes(file.read_bytes())
