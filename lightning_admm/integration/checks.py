"""Setups that cannot work, refused before the first step."""

import warnings
from collections.abc import Sequence
from typing import TypeVar

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelPruning, StochasticWeightAveraging, WeightAveraging
from lightning.pytorch.plugins.precision import BitsandbytesPrecision
from lightning.pytorch.strategies import (
    DDPStrategy,
    DeepSpeedStrategy,
    ModelParallelStrategy,
    SingleDeviceStrategy,
    XLAStrategy,
)

from lightning_admm import budget
from lightning_admm.core import shards
from lightning_admm.core.patterns import Constraints, listing, resolve
from lightning_admm.core.targets import Group, Target
from lightning_admm.errors import ADMMWarning, SetupError, warn
from lightning_admm.mixin import ADMMMixin, wrap_hooks
from lightning_admm.training import health

Kind = TypeVar("Kind", bound=Callback)


def find(trainer: Trainer, kind: type[Kind]) -> Kind | None:
    """The Trainer's one callback of this kind, if it has any."""
    found = [callback for callback in trainer.callbacks if isinstance(callback, kind)]  # type: ignore[attr-defined]
    if len(found) > 1:
        names = " and ".join(type(callback).__name__ for callback in found)
        raise SetupError(
            f"The Trainer has {names}, and they would work against each other. Keep one. For different "
            "constraints on different layers, give one callback a mapping of name patterns."
        )
    return found[0] if found else None


def check_module(module: LightningModule, owner: Callback) -> None:
    """Refuse a module without the mixin, and see that no hook has escaped it."""
    if not isinstance(module, LightningModule):
        raise SetupError(
            "lightning_admm works with lightning.pytorch, not pytorch_lightning. "
            "Change the import to `import lightning.pytorch as pl`."
        )
    if not isinstance(module, ADMMMixin):
        name = type(module).__name__
        raise SetupError(
            f"The {type(owner).__name__} callback needs ADMMMixin, which {name} lacks. "
            f"Declare it as `class {name}(ADMMMixin, LightningModule)`."
        )
    wrap_hooks(module)


def check_trainer(trainer: Trainer) -> None:
    """Refuse strategies and callbacks that hide or overwrite the weights."""
    strategy = trainer.strategy
    known = isinstance(strategy, SingleDeviceStrategy | DDPStrategy | ModelParallelStrategy)
    local_steps = getattr(strategy, "_model_averaging_period", None) is not None
    if (
        not known
        or isinstance(strategy, DeepSpeedStrategy | XLAStrategy)  # both derive from DDPStrategy
        or local_steps
        or not getattr(strategy, "keeps_replicas_equal", True)
    ):
        raise SetupError(
            f"{type(strategy).__name__}{' with model_averaging_period' * local_steps} is not supported: "
            "constraints need each weight to keep its shape and to be the same on all ranks. Use one "
            "device, ddp, ddp_spawn, or FSDP2 through ModelParallelStrategy."
        )
    if isinstance(trainer.precision_plugin, BitsandbytesPrecision):
        raise SetupError("BitsandbytesPrecision replaces the weights by its own. Use another precision.")
    for kind in (StochasticWeightAveraging, WeightAveraging, ModelPruning):
        if callback := find(trainer, kind):
            raise SetupError(
                f"{type(callback).__name__} overwrites the weights, so they would not stay feasible. "
                "Remove it, or use it in a separate fit before this one."
            )


def check_optimized(trainer: Trainer, targets: Sequence[Target]) -> None:
    """Warn about targets that can only be rounded, because nothing trains them."""
    known = {
        id(p) for optimizer in trainer.optimizers for group in optimizer.param_groups for p in group["params"]
    }
    if missing := [target.name for target in targets if id(target.parameter) not in known]:
        warn(
            f"No optimizer holds {listing(missing)}, so these weights are projected but never trained. "
            "Add them to an optimizer, or map them to None."
        )


def check_feasible(module: LightningModule, constraints: Constraints, biases: bool) -> None:
    """Warn when weights that are evaluated outside a fit do not obey the constraints."""
    shards.reshard(module)
    with warnings.catch_warnings(action="ignore", category=ADMMWarning):  # the fit has given these
        groups = resolve(
            module, constraints, biases=biases, frozen=not any(p.requires_grad for p in module.parameters())
        )
    for group in budget.bind(module, groups):
        if off := _infeasible(group):
            warn(
                f"{listing(off)} does not obey {group.constraint}, so these scores are not those of a "
                "compressed model. Fit first, or load a checkpoint or a packed file from such a fit."
            )


def check_still_feasible(groups: Sequence[Group], shown: Sequence[int]) -> None:
    """Refuse weights that a hook has moved off their sets since training ended."""
    changed = health.overwritten([target for group in groups for target in group.targets], shown)
    if changed and (off := [name for group in groups for name in _infeasible(group)]):
        raise SetupError(
            f"Something overwrote {listing(off)} when training ended, and the weights are no longer "
            "feasible. Remove the callback or hook that averages or swaps the weights."
        )


def _infeasible(group: Group) -> list[str]:
    pairs = zip(group.targets, group.project(group.weights()), strict=True)
    equal = shards.from_every_rank([torch.equal(y, target.x) for target, y in pairs])
    return [target.name for target, *ranks in zip(group.targets, *equal, strict=True) if not all(ranks)]


def check_untouched(targets: Sequence[Target], shown: Sequence[int]) -> None:
    """Refuse to validate weights that something has put in the place of the feasible ones."""
    if names := health.overwritten(targets, shown):
        raise SetupError(
            f"Something overwrote {listing(names)} for validation, so the scores would not be those of "
            "feasible weights. Remove the callback or hook that averages or swaps the weights."
        )


def check_survivors(targets: Sequence[Target]) -> None:
    """Warn about layers that the constraint has emptied."""
    if empty := [
        target.name for target in targets if len(target.shape) > 1 and not target.whole(target.x).any()
    ]:
        warn(
            f"Every weight of {listing(empty)} is zero, so no signal passes there. Raise the density, use "
            "scope='layer', or give that layer a constraint of its own."
        )
