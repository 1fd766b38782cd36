"""One fit under constraints: what happens to the run at each moment of the Trainer's loop."""

from collections.abc import Sequence
from typing import Any

from lightning.pytorch import LightningModule, Trainer

from lightning_admm.callbacks import checks, timing
from lightning_admm.callbacks.optimizer_steps import ManualSteps
from lightning_admm.callbacks.pretraining import Pretraining
from lightning_admm.callbacks.replay import Replay
from lightning_admm.callbacks.reporting import Reporter
from lightning_admm.core import record, shards
from lightning_admm.core.method import Clock, Starter
from lightning_admm.core.randomness import random_state, set_random_state
from lightning_admm.core.run import Run
from lightning_admm.core.schedule import Schedule
from lightning_admm.core.targets import Group
from lightning_admm.errors import DivergenceError, warn
from lightning_admm.mixin import holder_of, saved_record, weight_versions


class Fit:
    """Ties a `Run` to a Trainer and its module."""

    def __init__(
        self,
        trainer: Trainer,
        module: LightningModule,
        groups: Sequence[Group],
        starter: Starter,
        description: str,
    ) -> None:
        self.trainer, self.module = trainer, module
        self._replay = Replay(trainer, module)
        self.run = holder_of(module).run = Run(module, groups, starter, description, self._replay)
        self._reporter, self._manual = Reporter(self.run), ManualSteps(self.run)
        self._pretraining = checks.find(trainer, Pretraining)
        self._step_before = 0
        self._generators: dict[str, Any] | None = None
        self._training = self._complete = False

    def resume(self) -> None:
        """Go on from the checkpoint's record, or from the one that this Trainer's last fit left."""
        saved, holder = saved_record(self.module), holder_of(self.module)
        if saved is not None:
            record.check_same_setup(saved, self.run)
            self.run.load_state_dict(saved["run"])
        holder.saved, self._training = None, True
        if self.run.started and self._pretraining:
            self._pretraining.restart(self.trainer, keep_state=True)

    def before_batch(self, batch: Any, index: int) -> None:
        """End the dense phase when it is time, and prepare for the step."""
        trainer, run = self.trainer, self.run
        if not run.started:
            self._while_dense(index)
        self._reporter.before_batch(trainer, self.module)
        self._replay.before_batch(batch, index)
        self._step_before = trainer.global_step
        if not self.module.automatic_optimization:
            self._manual.attach(trainer.optimizers)

    def _while_dense(self, index: int) -> None:
        trainer, pretraining = self.trainer, self._pretraining
        if pretraining:
            pretraining.hold_early_stopping(trainer)
            if pretraining.is_on(trainer):
                return
            pretraining.save_dense(trainer)
        here = timing.position(trainer, index)
        self.run.schedule = Schedule(origin=here, latest=here)
        self.run.start()
        if pretraining:
            pretraining.restart(trainer, keep_state=False)

    def after_batch(self, index: int) -> None:
        """Update the run, and log."""
        trainer, run = self.trainer, self.run
        self._manual.detach()
        self._replay.after_batch()
        stepped = self._manual.stepped or trainer.global_step != self._step_before
        here = timing.position(trainer, index + 1, epoch_ended=trainer.is_last_batch)
        end = timing.planned_end(trainer)
        self._complete = run.schedule.share(here, end) >= 1
        pace = run.schedule.move(here, end) if stepped and run.started else 0.0
        logged = trainer.is_last_batch or self._complete or (stepped and timing.is_logged(trainer))
        metrics = self._reporter.before_advance(logged)
        run.advance(
            Clock(run.schedule.progress, pace, stepped, trainer.is_last_batch, self._complete, logged)
        )
        if logged:
            run.check_finite()
            self._reporter.log(trainer, metrics)
        self._generators = random_state(trainer.strategy.root_device) if trainer.enable_validation else None

    def after_validation(self) -> None:
        """Go back to the weights in training, and to the random state that validation found."""
        self.run.hide()
        if self._generators is not None:
            set_random_state(self._generators, self.trainer.strategy.root_device)
            self._generators = None

    def finish(self) -> None:
        """Leave feasible weights in the module, and say if they are not what the full run would give."""
        if self._training or saved_record(self.module) is None:
            self.run.show()
            self._keep_record()
            checks.check_survivors(self.run.targets)
            if not (self.run.started and self._complete):
                self._warn_cut()
        holder_of(self.module).run = None

    def abort(self, error: BaseException) -> None:
        """After an exception, leave feasible weights where that needs no other rank.

        Otherwise the run stays with the module, which then saves feasible weights or none.
        """
        self._manual.detach()
        if not self._training:
            holder_of(self.module).run = None
            return
        if isinstance(error, DivergenceError) or any(
            shards.is_sharded(t.parameter) for t in self.run.targets
        ):
            return
        for recalibrate in (self.trainer.world_size == 1, False):
            try:
                self.run.show(recalibrate=recalibrate)
            except (
                Exception,
                KeyboardInterrupt,
            ):  # the user's step may fail again; the first error is raised
                continue
            self._keep_record()
            holder_of(self.module).run = None
            self._warn_cut()
            return

    def _keep_record(self) -> None:
        holder = holder_of(self.module)
        holder.saved = record.describe(self.run) | {"run": self.run.state_dict()}
        holder.versions = weight_versions(self.module)

    def _warn_cut(self) -> None:
        done = (
            f"at {self.run.schedule.progress:.0%} of its schedule"
            if self.run.started
            else "before its constrained phase"
        )
        if self.run.started and not timing.has_known_length(self.trainer):
            return
        warn(
            f"The run was cut short {done}. The weights are feasible, but likely less accurate than a full "
            "run's. Resume from a checkpoint, or set max_epochs or max_steps to the length you want."
        )
