"""The part of the library that lives in the user's LightningModule."""

import copy
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from lightning_admm.core import record, shards
from lightning_admm.core.patterns import plain_name
from lightning_admm.core.randomness import random_state, set_random_state
from lightning_admm.core.run import Run
from lightning_admm.errors import SetupError


@dataclass
class Holder:
    """A module's ADMM state. Copies and pickles of the module start with an empty one.

    Attributes:
        run: The run, while a fit lasts.
        saved: Between fits, the record from which training can go on.
        versions: The parameters' version counters when `saved` was taken, if it came from this module.
        dense_epochs: The epochs after which `Pretraining` restarts the optimizer, or 0.
        penalties: The autograd nodes of the penalties that the current step asked for.
        inside: The wrapped hooks that are running, so that a call to `super()` is not wrapped again.
    """

    run: Run | None = None
    saved: record.Record | None = None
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


def saved_record(module: LightningModule) -> record.Record | None:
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


class ADMMMixin:
    """Lets a LightningModule train under an `ADMM` callback.

    Add it to the bases: `class Net(ADMMMixin, LightningModule)`.
    It holds the ADMM state, adds the penalty to the loss that `training_step` returns, and keeps
    the weights in checkpoints feasible. It does nothing without the callback, and it still works
    when hooks are overridden without a call to `super()`.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if any(base.__module__.startswith("pytorch_lightning.") for base in cls.__mro__):
            raise SetupError(
                f"{cls.__name__} derives from pytorch_lightning, and lightning_admm works with "
                "lightning.pytorch. Change the import to `import lightning.pytorch as pl`."
            )
        if not issubclass(cls, LightningModule):
            return
        for name, around in _WRAPPERS.items():
            hook = getattr(cls, name)
            if not hasattr(hook, "admm_wrapped") and hook is not LightningModule.training_step:
                setattr(cls, name, _wrap(cls, name, around))

    def admm_penalty(self: Any) -> Tensor:
        """The differentiable term <λ, x − y> + ρ/2 ‖x − y‖², for those who add it to the loss themselves.

        It is then not added a second time. It is zero unless textbook ADMM is running.
        """
        holder = holder_of(self)
        if holder.run is None or holder.run.textbook is None:
            return torch.zeros((), device=self.device)
        if any(shards.is_sharded(target.parameter) for target in holder.run.targets):
            raise SetupError(
                "admm_penalty() needs whole weights, and these are sharded. "
                "Drop the call: the penalty is added for you."
            )
        penalty = holder.run.textbook.differentiable_penalty()
        if "training_step" in holder.inside:
            holder.penalties.append(penalty)
        return penalty

    def admm_phase_steps(self: Any) -> int:
        """How many steps the optimizer that `configure_optimizers` is making will take.

        That is the whole run, unless `Pretraining` restarts the optimizer: then it is the dense
        phase at the first call, and the rest of the run at the second.
        """
        trainer, holder = self.trainer, holder_of(self)
        total = trainer.estimated_stepping_batches
        if not 0 <= total < math.inf or (holder.dense_epochs and trainer.num_training_batches == math.inf):
            raise SetupError("The run's length is unknown. Set max_steps, or max_epochs with sized data.")
        if not holder.dense_epochs:
            return int(total)
        if trainer.train_dataloader is None:
            trainer.fit_loop.setup_data()
        dense = holder.dense_epochs * math.ceil(
            trainer.num_training_batches / trainer.accumulate_grad_batches
        )
        return int(total - dense if holder.run and holder.run.started else dense)


def _wrap(cls: Any, name: str, around: Callable[..., Any]) -> Callable[..., Any]:
    own = cls.__dict__.get(name)

    @functools.wraps(getattr(cls, name))
    def wrapper(module: LightningModule, *args: Any, **kwargs: Any) -> Any:
        # An inherited hook is looked up late, since a subclass may put another base after this class.
        hook = own.__get__(module) if own else getattr(super(cls, module), name)
        inside = holder_of(module).inside
        if name in inside:
            return hook(*args, **kwargs)
        inside.add(name)
        try:
            return around(module, lambda: hook(*args, **kwargs), *args, **kwargs)
        finally:
            inside.remove(name)

    wrapper.admm_wrapped = True  # type: ignore[attr-defined]
    return wrapper


def _around_setup(module: LightningModule, hook: Callable[[], Any], stage: str | None = None) -> Any:
    holder = holder_of(module)
    if stage == "fit" and module._trainer is not None:
        holder.saved = saved_record(module) if module.trainer.global_step else None
        holder.run = holder.versions = None
    return hook()


def _around_training_step(module: LightningModule, hook: Callable[[], Any], /, *_: Any, **__: Any) -> Any:
    output = hook()
    return output if holder_of(module).run is None else _with_penalty(module, output)


@torch.compiler.disable
def _with_penalty(module: LightningModule, output: Any) -> Any:
    """Note the task loss, and add the penalty's value. Its gradient is added once per optimizer step."""
    holder = holder_of(module)
    run, asked, holder.penalties = holder.run, holder.penalties, []
    loss = output.get("loss") if isinstance(output, Mapping) else output
    if run is None or not isinstance(loss, Tensor):
        return output
    included = [penalty for penalty in asked if _depends_on(loss, penalty)]
    run.task_loss = (
        loss.detach() - sum(penalty.detach() for penalty in included) if included else loss.detach()
    )
    if included or run.textbook is None or not module.automatic_optimization:
        return output
    run.penalty = run.textbook.penalty_value()
    loss = loss + run.penalty
    return {**output, "loss": loss} if isinstance(output, Mapping) else loss


def _depends_on(loss: Tensor, term: Tensor) -> bool:
    seen, pending = set(), [loss.grad_fn]
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            pending += [child for child, _ in node.next_functions]
    return term.grad_fn in seen


def _around_save(module: LightningModule, hook: Callable[[], Any], checkpoint: dict[str, Any]) -> Any:
    run, resumable = holder_of(module).run, "optimizer_states" in checkpoint
    if run is not None:
        with run.feasible():
            # The entries alias the live weights, which go back to x. The copy keeps ties.
            checkpoint["state_dict"] = copy.deepcopy(module.trainer.strategy.lightning_module_state_dict())
            checkpoint[record.KEY] = record.describe(run) | ({"run": run.state_dict()} if resumable else {})
    elif (saved := saved_record(module)) is not None:
        checkpoint[record.KEY] = {
            key: value for key, value in saved.items() if resumable or key not in ("run", "random")
        }
    if record.KEY in checkpoint:
        if resumable:
            checkpoint[record.KEY]["random"] = shards.from_every_rank(
                random_state(module.trainer.strategy.root_device)
            )
        if not module.trainer.strategy.restore_checkpoint_after_setup:
            _rename(checkpoint["state_dict"], plain_name)
    return hook()


def _rename(state: dict[str, Any], new_name: Callable[[str], str]) -> None:
    for key in list(state):
        state[new_name(key)] = state.pop(key)


def _around_load(module: LightningModule, hook: Callable[[], Any], checkpoint: dict[str, Any]) -> Any:
    result, holder, trainer = hook(), holder_of(module), module._trainer
    holder.saved = holder.versions = None
    saved = checkpoint.get(record.KEY)
    if saved and "state_dict" in checkpoint:
        own = {plain_name(key): key for key in module.state_dict()}
        _rename(checkpoint["state_dict"], lambda key: own.get(key, key))
    if saved and trainer is not None and trainer.precision == "64-true":
        module.double()  # Lightning converts the module only after loading, which would round the weights
    if saved and trainer is not None and trainer.state.fn == "fit" and "run" in saved:
        record.check_version(saved)
        holder.saved = saved
        if len(saved["random"]) == trainer.world_size:
            set_random_state(saved["random"][trainer.global_rank], trainer.strategy.root_device)
    return result


_WRAPPERS: dict[str, Callable[..., Any]] = {
    "setup": _around_setup,
    "training_step": _around_training_step,
    "on_save_checkpoint": _around_save,
    "on_load_checkpoint": _around_load,
}
