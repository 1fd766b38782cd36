"""The callback behind `ADMM` and the baselines. It tells a `Compression` what the Trainer's loop is doing."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor
from torch.optim import Optimizer

from lightning_admm.constraints import Constraint
from lightning_admm.core.layouts import InputAxes, check_input_axes
from lightning_admm.core.patterns import as_rules
from lightning_admm.errors import DivergenceError, SetupError
from lightning_admm.integration import (
    axes,
    channels,
    checkpoints,
    checks,
    hooks,
    internals,
    learning_rates,
    replay,
    scores,
    streams,
)
from lightning_admm.integration.reporting import Reporter
from lightning_admm.training import health
from lightning_admm.training.algorithms import Algorithm
from lightning_admm.training.compression import Compression
from lightning_admm.training.method import Position

_OF_ONE_FIT = ("_run", "_reporter", "_penalties", "_streams", "_is_fitting", "_has_ended")


class ConstraintCallback(Callback):
    """Trains the module under constraints, by the algorithm that a subclass names."""

    _is_fitting = _has_ended = False
    input_axes: InputAxes | None = None

    def __init__(
        self,
        constraints: Constraint | Mapping[str, Constraint | None],
        *,
        biases: bool = False,
        input_axes: InputAxes | None = None,
    ) -> None:
        self.constraints, self.biases = as_rules(constraints), biases
        check_input_axes(input_axes)
        self.input_axes = input_axes

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _OF_ONE_FIT}

    def algorithm(self, trainer: Trainer) -> Algorithm:
        """How to train."""
        raise NotImplementedError

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._is_fitting = self._has_ended = False
        if stage == "fit":
            checks.check_trainer(trainer)
            internals.find(trainer, "ConstraintCallback")
            every, averaging = internals.callbacks(trainer), internals.find(trainer, "WeightAveraging")
            if averaging and (first := every.index(averaging)) < (own := every.index(self)):
                every.insert(own, every.pop(first))  # it is to average the weights that our update leaves
        hooks.wrap_hooks(pl_module)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        hooks.unwrap_hooks(pl_module)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        run = self._run = Compression.driven(
            pl_module,
            self.constraints,
            self.algorithm(trainer),
            biases=self.biases,
            input_axes=self.input_axes,
            observe=partial(axes.layouts_in, pl_module),
            may_wait=bool(internals.callbacks(trainer, "BaseFinetuning")),
        )
        if run.needs_trace and hooks.state_of(pl_module).record(pl_module) is None:
            channels.trace_example(run, pl_module)
        checks.check_model(trainer, run)
        self._takes_batches = replay.takes_batches(pl_module)
        run.shows_progress = trainer.is_global_zero and trainer.progress_bar_callback is not None
        if averaging := internals.find(trainer, "WeightAveraging"):
            average = internals.average_of(averaging)  # a copy from before the module took its precision
            run.weights.average = average.double() if trainer.precision == "64-true" else average
        state = hooks.state_of(pl_module)
        state.run, state.callback, self._reporter = run, self, Reporter(run)
        self._is_fitting, self._is_training, self._in_epoch, self._was_scored = True, False, False, True
        self._penalties: list[Tensor] = []
        self._resumed_streams: list[streams.Streams] | None = None
        self._streams: streams.Streams | None = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Go on from the checkpoint's record, or from the one that this Trainer's last fit left."""
        if not self._is_fitting:
            return
        run, state = self._run, hooks.state_of(pl_module)
        run.has_known_length = internals.has_known_length(trainer)
        if run.algorithm.needs_length and not run.has_known_length:
            raise SetupError(
                "rho='auto' lays its recipe out over the run, and this run's length is unknown. Set "
                "max_steps, or max_epochs with data that has a length, or give a numeric rho."
            )
        if saved := state.record(pl_module):
            run.restore(saved)
            run.warn_if_longer(internals.planned_end(trainer))
            self._resumed_streams = saved.get("random")
        else:
            scores.forget_earlier_run(trainer)
        state.saved, self._is_training, self._step_before = None, True, trainer.global_step
        if run.started and (pretraining := internals.find(trainer, "Pretraining")):
            pretraining.restart(trainer, keep_state=True)
        learning_rates.take_plateau_steps(trainer, saved.get("plateau", []) if saved else [])

    def after_train_start(self, trainer: Trainer) -> None:
        """Restore the random streams, now that nothing that only a resumed run does can draw from them."""
        states, self._resumed_streams = self._resumed_streams, None
        if states is not None:
            if len(states) == trainer.world_size:
                streams.restore(trainer, states[trainer.global_rank])
            streams.start_epoch_as_usual(trainer)
            self._streams = streams.capture(trainer)

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if not self._is_fitting:
            return
        run = self._run
        if hooks.state_of(pl_module).saved is not None:  # a tuner has tried some steps, and reloaded
            ConstraintCallback.on_train_start(self, trainer, pl_module)
        self._admit(trainer, internals.position(trainer, batch_idx))
        if run.needs_trace:
            channels.trace_batch(run, pl_module, batch, batch_idx)
        if not run.started:
            self._start_if_due(trainer, batch_idx)
        if self._was_scored and any(method.is_easing_in for method in run.methods):
            scores.forget_for_early_stopping(trainer)
        if {method.phase for method in run.methods} != self._reporter.phases:
            self._reporter.announce(trainer)
        self._in_epoch, self._was_scored, self._penalties = True, False, []
        if self._takes_batches:
            run.batches.note(batch, partial(replay.training_step, pl_module, batch_idx))
        run.stepper.watch(trainer.optimizers, loss_has_penalty=pl_module.automatic_optimization)

    def _admit(self, trainer: Trainer, position: Position) -> None:
        is_due = any(p.requires_grad for p in self._run.waiting.values())
        if is_due and self._run.admit(trainer.optimizers, position):
            scores.forget_earlier_run(trainer)  # in which those weights were dense

    def _start_if_due(self, trainer: Trainer, batch_idx: int) -> None:
        if pretraining := internals.find(trainer, "Pretraining"):
            scores.forget_for_early_stopping(trainer)
            if pretraining.is_on(trainer):
                return
            scores.demote_training_scores(trainer)
            pretraining.save_dense(trainer)
        self._run.start(internals.position(trainer, batch_idx))
        if average := self._run.weights.average:
            average.n_averaged.zero_()  # dense weights stay out of it
        if pretraining and pretraining.restart(trainer, keep_state=False):
            learning_rates.check_restarted_length(trainer)
        elif trainer.global_step:
            learning_rates.check_not_spent(trainer)

    def penalty(self) -> Tensor:
        """The differentiable penalty, noted so that `with_penalty` does not add it again."""
        self._penalties.append(self._run.penalty())
        return self._penalties[-1]

    @torch.compiler.disable
    def with_penalty(self, module: LightningModule, output: Any) -> Any:
        """Note the task loss, and add the penalty's value. Its gradient is added once per optimizer step."""
        loss = output.get("loss") if isinstance(output, Mapping) else output
        if self._run.weights.are_shown or not isinstance(loss, Tensor):
            return output
        included, self._penalties = [term for term in self._penalties if _depends_on(loss, term)], []
        self._reporter.loss = loss.detach() - sum(t.detach() for t in included) if included else loss.detach()
        if (
            included
            or not module.automatic_optimization
            or (penalty := self._run.stepper.penalty_value()) is None
        ):
            return output
        self._reporter.penalty = penalty
        return {**output, "loss": loss + penalty} if isinstance(output, Mapping) else loss + penalty

    def on_before_optimizer_step(
        self, trainer: Trainer, pl_module: LightningModule, optimizer: Optimizer
    ) -> None:
        """This comes before clipping. A fused optimizer's gradients are still scaled here."""
        if self._is_fitting and pl_module.automatic_optimization:
            scaler, scale = getattr(trainer.precision_plugin, "scaler", None), 1.0
            if scaler is not None and getattr(optimizer, "_step_supports_amp_scaling", False):
                scale = scaler.scale(torch.ones((), device=trainer.strategy.root_device))  # without a wait
            self._run.stepper.add_penalty_gradients(optimizer, scale)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if not self._is_fitting:
            return
        stepped = self._run.stepper.stepped or trainer.global_step != self._step_before
        self._step_before, is_last = trainer.global_step, trainer.is_last_batch
        # A resumed run has no batch of an earlier epoch.
        self._run.batches.keep(batch_idx + 1 if is_last else trainer.num_training_batches)
        self._advance(trainer, batch_idx + 1, stepped=stepped, epoch_ended=is_last)
        self._streams = streams.capture(trainer) if internals.may_validate(trainer) else None

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """End an epoch that had no last batch, because the data ran out or the module skipped the rest."""
        self._was_scored = True
        if self._is_fitting and self._in_epoch and not (self._run.clock.run_ended or trainer.should_stop):
            self._advance(trainer, 0, stepped=False, epoch_ended=True)

    def _advance(self, trainer: Trainer, batches_done: int, *, stepped: bool, epoch_ended: bool) -> None:
        run, reporter = self._run, self._reporter
        run.stepper.unwatch()
        here = internals.position(trainer, batches_done, epoch_ended=epoch_ended)
        end, self._in_epoch = internals.planned_end(trainer), not epoch_ended
        closes = epoch_ended or run.schedule.share(here, end) >= 1
        reporter.losses += [] if reporter.loss is None else [reporter.loss]
        if logged := closes or (stepped and internals.is_logged(trainer)):
            run.check_finite()  # before a projection can hide what the optimizer did
            figures = reporter.figures(trainer, closes)
        reporter.loss = reporter.penalty = None
        run.stepper.advance(here, end, stepped=stepped, epoch_ended=epoch_ended, logged=logged)
        if logged:
            reporter.log(trainer, figures)

    def before_validation(self) -> None:
        """No validation hook has run yet: put the feasible weights on show."""
        self._run.show()
        self._shown, self._was_scored = health.fingerprints(self._run.targets), True

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._is_fitting:
            self.on_test_start(trainer, pl_module)

    def on_validation_batch_start(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._is_fitting and self._run.needs_trace and batch_idx == dataloader_idx == 0:
            checks.check_untouched(self._run.targets, self._shown)
            channels.trace_for_now(self._run, pl_module, batch)
            self._shown = health.fingerprints(self._run.targets)

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._is_fitting and batch_idx == dataloader_idx == 0:
            checks.check_untouched(self._run.targets, self._shown)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Go back to the random state that validation found, as a checkpoint may be saved next."""
        if self._is_fitting and self._streams is not None:
            streams.restore(trainer, self._streams)

    def after_validation(self, trainer: Trainer) -> None:
        """Every validation hook has run: go back to the weights in training."""
        self._run.weights.hide()
        ConstraintCallback.on_validation_end(self, trainer, trainer.lightning_module)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        checks.check_feasible(pl_module, self.constraints, self.biases, self.input_axes)

    on_predict_start = on_test_start

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """After a fit, a module without the mixin has its own hooks back."""
        if not hooks.is_wrapped(pl_module.on_save_checkpoint):
            checkpoints.around_save(hooks.state_of(pl_module), pl_module, lambda: None, checkpoint)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._is_fitting:
            return
        run, state = self._run, hooks.state_of(pl_module)
        if not self._is_training and (saved := state.record(pl_module)):  # a finished run was resumed
            run.check_same_setup(saved)
            state.run = None
        else:
            if not self._is_training:
                scores.forget_earlier_run(trainer)
            self._admit(trainer, run.schedule.latest)
            run.finish()
            state.release(pl_module)
        state.callback, self._shown = None, health.fingerprints(run.targets)
        self._is_fitting, self._has_ended = False, True

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """A fit with no step left to take skips `on_train_end`."""
        self.on_train_end(trainer, pl_module)
        if self._has_ended:
            run, self._has_ended = self._run, False
            del self._run, self._reporter
            if not run.is_sharded:
                checks.check_still_feasible(run.groups, self._shown)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        """Leave feasible weights where that needs no other rank.

        Otherwise the run stays with the module, which then saves feasible weights or none.
        """
        state = hooks.state_of(pl_module)
        if self._is_fitting:
            run, self._is_fitting, state.callback = self._run, False, None
            run.stepper.unwatch()
            if not self._is_training:
                run.weights.hide()
                state.run = None
            elif not (isinstance(exception, DivergenceError) or run.is_sharded) and _show_alone(trainer, run):
                state.release(pl_module)
                if not internals.is_refusal(exception):
                    run.warn_if_cut()
        if state.run is None:
            hooks.unwrap_hooks(pl_module)


class Companion(Callback):
    """Settings that the `ADMM` callback reads, so that the order of the callbacks does not matter."""

    needs = "ConstraintCallback"

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit" and not internals.callbacks(trainer, self.needs):
            raise SetupError(
                f"{type(self).__name__} does nothing without an ADMM callback. Add one, or remove this."
            )


def _show_alone(trainer: Trainer, run: Compression) -> bool:
    for recalibrate in (trainer.world_size == 1, False):
        try:
            run.show(recalibrate=recalibrate, alone=True)
        except (Exception, KeyboardInterrupt):  # the step may fail again; the first error is raised
            continue
        return True
    return False


def _depends_on(loss: Tensor, term: Tensor) -> bool:
    seen, pending = set(), [loss.grad_fn]
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            pending += [child for child, _ in node.next_functions]
    return term.grad_fn in seen
