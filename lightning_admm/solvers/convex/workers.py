"""Who holds the terms of f: shards in this process, and perhaps other processes."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
import torch
import torch.distributed as dist
from numpy.typing import ArrayLike
from torch import Tensor

from lightning_admm.errors import SetupError

Array = TypeVar("Array", np.ndarray, Tensor)


class Workers:
    """The processes that solve one problem together. With one process, nothing is sent."""

    def __init__(self, distributed: bool = False) -> None:
        if distributed and not (dist.is_available() and dist.is_initialized()):
            raise SetupError(
                "distributed=True needs a process group. Call torch.distributed.init_process_group('gloo') "
                "in every process first, or set distributed=False."
            )
        self.processes = dist.get_world_size() if distributed else 1
        self.rank = dist.get_rank() if distributed else 0

    def sum(self, values: Tensor) -> Tensor:
        """The sum over the processes. Everything that is sent goes through here."""
        if self.processes == 1:
            return values
        message = values.to("cuda" if dist.get_backend() == "nccl" else values.device, copy=True).contiguous()
        dist.all_reduce(message)
        return message.to(values.device)

    def total(self, values: ArrayLike) -> np.ndarray:
        """`sum` for arrays and lists."""
        array = np.asarray(values, dtype=np.float64)
        return array if self.processes == 1 else self.sum(torch.tensor(array)).numpy()

    def mean(self, stacked: Array, terms: int) -> Array:
        """The mean over all terms, given those of this process."""
        if terms == 1:
            return stacked[0]
        if isinstance(stacked, Tensor):
            return self.sum(stacked.sum(0)) / terms
        return self.total(stacked.sum(0)) / terms

    def first(self, values: np.ndarray) -> np.ndarray:
        """The first process's values, so that all take the same branch however their BLAS rounds."""
        return self.total(np.zeros_like(values) if self.rank else values)

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Raise in every process if the block raises in one, so that none is left waiting."""
        try:
            yield
        except Exception:
            self.total([1])
            raise
        if failed := int(self.total([0])[0]):
            raise SetupError(
                f"{failed} of the {self.processes} processes refused their input. See their errors."
            )

    def check_same(self, **settings: float) -> None:
        """Refuse numbers that differ between the processes."""
        if self.processes == 1:
            return
        own = np.array(list(settings.values()), dtype=np.float64)
        differing = self.total(own != self.first(own))
        if names := [f"{k} ({v:g} here)" for (k, v), n in zip(settings.items(), differing, strict=True) if n]:
            raise SetupError(f"The processes differ in {' and '.join(names)}. Give them all the same.")
