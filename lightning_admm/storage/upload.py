"""Put a file into a store so that it is whole or absent."""

import errno
import glob
import posixpath
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import SEEK_END, BytesIO
from typing import Any, BinaryIO

from fsspec import AbstractFileSystem

from lightning_admm.storage.paths import Url


def upload(content: BinaryIO, target: Url) -> None:
    """Send the content under a hidden name, and give it the target's once all of it has arrived.

    fsspec's transactions would not do: many file systems ignore them, and keep what a failed write sent.
    """
    with staged_upload(content, target):
        pass


@contextmanager
def staged_upload(content: BinaryIO, target: Url) -> Iterator[None]:
    """`upload`, with the block between the sending and the naming. After an error the target is as it was."""
    with target.store() as (fs, key):
        draft = _draft_beside(key)
        with suppress(Exception):  # Object stores have no folders, and the write reports any real fault.
            fs.makedirs(posixpath.dirname(key), exist_ok=True)
        try:
            _send(fs, content, draft)
            yield
            _publish(fs, content, draft, key)
        finally:
            with suppress(Exception):
                fs.rm_file(draft)


def try_upload(target: Url) -> None:
    """Upload a byte beside the target, and remove it with the folders that it took."""
    missing = missing_folders(target)
    trial = target.parent / _draft_beside("")
    try:
        upload(BytesIO(b"\0"), trial)
    finally:
        for remove in (trial.unlink, *(folder.rmdir for folder in missing)):
            with suppress(OSError):
                remove()


def missing_folders(target: Url) -> list[Url]:
    """The folders above the target that are not there, nearest first.

    Raises:
        OSError: A file stands in the place of one.
    """
    missing, folder = [], target.parent
    with target.store() as (fs, _):
        while folder.name and not fs.exists(key := _key_of(folder)):
            missing.append(folder)
            folder = folder.parent
        is_blocked = bool(folder.name) and fs.isfile(key)
    if is_blocked:
        raise OSError(errno.ENOTDIR, f"{folder} is a file, not a folder")
    return missing


def _key_of(url: Url) -> str:
    with url.store() as (_, key):
        return key


def _draft_beside(key: str) -> str:
    return posixpath.join(posixpath.dirname(key), f".{secrets.token_hex(6)}.tmp")


def _send(fs: Any, content: BinaryIO, key: str) -> None:
    size = content.seek(0, SEEK_END)
    content.seek(0)
    with fs.open(key, "wb") as file:
        shutil.copyfileobj(content, file)
    if (arrived := _size(fs, key)) not in (size, None):
        raise OSError(errno.EIO, f"{arrived:,} of {size:,} bytes arrived")


def _publish(fs: Any, content: BinaryIO, draft: str, key: str) -> None:
    """Rename the draft, or else copy it. What a failed copy leaves is removed."""
    whole_sizes = (_size(fs, key), content.seek(0, SEEK_END))
    # The inherited `mv` is a copy that takes names for patterns, and a wrapper's may lead to it.
    renames = type(fs).mv is not AbstractFileSystem.mv
    try:
        try:
            (fs.mv if renames and not glob.has_magic(draft) else fs.cp_file)(draft, key)
        except NotImplementedError:
            if renames:
                fs.mv(draft, key)
            else:
                _send(fs, content, key)
    except BaseException:
        with suppress(Exception):
            if _size(fs, key) not in whole_sizes:
                fs.rm_file(key)
        raise


def _size(fs: Any, key: str) -> int | None:
    fs.invalidate_cache(posixpath.dirname(key))
    try:
        return fs.info(key).get("size")
    except FileNotFoundError:
        return None
