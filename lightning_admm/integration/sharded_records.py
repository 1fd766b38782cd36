"""Store a record whose x, y and λ are sharded, and read it back on any number of ranks.

Lightning writes a checkpoint's own keys from rank 0. In a sharded checkpoint it writes each entry of
`optimizer_states` from all ranks, so the shards travel there, as one more entry. The record keeps a
meta tensor in the place of each, under the name of the parameter that it is sharded like.
"""

from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.utils._pytree import tree_flatten_with_path, tree_map, tree_unflatten

from lightning_admm.core import shards
from lightning_admm.core.patterns import plain_name
from lightning_admm.integration import internals
from lightning_admm.training import record


def store(module: LightningModule, checkpoint: dict[str, Any]) -> None:
    """Replace the sharded tensors of the checkpoint's record by what the strategy can write."""
    saved, trainer = checkpoint[record.KEY], module.trainer
    if "run" not in saved:
        return
    leaves, structure = tree_flatten_with_path(saved["run"])
    sharded = {_key(path): leaf for path, leaf in leaves if shards.is_sharded(leaf)}
    if not sharded:
        return
    if internals.saves_shards(trainer):
        checkpoint["optimizer_states"].append(sharded)
        saved["shards"] = f"optimizer_{len(checkpoint['optimizer_states']) - 1}"
        saved["run"] = tree_unflatten([_placeholder(leaf) for _, leaf in leaves], structure)
    else:
        saved["run"] = tree_map(lambda leaf: _on_first_rank(leaf, trainer.is_global_zero), saved["run"])


def fetch(module: LightningModule, saved: record.Record) -> record.Record:
    """The record, with this rank's shards in the place of its meta tensors."""
    if "shards" not in saved:
        return saved
    from torch.distributed.checkpoint.state_dict_loader import load

    shards.reshard(module)
    parameters = {plain_name(name): p for name, p in module.named_parameters(remove_duplicate=False)}
    leaves, structure = tree_flatten_with_path(saved["run"])
    wanted = {
        _key(path): torch.empty_like(parameters[path[-1].key].detach(), dtype=leaf.dtype)  # type: ignore[attr-defined]
        for path, leaf in leaves
        if isinstance(leaf, Tensor) and leaf.is_meta
    }
    load({saved["shards"]: wanted}, checkpoint_id=module.trainer.ckpt_path)
    run = tree_unflatten([wanted.get(_key(path), leaf) for path, leaf in leaves], structure)
    return {key: value for key, value in saved.items() if key != "shards"} | {"run": run}


def _key(path: tuple[Any, ...]) -> str:
    return "/".join(str(step.key if hasattr(step, "key") else step.idx) for step in path)


def _placeholder(leaf: Any) -> Any:
    return torch.empty(leaf.shape, dtype=leaf.dtype, device="meta") if shards.is_sharded(leaf) else leaf


def _on_first_rank(leaf: Any, is_first: bool) -> Any:
    if not shards.is_sharded(leaf):
        return leaf
    whole = shards.gather(shards.local(leaf), leaf)
    return whole.cpu() if is_first else None
