"""The callback that runs ADMM."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from lightning.pytorch import LightningModule, Trainer

from lightning_admm.callbacks.rho_scheduler import RhoScheduler
from lightning_admm.constraints import Constraint
from lightning_admm.core import shards
from lightning_admm.core.targets import Group
from lightning_admm.errors import SetupError, check_choice, check_number, warn
from lightning_admm.integration import checks, timing
from lightning_admm.integration.driver import Driver
from lightning_admm.training.auto.budgeted import auto_method
from lightning_admm.training.method import Method
from lightning_admm.training.textbook.admm import Settings, Textbook
from lightning_admm.training.textbook.diagnosis import diagnose
from lightning_admm.training.textbook.inner_stop import InnerStop, Patience
from lightning_admm.training.textbook.updates import Update

# Besides at its end, a run is diagnosed half-way, once it has had this many iterations.
_EARLIEST = 10
_EARLIEST_IN_AN_ENDLESS_RUN = 100


class ADMM(Driver):
    """Trains the module so that its weights end up exactly in the constraints' sets.

    Args:
        constraints: One constraint, or a mapping from name patterns to a constraint or None. The
            first pattern that matches a parameter wins.
        rho: `"auto"` runs the tuning-free recipes. A number runs textbook ADMM with that ρ, and is
            needed for every option from `every_n_epochs` to `offload`.
        every_n_epochs: The length of an x-update. The default is one epoch.
        every_n_steps: The length of an x-update in optimizer steps, in place of epochs.
        update: `Randomized(p)` for ADMM-R, or `Soft(beta)` for ADMM-S.
        inner_stop: `Inexact(gamma)` or `Patience(monitor, n)`, to end an x-update early.
        order: After an x-update, `"dual-first"` updates λ and then y, as Huang et al. do.
            `"projection-first"` updates y and then λ, as Barratt and Sharma and Boyd et al. do.
        offload: Keep y and λ in CPU memory.
        biases: Let wildcard patterns take biases as well as weights.
    """

    def __init__(
        self,
        constraints: Constraint | Mapping[str, Constraint | None],
        *,
        rho: float | Literal["auto"] = "auto",
        every_n_epochs: int | None = None,
        every_n_steps: int | None = None,
        update: Update | None = None,
        inner_stop: InnerStop | None = None,
        order: Literal["dual-first", "projection-first"] = "dual-first",
        offload: bool = False,
        biases: bool = False,
    ) -> None:
        super().__init__(constraints, biases=biases)
        check_choice("order", order, "dual-first", "projection-first")
        self.rho, self._settings = rho, None
        self._looked = self._diagnosed = False
        if rho == "auto":
            options = {
                "every_n_epochs": every_n_epochs,
                "every_n_steps": every_n_steps,
                "update": update,
                "inner_stop": inner_stop,
            }
            given = [name for name, value in options.items() if value is not None]
            self._check_auto(given + ["order"] * (order != "dual-first") + ["offload"] * offload)
        else:
            check_number("rho, unless it is 'auto',", rho, 0, exclusive=True)
            self._settings = Settings(
                float(rho), every_n_epochs, every_n_steps, update or Update(), inner_stop, order, offload
            )
            for constraint in filter(None, self.constraints.values()):
                self._settings.update.check(constraint)

    def _check_auto(self, textbook_options: list[str]) -> None:
        convex = [repr(rule) for rule in self.constraints.values() if rule and rule.is_convex_term]
        if needs := textbook_options + convex:
            raise SetupError(
                f"{needs[0]} needs textbook ADMM, and rho is 'auto'. Set rho to a number, such as rho=1e-2."
            )

    def methods(self, trainer: Trainer, groups: Sequence[Group]) -> Sequence[Method]:
        if self._settings is None:
            return [auto_method(group) for group in groups]
        scheduler = checks.find(trainer, RhoScheduler)
        first = scheduler.rho_at(trainer.current_epoch, self._settings.rho) if scheduler else None
        return [
            Textbook(
                groups,
                replace(self._settings, next_rho=scheduler.after_iteration if scheduler else None),
                first,
            )
        ]

    def describe(self) -> str:
        if (settings := self._settings) is None:
            return "ADMM with rho='auto'"
        rule = f", {type(settings.inner_stop).__name__}" if settings.inner_stop else ""
        return f"textbook ADMM, {settings.update!r}, {settings.order}{rule}"

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        if stage == "fit" and self._settings is None and checks.find(trainer, RhoScheduler):
            self._check_auto(["RhoScheduler"])

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._settings is None and not timing.has_known_length(trainer):
            raise SetupError(
                "rho='auto' lays its recipe out over the run, and this run's length is unknown. Set "
                "max_steps, or max_epochs with data that has a length, or give a numeric rho."
            )
        if self._settings and isinstance(self._settings.inner_stop, Patience):
            _check_patience(trainer, self._settings, self._settings.inner_stop)
        self._looked = self._diagnosed = timing.is_dry_run(trainer)
        super().on_train_start(trainer, pl_module)
        self._note_changes_since_checkpoint(trainer)

    def _note_changes_since_checkpoint(self, trainer: Trainer) -> None:
        if not (self._fit and self._fit.run.started):
            return
        textbook, schedule = self._fit.run.textbook, self._fit.run.schedule
        if textbook and textbook.first_rho != textbook.settings.rho:
            warn(f"The checkpoint began at rho={textbook.first_rho:g}. This run goes on at rho={self.rho:g}.")
            textbook.rho = textbook.first_rho = textbook.settings.rho
        if not textbook and schedule.share(schedule.latest, timing.planned_end(trainer)) < schedule.progress:
            warn(
                f"The checkpoint had done {schedule.progress:.0%} of a shorter run, and the recipe does "
                "not go back to an earlier phase. To use the whole length, start a new run from its weights."
            )

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        super().on_train_batch_start(trainer, pl_module, batch, batch_idx)
        if (
            self._fit
            and (textbook := self._fit.run.textbook)
            and (scheduler := checks.find(trainer, RhoScheduler))
        ):
            textbook.rho = scheduler.rho_at(trainer.current_epoch, textbook.rho)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        super().on_train_batch_end(trainer, pl_module, outputs, batch, batch_idx)
        if self._looked or not (self._fit and (textbook := self._fit.run.textbook)):
            return
        if timing.has_known_length(trainer):
            due = textbook.iterations >= _EARLIEST and self._fit.run.schedule.progress >= 0.5
        else:
            due = textbook.iterations >= _EARLIEST_IN_AN_ENDLESS_RUN
        if due:
            self._looked = True
            if not checks.find(trainer, RhoScheduler):  # which may yet bring the remedy
                self._diagnose(textbook)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._fit and (textbook := self._fit.run.textbook):
            self._diagnose(textbook)
        super().on_train_end(trainer, pl_module)

    def _diagnose(self, textbook: Textbook) -> None:
        if not self._diagnosed and (message := diagnose(textbook.history)):
            self._diagnosed = True
            warn(message)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_validation_end(trainer, pl_module)
        rule = self._settings.inner_stop if self._settings else None
        if not (self._fit and isinstance(rule, Patience)):
            return
        if rule.monitor not in trainer.callback_metrics:
            if trainer.sanity_checking:  # a metric of the training step does not exist yet
                return
            raise SetupError(
                f"Patience monitors {rule.monitor!r}, which was not logged. Log it, or choose one of: "
                f"{', '.join(trainer.callback_metrics)}."
            )
        if textbook := self._fit.run.textbook:
            scores = shards.from_every_rank(float(trainer.callback_metrics[rule.monitor]))
            self._fit.run.hide()  # ending the x-update needs x
            textbook.score(sum(scores) / len(scores))
            self._fit.run.show()


def _check_patience(trainer: Trainer, settings: Settings, rule: Patience) -> None:
    """See that an x-update holds enough validations for the rule to end it early."""
    if not trainer.enable_validation:
        raise SetupError("Patience counts validations, and this run has none. Add validation data.")
    epoch, interval = trainer.num_training_batches, trainer.val_check_batch
    if interval is None or epoch == math.inf or timing.is_dry_run(trainer):
        return
    steps = settings.every_n_steps
    batches = steps * trainer.accumulate_grad_batches if steps else (settings.every_n_epochs or 1) * epoch
    # The validation after an x-update's last step comes too late.
    validations = math.ceil(batches / (interval * (trainer.check_val_every_n_epoch or 1))) - 1
    if validations <= rule.n:
        warn(
            f"Patience needs {rule.n + 1} validations to end an x-update early, and one holds {validations}. "
            "Raise every_n_epochs or every_n_steps, or validate more often with val_check_interval."
        )
