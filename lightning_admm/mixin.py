"""The part of the library that lives in the user's LightningModule."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from lightning_admm.constraints import Constraint
from lightning_admm.core import shards
from lightning_admm.errors import SetupError, warn
from lightning_admm.integration.checkpoints import around_load, around_save
from lightning_admm.integration.holder import feasible_weights, holder_of, saved_record
from lightning_admm.integration.loss import with_penalty

__all__ = ["ADMMMixin", "feasible_weights", "holder_of", "wrap_hooks"]

Hook = Callable[[], Any]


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
        if issubclass(cls, LightningModule):
            _wrap_class(cls)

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


def wrap_hooks(module: LightningModule) -> None:
    """Wrap the hooks that were assigned to the class, or to the module itself, after the class was made."""
    _wrap_class(type(module))
    for name in _WRAPPERS.keys() & vars(module).keys():
        if not hasattr(own := vars(module)[name], "admm_wrapped"):
            vars(module)[name] = _wrap(name, own, lambda _, own=own: own, bound_to=module)


def _wrap_class(cls: Any) -> None:
    for name in _WRAPPERS:
        hook = getattr(cls, name)
        if not hasattr(hook, "admm_wrapped") and hook is not LightningModule.training_step:
            setattr(cls, name, _wrap(name, hook, functools.partial(_hook_of, cls, name, vars(cls).get(name))))


def _hook_of(cls: Any, name: str, own: Any, module: LightningModule) -> Any:
    """An inherited hook is looked up late, since a subclass may put another base after this class."""
    return own.__get__(module, type(module)) if own else getattr(super(cls, module), name)


def _wrap(name: str, like: Any, find: Callable[..., Any], bound_to: Any = None) -> Callable[..., Any]:
    around = _WRAPPERS[name]

    def wrapper(module: LightningModule, /, *args: Any, **kwargs: Any) -> Any:
        hook, inside = find(module), holder_of(module).inside
        if name in inside:
            return hook(*args, **kwargs)
        inside.add(name)
        try:
            return around(module, lambda: hook(*args, **kwargs), *args, **kwargs)
        finally:
            inside.remove(name)

    wrapped: Any = wrapper if bound_to is None else functools.partial(wrapper, bound_to)
    functools.update_wrapper(wrapped, like)
    # Lightning looks through one decorator, or through `torch.compile`, for the arguments to pass.
    wrapped.__wrapped__, wrapped.admm_wrapped = getattr(like, "__wrapped__", like), True
    wrapped.__signature__ = inspect.signature(like)
    return wrapped


def _around_configure_callbacks(module: LightningModule, hook: Hook) -> Any:
    callbacks = module._trainer.callbacks if module._trainer else []  # type: ignore[attr-defined]
    if strays := [callback for callback in callbacks if isinstance(callback, Constraint)]:
        callbacks[:] = [c for c in callbacks if c not in strays]  # or `on_exception` would fail on them
        raise SetupError(f"{strays[0]} is a constraint, not a callback. Pass ADMM({strays[0]}) in its place.")
    return hook()


def _around_setup(module: LightningModule, hook: Hook, stage: str | None = None) -> Any:
    holder = holder_of(module)
    if stage == "fit" and module._trainer is not None:
        holder.saved = saved_record(module) if module.trainer.global_step else None
        holder.run = holder.fit = holder.versions = None
        callbacks = module.trainer.callbacks  # type: ignore[attr-defined]
        holder.driven = any(getattr(callback, "constrains_weights", False) for callback in callbacks)
    return hook()


def _around_train_start(module: LightningModule, hook: Hook) -> None:
    hook()
    holder = holder_of(module)
    if holder.fit is not None:
        holder.fit.after_train_start()
    elif holder.saved is not None and not holder.driven:
        constraints, holder.saved = dict.fromkeys(holder.saved["constraints"].values()), None
        warn(
            f"These weights were trained under {', '.join(constraints)}, and this Trainer has no ADMM "
            "callback, so training will make them dense again. To keep the constraint, pass the "
            "callbacks of the first run."
        )


def _around_training_step(module: LightningModule, hook: Hook, /, *_: Any, **__: Any) -> Any:
    output = hook()
    return output if holder_of(module).run is None else with_penalty(module, output)


def _around_validation_model_eval(module: LightningModule, hook: Hook) -> None:
    if fit := holder_of(module).fit:
        fit.before_validation()
    hook()


def _around_validation_end(module: LightningModule, hook: Hook) -> None:
    hook()
    if fit := holder_of(module).fit:
        fit.after_validation()


_WRAPPERS: dict[str, Callable[..., Any]] = {
    "configure_callbacks": _around_configure_callbacks,
    "setup": _around_setup,
    "on_train_start": _around_train_start,
    "training_step": _around_training_step,
    "on_validation_model_eval": _around_validation_model_eval,
    "on_validation_end": _around_validation_end,
    "on_save_checkpoint": around_save,
    "on_load_checkpoint": around_load,
}
