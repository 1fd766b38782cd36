"""Tell a local path from a URL, and give a URL the few methods of `Path` that we use, each by fsspec."""

import os
import posixpath
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

import fsspec

from lightning_admm.errors import SetupError

AnyPath = str | os.PathLike[str]

# `pathlib` leaves one slash of a URL's two. A protocol of one letter would be a drive.
_ONE_SLASH = re.compile(r"(?:^|(?<=::))([a-zA-Z][\w+.-]+):/(?!/)")
_URL = re.compile(r"([a-zA-Z][\w+.-]+)://(.*?)((?:::.*)?)", re.DOTALL)
# Each file is read once and whole, so a cache could only serve one that has since been replaced.
_CACHES = re.compile(r"(?:^|(?<=::))(?:(?:simple|file|block)cache|cached)(?::/{0,2})?::")
_LOCAL = re.compile(r"(?:file|local):(?://|/(?=~)|(?=/))")


class StoreError(OSError, SetupError):
    """A store that cannot be reached, or that refuses a request."""


@dataclass(frozen=True)
class Url:
    """A place in a store. In `zip://a/b::s3://c/d.zip`, `path` is `a/b` and `outer` is `::s3://c/d.zip`."""

    protocol: str
    path: str
    outer: str = ""

    def __str__(self) -> str:
        return f"{self.protocol}://{self.path}{self.outer}"

    __fspath__ = __str__

    def __truediv__(self, name: AnyPath) -> "Url":
        return replace(self, path=posixpath.normpath(posixpath.join(self.path, Path(name).as_posix())))

    @property
    def name(self) -> str:
        return posixpath.basename(self.path.partition("?")[0] if "http" in self.protocol else self.path)

    @property
    def stem(self) -> str:
        return PurePosixPath(self.name).stem

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    @property
    def parent(self) -> "Url":
        return replace(self, path=posixpath.dirname(self.path))

    def with_suffix(self, suffix: str) -> "Url":
        return self.parent / (self.stem + suffix)

    def resolve(self) -> "Url":
        return self

    absolute = resolve

    def samefile(self, other: AnyPath) -> bool:
        with self._store() as own:
            return own == fsspec.url_to_fs(str(other))

    def is_file(self) -> bool:
        return self._kind() not in (None, "directory")

    def is_dir(self) -> bool:
        return self._kind() == "directory"

    def exists(self) -> bool:
        return self._kind() is not None

    def _kind(self) -> str | None:
        try:
            with self._store() as (fs, key):
                return fs.info(key)["type"]  # `isfile` would take a refusal for a missing file
        except FileNotFoundError:
            return None

    def iterdir(self) -> list["Url"]:
        with self._store() as (fs, key):
            names = [name.rstrip("/") for name in fs.ls(key, detail=False)]
        return [self / posixpath.basename(name) for name in names if name != key.rstrip("/")]

    def unlink(self, missing_ok: bool = False) -> None:
        if not missing_ok or self.exists():
            with self._store() as (fs, key):
                fs.rm_file(key)  # `rm` would take the name for a pattern

    def rmdir(self) -> None:
        if self.parent.name:  # never a bucket
            with self._store() as (fs, key):
                fs.rmdir(key)

    def read_bytes(self) -> bytes:
        with self._store() as (fs, key):
            return fs.cat_file(key)

    def write_bytes(self, data: bytes, **options: Any) -> None:
        """Upload the file in one transaction. Missing folders are created, except the first: the bucket."""
        with self._store() as (fs, key), fs.transaction:
            if fs.exists(re.split(r"(?<=[^/])/", folder := posixpath.dirname(key))[0]):
                fs.makedirs(folder, exist_ok=True)
            fs.pipe_file(key, data, **options)

    def download(self, to: Path) -> None:
        """Copy this file, or this folder with all that it holds. `get` would take names for patterns."""
        if self.is_dir():
            to.mkdir(exist_ok=True)
            for child in self.iterdir():
                child.download(to / child.name)
        else:
            with self._store() as (fs, key):
                fs.get_file(key, str(to))

    @contextmanager
    def _store(self) -> Iterator[tuple[Any, str]]:
        """The file system and this place's key in it. Whatever it raises in the block is an `OSError`."""
        try:
            yield fsspec.url_to_fs(str(self))
        except (FileNotFoundError, FileExistsError):
            raise
        except Exception as error:  # the stores' errors share no other base
            raise StoreError(
                f"The store of {self} failed with {error!r}. Check the URL, the connection, and that "
                "your credentials allow this."
            ) from error


Location = Path | Url


def locate(path: AnyPath) -> Location:
    """The URL that `path` spells, or else the local path, with `~` expanded. No store is asked."""
    # Path classes for stores know their URL, but refuse `os.fspath` or download in it.
    text = _CACHES.sub("", str(path) if "://" in str(path) else os.fspath(path))
    if local := _LOCAL.match(text):
        return Path(text[local.end() :]).expanduser().absolute()
    url = _URL.fullmatch(_ONE_SLASH.sub(r"\1://", text))
    if url and ("://" in text or url[1] in fsspec.available_protocols() or not Path(f"{url[1]}:").is_dir()):
        return Url(url[1], url[2].rstrip("/"), url[3])
    return Path(os.path.expanduser(text))  # noqa: PTH111, as Path's refuses a name such as ~draft


def within(folder: AnyPath, path: AnyPath) -> Location:
    """Where `path` leads if a relative one starts at `folder`."""
    place = locate(path)
    return place if isinstance(place, Url) or place.is_absolute() else locate(folder) / place


@contextmanager
def local_copy(path: AnyPath) -> Iterator[Path]:
    """A local file or folder itself, or a copy of a store's that lasts as long as the block."""
    source = locate(path)
    if isinstance(source, Path):
        yield source
        return
    with tempfile.TemporaryDirectory() as folder:
        source.download(copy := Path(folder, source.name or "copy"))
        yield copy
