"""The ADMM state that lives on a module."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any, Protocol

from lightning.pytorch import LightningModule
from torch import Tensor

from lightning_admm.training.compression import Run
from lightning_admm.training.record import Record


class Moments(Protocol):
    """The moments of a fit that come before, or after, the hooks of every callback."""

    def after_train_start(self) -> None:
        """`on_train_start` has run."""

    def before_validation(self) -> None:
        """No validation hook has run yet."""

    def after_validation(self) -> None:
        """Every validation hook has run."""


@dataclass
class Holder:
    """A module's ADMM state. Copies and pickles of the module start with an empty one.

    Attributes:
        run: The run, while a fit lasts.
        fit: What to tell of that fit's moments.
        driven: Whether the latest fit has a callback that constrains the weights.
        saved: Between fits, the record from which training can go on.
        versions: The parameters' version counters when `saved` was taken, if it came from this module.
        dense_epochs: The epochs after which `Pretraining` restarts the optimizer, or 0.
        penalties: The autograd nodes of the penalties that the current step asked for.
        inside: The wrapped hooks that are running, so that a call to `super()` is not wrapped again.
    """

    run: Run | None = None
    fit: Moments | None = None
    driven: bool = False
    saved: Record | None = None
    versions: list[int] | None = None
    dense_epochs: int = 0
    penalties: list[Tensor] = field(default_factory=list)
    inside: set[str] = field(default_factory=set)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Holder, ()


def holder_of(module: Any) -> Holder:
    """The module's ADMM state."""
    if "_admm" not in module.__dict__:
        module.__dict__["_admm"] = Holder()
    return module.__dict__["_admm"]


def saved_record(module: LightningModule) -> Record | None:
    """The record to go on from, unless the weights were replaced since it was taken."""
    holder = holder_of(module)
    return holder.saved if holder.versions in (None, weight_versions(module)) else None


def weight_versions(module: LightningModule) -> list[int]:
    """Counters that rise when a parameter is overwritten."""
    return [parameter._version for parameter in module.parameters()]


@contextmanager
def feasible_weights(module: LightningModule) -> Iterator[None]:
    """Hold feasible weights in the module for a while. Every rank must enter."""
    run = holder_of(module).run
    with run.feasible() if run else nullcontext():
        yield
