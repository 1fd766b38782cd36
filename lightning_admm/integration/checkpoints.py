"""Give a checkpoint feasible weights and the record that resumes it, and take the record back."""

import copy
from collections.abc import Callable
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

from lightning.pytorch import LightningModule
from torch import Tensor

from lightning_admm.core import shards
from lightning_admm.core.patterns import plain_name
from lightning_admm.integration import internals, sharded_records, streams
from lightning_admm.training import record
from lightning_admm.training.compression import Compression

if TYPE_CHECKING:
    from lightning_admm.integration.hooks import ModuleState

Checkpoint = dict[str, Any]


def around_save(
    state: "ModuleState", module: LightningModule, hook: Callable[[], Any], checkpoint: Checkpoint
) -> None:
    """Run `on_save_checkpoint`, which sees the feasible weights too."""
    run, trainer, resumable = state.run, module.trainer, "optimizer_states" in checkpoint
    with run.feasible() if run else nullcontext():
        if saved := run.record(resumable=resumable) if run else state.record(module):
            checkpoint[record.KEY] = {
                k: v for k, v in saved.items() if resumable or k not in ("run", "random")
            }
        if run:
            feasible = trainer.strategy.lightning_module_state_dict()
            # `WeightAveraging` adds a second copy, which it loads in the place of the first.
            for own in filter(None, map(checkpoint.get, ("state_dict", "current_model_state"))):
                own.update({key: feasible[key] for key in own.keys() & feasible.keys()})
        hook()
        if run:
            _copy_live_tensors(checkpoint, run)
    if record.KEY not in checkpoint:
        return
    if resumable:
        checkpoint[record.KEY]["random"] = shards.from_every_rank(streams.capture(trainer))
    sharded_records.store(module, checkpoint)
    if not trainer.strategy.restore_checkpoint_after_setup:
        _rename(checkpoint.get("state_dict", {}), plain_name)


def around_load(
    state: "ModuleState", module: LightningModule, hook: Callable[[], Any], checkpoint: Checkpoint
) -> None:
    """Run `on_load_checkpoint`, and keep the record if a fit is being resumed."""
    trainer, saved = internals.trainer_of(module), checkpoint.get(record.KEY)
    if saved and "state_dict" in checkpoint:
        own = {plain_name(key): key for key in module.state_dict()}
        _rename(checkpoint["state_dict"], lambda key: own.get(key, key))
    hook()
    state.saved = state.versions = None
    if saved and trainer is not None and trainer.precision == "64-true":
        module.double()  # Lightning converts the module only after loading, which would round the weights
    if saved and trainer is not None and trainer.state.fn == "fit" and "run" in saved:
        record.check_version(saved)
        state.saved = sharded_records.fetch(module, saved)


def _copy_live_tensors(checkpoint: Checkpoint, run: Compression) -> None:
    """Copy whatever shares memory with the weights on show, which go back to x. The copies keep ties."""
    live = {_memory(value) for value in run.weights.live()}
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
