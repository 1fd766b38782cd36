"""Tensors that wait on disk, so that memory grows with neither the depth nor the number of batches."""

import itertools
import shutil
import tempfile
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from lightning_admm.core.copies import rebuilt
from lightning_admm.errors import SetupError

_RESERVE = 0.5


class Stored:
    """A tensor in a file, which goes when this object does."""

    def __init__(self, tensor: Tensor, path: Path) -> None:
        copy = tensor.detach().to("cpu", copy=not tensor.is_contiguous())
        self._path, self._device = path, tensor.device
        self._like = torch.empty_like(copy, device="meta")
        weakref.finalize(self, _remove, path)
        path.write_bytes(copy.as_strided((copy.numel(),), (1,)).view(torch.uint8).numpy().data)

    def load(self) -> Tensor:
        """A copy that may be changed. On the CPU, only the pages that are used get read."""
        like = self._like
        if not like.numel():
            return torch.empty_like(like, device=self._device)
        flat = torch.from_file(str(self._path), shared=False, size=like.numel(), dtype=like.dtype)
        return flat.as_strided(like.shape, like.stride()).to(self._device)


class StoredBatch:
    """A copy of any object, with its tensors in files."""

    def __init__(self, batch: Any, scratch: "Scratch") -> None:
        self._stored: dict[int, Stored] = {}
        self._placeholders: list[Tensor] = []  # alive, so that their ids stay their own

        def placeholder(tensor: Tensor) -> Tensor:
            stored = scratch.store(tensor.detach().cpu())
            if isinstance(stored, Tensor):
                return stored.clone()
            empty = torch.zeros((), dtype=tensor.dtype).expand(tensor.shape)
            self._stored[id(empty)] = stored
            self._placeholders.append(empty)
            return empty

        self._frame = rebuilt(batch, placeholder)

    def load(self, device: torch.device | None = None) -> Any:
        """A copy that may be changed."""

        def values(placeholder: Tensor) -> Tensor:
            stored = self._stored.get(id(placeholder), placeholder)
            return (stored.load() if isinstance(stored, Stored) else stored.clone()).to(device or "cpu")

        return rebuilt(self._frame, values)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def loaded(tree: Any) -> Any:
    """The inverse of `Scratch.store`."""
    return tree_map_only(Stored, Stored.load, tree)


class Scratch:
    """A temporary folder, for use in a `with` block."""

    def __enter__(self) -> "Scratch":
        self._folder = tempfile.TemporaryDirectory(prefix="lightning-admm-", ignore_cleanup_errors=True)
        self._numbers, self._reserve = itertools.count(), _RESERVE * self._free()
        return self

    def __exit__(self, *error: object) -> None:
        self._folder.cleanup()

    def _free(self) -> int:
        return shutil.disk_usage(self._folder.name).free

    def has_room(self) -> bool:
        """Whether there is space for what only saves time."""
        return self._free() > self._reserve

    def store(self, tree: Any) -> Any:
        """A tensor, or containers of them, with each ordinary tensor moved to a file."""
        try:
            return tree_map_only(Tensor, self._store, tree)
        except OSError as error:
            raise SetupError(
                f"Cannot write to {self._folder.name}: {error.strerror}. Use fewer batches, or set TMPDIR "
                "to a folder with room for the batches and a copy of the weights."
            ) from error

    def _store(self, tensor: Tensor) -> Stored | Tensor:
        if tensor.layout != torch.strided or tensor.is_nested:
            return tensor
        return Stored(tensor, Path(self._folder.name, str(next(self._numbers))))
