"""Tell a local path from a URL, and give both the same few methods."""

import errno
import os
import posixpath
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

import fsspec

from lightning_admm.errors import SetupError

AnyPath = str | os.PathLike[str]

# One letter would be a drive. One slash is what `pathlib` leaves of two.
_URL = re.compile(r"(?:\w+::)*([a-zA-Z][\w+.-]+):(//?)")
# Each file is read once and whole, so a cache could only serve one that has since been replaced.
_CACHES = re.compile(r"(?:^|(?<=::))(?:(?:simple|file|block)cache|cached)(?::/{0,2})?::")
_LOCAL = ("file", "local")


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

    def __fspath__(self) -> str:
        return str(self)

    def __truediv__(self, name: AnyPath) -> "Url":
        return replace(self, path=posixpath.normpath(posixpath.join(self.path, Path(name).as_posix())))

    @property
    def _file(self) -> PurePosixPath:
        return PurePosixPath(self.path.partition("?")[0] if self.protocol.startswith("http") else self.path)

    @property
    def name(self) -> str:
        return self._file.name

    @property
    def stem(self) -> str:
        return self._file.stem

    @property
    def suffix(self) -> str:
        return self._file.suffix

    @property
    def parent(self) -> "Url":
        return replace(self, path=posixpath.dirname(self.path))

    def with_suffix(self, suffix: str) -> "Url":
        return self.parent / (self.stem + suffix)

    def resolve(self) -> "Url":
        return self

    absolute = resolve

    def samefile(self, other: AnyPath) -> bool:
        if not isinstance(other, Url) or (self.protocol, self.outer) != (other.protocol, other.outer):
            return False
        with self.store() as (_, own), other.store() as (_, theirs):
            return own == theirs

    def is_file(self) -> bool:
        return self._kind() not in (None, "directory")

    def is_dir(self) -> bool:
        return self._kind() == "directory"

    def exists(self) -> bool:
        return self._kind() is not None

    def _kind(self) -> str | None:
        try:
            with self.store() as (fs, key):
                return fs.info(key)["type"]
        except FileNotFoundError:
            return None

    def unlink(self, missing_ok: bool = False) -> None:
        if not missing_ok or self.exists():
            with self.store() as (fs, key):
                fs.rm_file(key)  # `rm` would take the name for a pattern

    def rmdir(self) -> None:
        with self.store() as (fs, key):
            fs.rmdir(key)

    def iterdir(self) -> list["Url"]:
        with self.store() as (fs, key):
            names = [name.rstrip("/") for name in fs.ls(key, detail=False)]
        return [self / posixpath.basename(name) for name in names if name != key.rstrip("/")]

    def download(self, to: Path) -> None:
        """Copy this file, or this folder with all that it holds."""
        if self.is_dir():
            to.mkdir(exist_ok=True)
            for child in self.iterdir():
                child.download(to / child.name)
        else:
            with self.store() as (fs, key), fs.open(key, "rb") as source, to.open("wb") as copy:
                shutil.copyfileobj(source, copy)

    @contextmanager
    def store(self) -> Iterator[tuple[Any, str]]:
        """The file system and this place's key in it. Whatever it raises in the block is an `OSError`."""
        for protocol in re.findall(r"(?:^|::)([\w+.-]+)(?=://|::)", str(self)):
            try:
                fsspec.get_filesystem_class(protocol)
            except ImportError as error:
                raise StoreError(f"{self} needs a package that is not installed. {error}") from error
            except ValueError as error:
                raise StoreError(
                    f"{self} has the protocol {protocol}, which fsspec does not know. Check its spelling, "
                    "or install the package that provides it."
                ) from error
        try:
            yield fsspec.url_to_fs(str(self))
        except (FileNotFoundError, FileExistsError, StoreError):
            raise
        except Exception as error:  # the stores' errors share no other base
            raise StoreError(
                f"The store of {self} failed with {error!r}. Check the URL, the connection, and that "
                "your credentials allow this."
            ) from error


Location = Path | Url


def locate(path: AnyPath) -> Location:
    """The URL that `path` spells, or else the local path, with `~` expanded. No store is asked."""
    if isinstance(path, Url):
        return path
    text = _CACHES.sub("", _text_of(path))
    match = _URL.match(text)
    if match is None or (match[2] == "/" and _is_local_folder(match[1])):
        return Path(os.path.expanduser(text))  # noqa: PTH111, as Path's refuses a name such as ~draft
    first, *others = map(_with_two_slashes, text.split("::"))
    protocol, _, inner = first.partition("://")
    if protocol in _LOCAL:
        return Path("::".join([inner, *others])).expanduser().absolute()
    return Url(protocol, inner.rstrip("/"), "".join(f"::{link}" for link in others))


def within(folder: AnyPath, path: AnyPath) -> Location:
    """Where `path` leads if a relative one starts at `folder`."""
    place = locate(path)
    return place if isinstance(place, Url) or place.is_absolute() else locate(folder) / place


def files_in(folder: Location) -> list[Location]:
    """The files in a folder and below it, or the file itself."""
    return [file for child in folder.iterdir() for file in files_in(child)] if folder.is_dir() else [folder]


@contextmanager
def local_copy(path: AnyPath) -> Iterator[Path]:
    """A local file or folder itself, or a copy of a store's that lasts as long as the block."""
    source = locate(path)
    if isinstance(source, Path):
        yield source
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, source.name or "copy")
        try:
            source.download(copy)
        except FileNotFoundError as error:
            raise FileNotFoundError(errno.ENOENT, "there is no such file", str(source)) from error
        yield copy


def _text_of(path: AnyPath) -> str:
    """The path as text. Path classes for stores know their URL, but refuse `os.fspath` or download in it."""
    return str(path) if _URL.match(str(path)) else os.fspath(path)


def _is_local_folder(protocol: str) -> bool:
    is_known = protocol in fsspec.available_protocols() or protocol in fsspec.registry
    return not is_known and Path(f"{protocol}:").is_dir()


def _with_two_slashes(link: str) -> str:
    if (match := _URL.match(link)) and match[2] == "/":
        rest = link[match.end() :]
        return f"{match[1]}://{'/' if match[1] in _LOCAL and not rest.startswith('~') else ''}{rest}"
    return link
