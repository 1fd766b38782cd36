"""Read the calibration batches once, so that every pass sees the same ones."""

from collections.abc import Iterable, Mapping
from operator import length_hint
from typing import Any

from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from lightning_admm.core.calls import Call, inputs_of, on_device_of
from lightning_admm.errors import SetupError, warn
from lightning_admm.oneshot.capture.scratch import Scratch

MOST_BATCHES = 4096


def store_batches(model: nn.Module, batches: Any, scratch: Scratch) -> list[Call]:
    """The model's arguments for each batch, on disk. A lone tensor or mapping is one batch."""
    if isinstance(batches, Tensor | Mapping):
        batches = [batches]
    if not isinstance(batches, Iterable):
        raise SetupError(f"batches is a {type(batches).__name__}. Give a list of batches or a DataLoader.")
    is_pair = isinstance(batches, tuple | list) and len(batches) == 2
    ranks = [entry.ndim for entry in batches if isinstance(entry, Tensor)] if is_pair else []
    if len(ranks) == 2 and ranks[0] > ranks[1]:
        raise SetupError("batches looks like one pair of inputs and labels. Put it in a list: [(x, y)].")
    _check_count(length_hint(batches))
    calls: list[Call] = []
    first_doubt: str | None = None
    for index, batch in enumerate(batches):
        _check_count(index + 1)
        call, doubt = inputs_of(model, batch)
        first_doubt = first_doubt or doubt
        if any(isinstance(leaf, Tensor) and leaf.isnan().any() for leaf in tree_leaves(call)):
            raise SetupError(f"Batch {index} holds NaN. Remove it, or repair its values.")
        calls.append(scratch.store(on_device_of(model, call)))
    if not calls:
        raise SetupError(
            "There is no batch to calibrate on. Give at least one. An iterator that was read before is empty."
        )
    if first_doubt:
        warn(first_doubt)
    return calls


def _check_count(count: int) -> None:
    if count > MOST_BATCHES:
        raise SetupError(
            f"There are more than {MOST_BATCHES} batches, and a few hundred samples are enough. "
            "Take the first ones, as with itertools.islice(batches, 16)."
        )
