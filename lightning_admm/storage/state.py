"""Turn a model or a `state_dict` into what a file can hold, or say why that cannot be done."""

import json
from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from lightning_admm.core.provenance import Model
from lightning_admm.errors import PackedFileError
from lightning_admm.storage.elements import FLOATS, MANIFEST_NAMES, has_nan
from lightning_admm.storage.manifest import Packed, to_json

_NORMALIZATION_KEYS = {"weight", "bias", "running_mean", "running_var", "num_batches_tracked"}


@dataclass(frozen=True, eq=False)
class Encoded:
    """Stands for a tensor that has been packed already, so that its values need not be kept."""

    packed: Packed
    nonzeros: int


def state_of(model: Model) -> tuple[dict[str, Any], dict[str, int]]:
    """The entries of the `state_dict`, named as without `torch.compile`, and its module versions."""
    source = model.state_dict() if isinstance(model, nn.Module) else model
    if not isinstance(source, Mapping):
        raise PackedFileError(f"Cannot pack a {type(model).__name__}. Give an nn.Module or its state_dict.")
    state: dict[str, Any] = {}
    for key, value in source.items():
        if not isinstance(key, str):
            raise PackedFileError(f"Cannot pack the key {key!r}. Use strings as keys.")
        if (name := _uncompiled(key)) in state:
            raise PackedFileError(f"Two keys become {name!r} without '_orig_mod.'. Remove one of them.")
        state[name] = value if isinstance(value, Tensor | Encoded) else _plain_json(name, value)
    return state, _module_versions(getattr(source, "_metadata", {}), state)


def tied_names(state: Mapping[str, Any]) -> dict[str, list[str]]:
    """For the first name of each distinct tensor, all of its names."""
    groups: dict[Hashable, list[str]] = defaultdict(list)
    for name, value in state.items():
        if isinstance(value, Encoded):
            groups[value].append(name)
        elif isinstance(value, Tensor):
            _check_kind(name, value)
            view = (value.dtype, value.shape, value.stride(), value.is_conj(), value.is_neg())
            groups[(value.device, value.data_ptr(), view) if value.numel() else name].append(name)
    return {names[0]: names for names in groups.values()}


def on_cpu(name: str, tensor: Tensor) -> Tensor:
    """The tensor's values, contiguous and on the CPU, unless they show that a run has diverged."""
    values = tensor.detach().cpu().resolve_conj().resolve_neg().contiguous()
    if flaw := flaw_of(name, values):
        raise PackedFileError(
            f"Cannot pack {name!r}: it holds {flaw}. Export a checkpoint from before the training diverged."
        )
    return values


def flaw_of(name: str, tensor: Tensor) -> str | None:
    """Name any NaN, or an infinite weight. Other tensors, such as masks, may be infinite on purpose."""
    if has_nan(tensor):
        return "NaN"
    is_weight = "weight" in name.rpartition(".")[2] and tensor.dtype in FLOATS and tensor.numel()
    return "infinity" if is_weight and torch.stack(tensor.aminmax()).isinf().any() else None


def _uncompiled(key: str) -> str:
    return ".".join(part for part in key.split(".") if part != "_orig_mod")


def _check_kind(name: str, tensor: Tensor) -> None:
    if nn.parameter.is_lazy(tensor) or tensor.is_meta:
        problem = "it has no values yet. Load its weights, or run a lazy module once"
    elif hasattr(tensor, "full_tensor"):
        problem = "it is sharded. Gather it with full_tensor()"
    elif tensor.layout != torch.strided or tensor.is_nested:
        problem = "it is not an ordinary dense tensor. Convert it, as with to_dense()"
    elif tensor.dtype not in MANIFEST_NAMES:
        problem = f"the file has no {tensor.dtype}. Convert it to a float or an integer dtype"
    else:
        return
    raise PackedFileError(f"Cannot pack {name!r}: {problem}.")


def _plain_json(name: str, value: object) -> object:
    try:
        if json.loads(to_json(value)) == value:
            return value
    except (TypeError, ValueError, RecursionError):
        pass
    if name == "state_dict":
        raise PackedFileError("Cannot pack a whole checkpoint. Give its 'state_dict' entry.")
    raise PackedFileError(
        f"Cannot pack {name!r}: this {type(value).__name__} is neither a tensor nor plain JSON. Make it "
        "a tensor, or build it from finite numbers, strings, None, lists and dicts with string keys."
    )


def _module_versions(metadata: Mapping[str, Any], state: Mapping[str, Any]) -> dict[str, int]:
    """The versions that `load_state_dict` may need: torchvision's MNASNet, for one, insists on its own.

    Normalization layers load without theirs, and leaving it out lets a plain dict give the same file.
    """
    versions = {_uncompiled(module): facts.get("version", 1) for module, facts in metadata.items()}
    needed: set[str] = set()
    for name in state:
        parts = name.split(".")
        owners = len(parts) - (parts[-1] in _NORMALIZATION_KEYS)
        needed.update(".".join(parts[:depth]) for depth in range(owners))
    return {module: v for module, v in versions.items() if module in needed and type(v) is int and v > 1}
