"""Write several files into a folder, so that a reader finds all of them or none."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from fnmatch import fnmatchcase
from pathlib import Path

from lightning_admm.storage.atomic import sync
from lightning_admm.storage.paths import AnyPath, Location, Url, locate
from lightning_admm.storage.upload import staged_upload


@contextmanager
def atomic_folder(path: AnyPath, *, index: str, replaces: str) -> Iterator[Path]:
    """A local draft, whose files move to the folder `path` once the block has ended without an error.

    A new local folder appears in one step. Anywhere else the old index goes when all files have
    arrived, and the new one comes last. Other files in the folder stay.

    Args:
        path: The folder, or its URL.
        index: The file without which no reader opens the folder.
        replaces: A pattern for the old files that must not stay beside the new ones.

    Raises:
        OSError: The files cannot be written.
    """
    target = locate(path)
    if isinstance(target, Url):
        with tempfile.TemporaryDirectory() as scratch:
            yield Path(scratch)
            _upload(Path(scratch), target, index, replaces)
        return
    target = Path(os.path.realpath(target))
    is_new = not target.exists()
    draft = (target.parent if is_new else target) / f".{target.name[:32]}.{secrets.token_hex(6)}.tmp"
    draft.mkdir(parents=True)
    try:
        yield draft
        for written in (*draft.iterdir(), draft):
            sync(written)
        if is_new:
            draft.rename(target)
        else:
            _clear(target, index, replaces)
            for file in sorted(draft.iterdir(), key=lambda file: file.name == index):
                file.replace(target / file.name)
        sync(draft.parent)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _clear(folder: Location, index: str, replaces: str) -> None:
    (folder / index).unlink(missing_ok=True)
    for name in [file.name for file in folder.iterdir()]:
        if fnmatchcase(name, replaces):
            (folder / name).unlink()


def _upload(draft: Path, target: Url, index: str, replaces: str) -> None:
    files, is_cleared = sorted(draft.iterdir(), key=lambda file: file.name != index), False
    try:
        with ExitStack() as stack:  # the first to be sent is the last to get its name
            for file in files:
                stack.enter_context(staged_upload(stack.enter_context(file.open("rb")), target / file.name))
            _clear(target, index, replaces)
            is_cleared = True
    except BaseException:
        for file in files if is_cleared else ():
            with suppress(OSError):
                (target / file.name).unlink(missing_ok=True)
        raise
