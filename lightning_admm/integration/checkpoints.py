"""Give a checkpoint feasible weights and the record that resumes it, and take the record back."""

import copy
from collections.abc import Callable
from typing import Any

from lightning.pytorch import LightningModule
from torch import Tensor

from lightning_admm.core import shards
from lightning_admm.core.patterns import plain_name
from lightning_admm.integration import sharded_records, streams
from lightning_admm.integration.holder import holder_of, saved_record
from lightning_admm.training import record
from lightning_admm.training.compression import Run

Checkpoint = dict[str, Any]


def around_save(module: LightningModule, hook: Callable[[], Any], checkpoint: Checkpoint) -> None:
    """Run `on_save_checkpoint`, which sees the feasible weights too."""
    run, trainer, resumable = holder_of(module).run, module.trainer, "optimizer_states" in checkpoint
    if run is not None:
        with run.feasible():
            state, feasible = checkpoint["state_dict"], trainer.strategy.lightning_module_state_dict()
            state.update({key: feasible[key] for key in state.keys() & feasible.keys()})
            checkpoint[record.KEY] = record.describe(run) | ({"run": run.state_dict()} if resumable else {})
            hook()
            _copy_live_tensors(checkpoint, run)
    else:
        if (saved := saved_record(module)) is not None:
            checkpoint[record.KEY] = {
                k: v for k, v in saved.items() if resumable or k not in ("run", "random")
            }
        hook()
    if record.KEY not in checkpoint:
        return
    if resumable:
        checkpoint[record.KEY]["random"] = shards.from_every_rank(streams.capture(trainer))
    sharded_records.store(module, checkpoint)
    if not trainer.strategy.restore_checkpoint_after_setup:
        _rename(checkpoint.get("state_dict", {}), plain_name)


def around_load(module: LightningModule, hook: Callable[[], Any], checkpoint: Checkpoint) -> None:
    """Run `on_load_checkpoint`, and keep the record if a fit is being resumed."""
    holder, trainer, saved = holder_of(module), module._trainer, checkpoint.get(record.KEY)
    if saved and "state_dict" in checkpoint:
        own = {plain_name(key): key for key in module.state_dict()}
        _rename(checkpoint["state_dict"], lambda key: own.get(key, key))
    hook()
    holder.saved = holder.versions = None
    if saved and trainer is not None and trainer.precision == "64-true":
        module.double()  # Lightning converts the module only after loading, which would round the weights
    if saved and trainer is not None and trainer.state.fn == "fit" and "run" in saved:
        record.check_version(saved)
        holder.saved = sharded_records.fetch(module, saved)


def _copy_live_tensors(checkpoint: Checkpoint, run: Run) -> None:
    """Copy whatever shares memory with the weights on show, which go back to x. The copies keep ties."""
    live = {_memory(value) for value in run.live()}
    copies: dict[int, Any] = {}
    seen = {id(checkpoint.get(key)) for key in (record.KEY, "optimizer_states")}
    pending: list[Any] = [checkpoint]
    while pending:
        container = pending.pop()
        for key, value in list(container.items() if isinstance(container, dict) else enumerate(container)):
            if isinstance(value, Tensor) and _memory(value) in live:
                container[key] = copy.deepcopy(value, copies)
            elif isinstance(value, dict | list) and id(value) not in seen:
                seen.add(id(value))
                pending.append(value)


def _memory(tensor: Tensor) -> int | None:
    try:
        return shards.local(tensor).untyped_storage().data_ptr()
    except (RuntimeError, ValueError):  # sparse and lazy tensors have no storage
        return None


def _rename(state: dict[str, Any], new_name: Callable[[str], str]) -> None:
    for key in list(state):
        state[new_name(key)] = state.pop(key)
