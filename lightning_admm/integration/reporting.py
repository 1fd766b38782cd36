"""Send figures to the loggers and the progress bar."""

import math
from collections.abc import Mapping

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_info

from lightning_admm.core import shards
from lightning_admm.errors import warn
from lightning_admm.training.compression import Run
from lightning_admm.training.method import Phase

_ANNOUNCEMENTS = {
    Phase.PRETRAINING: "dense pretraining; validation scores the projected weights",
    Phase.ADMM: "ADMM",
    Phase.STRAIGHT_THROUGH: "straight-through training at feasible weights",
    Phase.FIXED_MASK: "finishing by training under a fixed mask",
    Phase.PROJECTED_GRADIENT: "projected gradient descent",
    Phase.UNCONSTRAINED: "unconstrained training; validation scores the projected weights",
}


def publish(
    trainer: Trainer, metrics: Mapping[str, float], bar: Mapping[str, float | str], *, in_batch: bool
) -> None:
    """Log figures on Lightning's own step axis. `self.log` would round byte counts to float32."""
    tensors = {name: torch.tensor(value, dtype=torch.float64) for name, value in metrics.items()}
    trainer.callback_metrics.update(tensors)
    trainer.logged_metrics.update(tensors)
    trainer.progress_bar_metrics.update(bar)  # type: ignore[arg-type]
    step = max(trainer.fit_loop.epoch_loop._batches_that_stepped - (not in_batch), 0)
    for logger in trainer.loggers:
        logger.log_metrics({**metrics, "epoch": trainer.current_epoch}, step=step)


def say(trainer: Trainer, module: LightningModule, text: str) -> None:
    """Show a line without breaking the progress bar."""
    (module.print if trainer.progress_bar_callback else rank_zero_info)(text)


class Reporter:
    """Logs a run's figures, and announces each phase."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._losses: list[torch.Tensor] = []
        self._finite = self._not_finite = 0
        self._warned = False
        self._phases: set[Phase] = set()

    def before_batch(self, trainer: Trainer, module: LightningModule) -> None:
        """Announce the phases that begin with this batch."""
        phases = {method.phase for method in self._run.methods}
        for phase in sorted(phases - self._phases):
            say(
                trainer,
                module,
                f"Phase {phase.value} from step {trainer.global_step}: {_ANNOUNCEMENTS[phase]}.",
            )
        self._phases = phases

    def before_advance(self, trainer: Trainer, logged: bool, epoch_ended: bool) -> dict[str, float]:
        """Take in the batch's loss. For a logged step, give the figures that the update will change."""
        run = self._run
        if run.task_loss is not None:
            self._losses.append(run.task_loss if run.task_loss.ndim == 0 else run.task_loss.mean())
        penalty, run.penalty, run.task_loss = run.penalty, None, None
        if not logged:
            return {}
        metrics: dict[str, float] = {"admm/phase": min(method.phase for method in run.methods).value}
        own, self._losses = torch.stack(self._losses).tolist() if self._losses else [], []
        if losses := [loss for losses in shards.from_every_rank(own) for loss in losses]:
            metrics["admm/task_loss"] = sum(losses) / len(losses)
        self._check_losses(trainer, losses, epoch_ended)
        if run.textbook:
            metrics["admm/penalty"] = float(run.textbook.penalty_value() if penalty is None else penalty)
        if run.started:
            metrics["admm/rho"] = max(method.rho for method in run.methods)
        return metrics

    def _check_losses(self, trainer: Trainer, losses: list[float], epoch_ended: bool) -> None:
        """The weights are still finite, so the module or a gradient scaler may be skipping such steps."""
        finite = sum(map(math.isfinite, losses))
        self._finite, self._not_finite = self._finite + finite, self._not_finite + len(losses) - finite
        if not epoch_ended:
            return
        finite, others, self._finite, self._not_finite = self._finite, self._not_finite, 0, 0
        if others and not finite:
            raise self._run.diverged(f"the loss was NaN or infinite throughout epoch {trainer.current_epoch}")
        if others and not self._warned and getattr(trainer.precision_plugin, "scaler", None) is None:
            self._warned = True
            warn(
                f"The loss was NaN or infinite in {others} of {others + finite} batches of epoch "
                f"{trainer.current_epoch}, though the weights are finite. Check the data and the loss."
            )

    def log(self, trainer: Trainer, metrics: dict[str, float]) -> None:
        """Log those figures with the latest residuals."""
        residuals = self._run.residuals
        bar: dict[str, float | str] = {
            "phase": Phase(int(metrics["admm/phase"])).name.lower().replace("_", "-")
        }
        if residuals.entries or metrics["admm/phase"] == Phase.FIXED_MASK:
            metrics["admm/primal_residual"], metrics["admm/dual_residual"] = residuals.primal, residuals.dual
            metrics["admm/relative_gap"] = bar["gap"] = residuals.relative_gap
            metrics["admm/codes_changed"] = residuals.codes_changed
        publish(trainer, metrics, bar, in_batch=True)
