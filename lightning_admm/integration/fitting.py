"""One fit under constraints: what happens to the run at each moment of the Trainer's loop."""

from collections.abc import Sequence
from typing import Any

from lightning.pytorch import LightningModule, Trainer

from lightning_admm.callbacks.pretraining import Pretraining
from lightning_admm.core.targets import Group
from lightning_admm.errors import DivergenceError
from lightning_admm.integration import checks, endings, learning_rates, scores, streams, timing
from lightning_admm.integration.holder import holder_of, saved_record, weight_versions
from lightning_admm.integration.optimizer_steps import Steps
from lightning_admm.integration.replay import Replay
from lightning_admm.integration.reporting import Reporter
from lightning_admm.training import health, record
from lightning_admm.training.compression import Run
from lightning_admm.training.method import Clock, Starter
from lightning_admm.training.schedule import Schedule


class Fit:
    """Ties a `Run` to a Trainer and its module.

    Attributes:
        steps: Serves the optimizers' steps.
        shown: The fingerprints of the feasible weights that were last put on show.
    """

    def __init__(
        self,
        trainer: Trainer,
        module: LightningModule,
        groups: Sequence[Group],
        starter: Starter,
        description: str,
    ) -> None:
        self.trainer, self.module, self._holder = trainer, module, holder_of(module)
        self._replay = Replay(trainer, module)
        self.run = Run(module, groups, starter, description, self._replay)
        self._holder.run, self._holder.fit = self.run, self
        self._reporter, self.steps = Reporter(self.run), Steps(self.run)
        self._pretraining = checks.find(trainer, Pretraining)
        self.shown: list[int] = []
        self._step_before = 0
        self._random_states: list[streams.Streams] | None = None
        self._before_validation: streams.Streams | None = None
        self._training = self._complete = self._in_epoch = False

    def resume(self) -> None:
        """Go on from the checkpoint's record, or from the one that this Trainer's last fit left."""
        if (saved := self._record()) is not None:
            self.run.load_state_dict(saved["run"])
            self._random_states = saved.get("random")
        self._holder.saved, self._training = None, True
        self._step_before = self.trainer.global_step
        if self.run.started and self._pretraining:
            self._pretraining.restart(self.trainer, keep_state=True)

    def _record(self) -> record.Record | None:
        """The record of this same setup. Without one, earlier scores are those of other weights."""
        if (saved := saved_record(self.module)) is None:
            scores.forget_earlier_run(self.trainer)
        else:
            record.check_same_setup(saved, self.run)
        return saved

    def after_train_start(self) -> None:
        """Restore the random streams, now that nothing that only a resumed run does can draw from them."""
        trainer, states, self._random_states = self.trainer, self._random_states, None
        if states is None:
            return
        if len(states) == trainer.world_size:
            streams.restore(trainer, states[trainer.global_rank])
        streams.start_epoch_as_usual(trainer)
        self._before_validation = streams.capture(trainer)

    def before_batch(self, batch: Any, index: int) -> None:
        """End the dense phase when it is time, and prepare for the step."""
        trainer, run = self.trainer, self.run
        if self._holder.saved is not None:  # a tuner has tried some steps, and reloaded its checkpoint
            self.resume()
        if not run.started:
            self._while_dense(index)
        if any(method.is_easing_in for method in run.methods):
            scores.forget_for_early_stopping(trainer)
        self._in_epoch = True
        self._reporter.before_batch(trainer, self.module)
        self._replay.before_batch(batch, index)
        self.steps.attach(trainer.optimizers, automatic=self.module.automatic_optimization)

    def _while_dense(self, index: int) -> None:
        trainer, pretraining = self.trainer, self._pretraining
        if pretraining:
            scores.forget_for_early_stopping(trainer)
            if pretraining.is_on(trainer):
                return
            scores.demote_training_scores(trainer)
            pretraining.save_dense(trainer)
        here = timing.position(trainer, index)
        self.run.schedule = Schedule(origin=here, latest=here)
        self.run.start()
        if pretraining and pretraining.restart(trainer, keep_state=False):
            learning_rates.check_restarted_length(trainer)
        elif trainer.global_step:
            learning_rates.check_not_spent(trainer)

    def after_batch(self, index: int) -> None:
        """Update the run, and log."""
        trainer = self.trainer
        stepped = self.steps.stepped or trainer.global_step != self._step_before
        self._step_before = trainer.global_step
        self.steps.detach()
        self._replay.after_batch()
        self._advance(index + 1, stepped=stepped, epoch_ended=trainer.is_last_batch)
        self._before_validation = streams.capture(trainer) if trainer.enable_validation else None

    def after_epoch(self) -> None:
        """End an epoch that had no last batch, because the data ran out or the module skipped the rest."""
        if self._in_epoch and not (self._complete or self.trainer.should_stop):
            self.steps.detach()
            self._advance(0, stepped=False, epoch_ended=True)

    def _advance(self, batches_done: int, *, stepped: bool, epoch_ended: bool) -> None:
        trainer, run = self.trainer, self.run
        here, end = (
            timing.position(trainer, batches_done, epoch_ended=epoch_ended),
            timing.planned_end(trainer),
        )
        self._complete, self._in_epoch = run.schedule.share(here, end) >= 1, not epoch_ended
        pace = run.schedule.move(here, end) if stepped and run.started else 0.0
        logged = epoch_ended or self._complete or (stepped and timing.is_logged(trainer))
        if logged:
            run.check_finite()  # before a projection can hide what the optimizer did
        metrics = self._reporter.before_advance(trainer, logged, epoch_ended or self._complete)
        progress, passes = run.schedule.progress, run.schedule.passes(end)
        run.advance(Clock(progress, pace, stepped, epoch_ended, self._complete, logged, passes))
        if logged:
            self._reporter.log(trainer, metrics)

    def before_validation(self) -> None:
        """Put the feasible weights on show."""
        self.run.show()
        self.shown = health.fingerprints(self.run.targets)

    def rewind_streams(self) -> None:
        """Go back to the random state that validation found."""
        if self._before_validation is not None:
            streams.restore(self.trainer, self._before_validation)

    def after_validation(self) -> None:
        """Go back to the weights in training."""
        self.run.hide()
        self.rewind_streams()

    def finish(self) -> None:
        """Leave feasible weights in the module, and say if they are not what the full run would give."""
        self._holder.fit = None
        if self._training or self._record() is None:
            self.run.show()
            self._keep_record()
            checks.check_survivors(self.run.targets)
            endings.warn_if_cut(self.trainer, self.run, complete=self._complete)
        self.shown, self._holder.run = health.fingerprints(self.run.targets), None

    def abort(self, error: BaseException) -> None:
        """After an exception, leave feasible weights where that needs no other rank.

        Otherwise the run stays with the module, which then saves feasible weights or none.
        """
        self.steps.detach()
        self._holder.fit = None
        if not self._training:
            self.run.hide()
            self._holder.run = None
            return
        if isinstance(error, DivergenceError) or self.run.is_sharded:
            return
        for recalibrate in (self.trainer.world_size == 1, False):
            try:
                self.run.show(recalibrate=recalibrate, alone=True)
            except (Exception, KeyboardInterrupt):  # the step may fail again; the first error is raised
                continue
            self._keep_record()
            self._holder.run = None
            if not endings.is_refusal(error):
                endings.warn_if_cut(self.trainer, self.run, complete=self._complete)
            return

    def _keep_record(self) -> None:
        self._holder.saved = record.describe(self.run) | {"run": self.run.state_dict()}
        self._holder.versions = weight_versions(self.module)
