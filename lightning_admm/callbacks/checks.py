"""Setups that cannot work, refused before the first step."""

import warnings
from collections.abc import Sequence
from typing import TypeVar

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelPruning, StochasticWeightAveraging, WeightAveraging
from lightning.pytorch.strategies import DDPStrategy, ModelParallelStrategy, SingleDeviceStrategy

from lightning_admm import budget
from lightning_admm.core import shards
from lightning_admm.core.patterns import Constraints, listing, resolve
from lightning_admm.core.targets import Target
from lightning_admm.errors import ADMMWarning, SetupError, warn
from lightning_admm.mixin import ADMMMixin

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
    """Refuse a module without the mixin."""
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


def check_trainer(trainer: Trainer) -> None:
    """Refuse strategies and callbacks that hide or overwrite the weights."""
    strategy = trainer.strategy
    known = isinstance(strategy, SingleDeviceStrategy | DDPStrategy | ModelParallelStrategy)
    if not known or not getattr(strategy, "keeps_replicas_equal", True):
        raise SetupError(
            f"{type(strategy).__name__} is not supported: constraints need each weight to keep its shape "
            "and to be the same on all ranks. Use one device, ddp, ddp_spawn, or FSDP2 through "
            "ModelParallelStrategy."
        )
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
        pairs = zip(group.targets, group.project(group.weights()), strict=True)
        if off := [target.name for target, y in pairs if not torch.equal(y, target.x)]:
            warn(
                f"{listing(off)} does not obey {group.constraint}, so these scores are not those of a "
                "compressed model. Fit first, or load a checkpoint or a packed file from such a fit."
            )


def check_survivors(targets: Sequence[Target]) -> None:
    """Warn about layers that the constraint has emptied."""
    if empty := [target.name for target in targets if not target.whole(target.x).any()]:
        warn(
            f"Every weight of {listing(empty)} is zero, so no signal passes there. Raise the density, use "
            "scope='layer', or give that layer a constraint of its own."
        )
