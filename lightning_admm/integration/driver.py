"""The hooks that `ADMM` and the baselines share."""

from collections.abc import Mapping, Sequence
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch.optim import Optimizer

from lightning_admm import budget
from lightning_admm.constraints import Constraint
from lightning_admm.core import shards
from lightning_admm.core.patterns import as_rules, resolve
from lightning_admm.core.targets import Group
from lightning_admm.integration import checks
from lightning_admm.integration.fitting import Fit
from lightning_admm.training.method import Method


class Driver(Callback):
    """Trains the module under constraints, by the methods that a subclass starts."""

    constrains_weights = True

    def __init__(
        self, constraints: Constraint | Mapping[str, Constraint | None], *, biases: bool = False
    ) -> None:
        self.constraints, self.biases = as_rules(constraints), biases
        self._fit: Fit | None = None
        self._ended: Fit | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_fit": None, "_ended": None}

    def methods(self, trainer: Trainer, groups: Sequence[Group]) -> Sequence[Method]:
        """Start the methods from the live weights."""
        raise NotImplementedError

    def describe(self) -> str:
        """The settings that a resumed run must share."""
        raise NotImplementedError

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._fit = self._ended = None
        if stage == "fit":
            checks.check_module(pl_module, self)
            checks.check_trainer(trainer)
            checks.find(trainer, Driver)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        shards.reshard(pl_module)
        groups = budget.bind(pl_module, resolve(pl_module, self.constraints, biases=self.biases))
        self._fit = Fit(
            trainer, pl_module, groups, lambda groups: self.methods(trainer, groups), self.describe()
        )
        checks.check_optimized(trainer, self._fit.run.targets)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._fit:
            self._fit.resume()

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if self._fit:
            self._fit.before_batch(batch, batch_idx)

    def on_before_optimizer_step(
        self, trainer: Trainer, pl_module: LightningModule, optimizer: Optimizer
    ) -> None:
        if self._fit and pl_module.automatic_optimization:
            self._fit.steps.before_automatic_step(trainer, optimizer)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if self._fit:
            self._fit.after_batch(batch_idx)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._fit:
            self.on_test_start(trainer, pl_module)

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._fit and batch_idx == dataloader_idx == 0:
            checks.check_untouched(self._fit.run.targets, self._fit.shown)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._fit:
            self._fit.rewind_streams()  # a checkpoint may be saved next

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._fit:
            self._fit.after_epoch()

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        checks.check_feasible(pl_module, self.constraints, self.biases)

    on_predict_start = on_test_start

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._fit:
            self._fit.finish()
            self._fit, self._ended = None, self._fit

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """A fit with no step left to take skips `on_train_end`."""
        self.on_train_end(trainer, pl_module)
        fit, self._ended = self._ended, None
        if fit and not fit.run.is_sharded:
            checks.check_still_feasible(fit.run.groups, fit.shown)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        fit, self._fit = self._fit, None
        if fit:
            fit.abort(exception)
