"""Read the calibration batches once, so that every pass sees the same ones."""

from collections.abc import Iterable, Mapping, Sequence, Sized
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
    if isinstance(batches, tuple | list) and _is_inputs_and_labels(batches):
        raise SetupError("batches looks like one pair of inputs and labels. Put it in a list: [(x, y)].")
    _check_count(_length(batches))
    calls: list[Call] = []
    first_doubt: str | None = None
    for index, batch in enumerate(batches):
        _check_count(index + 1)
        call, doubt = inputs_of(model, batch)
        first_doubt = first_doubt or doubt
        if any(isinstance(leaf, Tensor) and _has_nan(leaf) for leaf in tree_leaves(call)):
            raise SetupError(f"Batch {index} holds NaN. Remove it, or repair its values.")
        calls.append(scratch.store(on_device_of(model, call)))
    if not calls:
        raise SetupError(
            "There is no batch to calibrate on. Give at least one. An iterator that was read before is empty."
        )
    if first_doubt:
        warn(first_doubt)
    return calls


def _is_inputs_and_labels(entries: Sequence[Any]) -> bool:
    return (
        len(entries) == 2
        and all(isinstance(e, Tensor) for e in entries)
        and entries[0].ndim > entries[1].ndim
    )


def _has_nan(tensor: Tensor) -> bool:
    return bool(tensor.isnan().any())


def _length(batches: Iterable[Any]) -> int:
    try:
        return len(batches) if isinstance(batches, Sized) else 0
    except TypeError:  # a DataLoader of a stream
        return 0


def _check_count(count: int) -> None:
    if count > MOST_BATCHES:
        raise SetupError(
            f"There are more than {MOST_BATCHES} batches, and a few hundred samples are enough. "
            "Take the first ones, as with itertools.islice(batches, 16)."
        )
