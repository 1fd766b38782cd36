"""Send figures to the loggers and the progress bar."""

import math
from collections.abc import Mapping

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import rank_zero_info

from lightning_admm.core import shards
from lightning_admm.errors import warn
from lightning_admm.integration import internals
from lightning_admm.training.auto.start import WAITING
from lightning_admm.training.compression import Compression
from lightning_admm.training.method import Phase

_ANNOUNCEMENTS = {
    Phase.PRETRAINING: "dense pretraining; validation scores the projected weights",
    Phase.ADMM: "ADMM",
    Phase.STRAIGHT_THROUGH: "straight-through training at feasible weights",
    Phase.FIXED_MASK: "finishing by training under a fixed mask",
    Phase.PROJECTED_GRADIENT: "projected gradient descent",
    Phase.UNCONSTRAINED: "unconstrained training; validation scores the projected weights",
    Phase.CALIBRATING: WAITING,
}


def _say(trainer: Trainer, message: str) -> None:
    """Print without breaking the progress bar."""
    (trainer.lightning_module.print if trainer.progress_bar_callback else rank_zero_info)(message)


def publish(
    trainer: Trainer, metrics: Mapping[str, float], bar: Mapping[str, float | str], *, in_batch: bool
) -> None:
    """Log figures on Lightning's own step axis. `self.log` would round byte counts to float32."""
    tensors = {name: torch.tensor(value, dtype=torch.float64) for name, value in metrics.items()}
    trainer.callback_metrics.update(tensors)
    trainer.logged_metrics.update(tensors)
    trainer.progress_bar_metrics.update(bar)  # type: ignore[arg-type]
    step = internals.logger_step(trainer, in_batch=in_batch)
    for logger in trainer.loggers:
        logger.log_metrics({**metrics, "epoch": trainer.current_epoch}, step=step)


class Reporter:
    """Logs a run's figures, and announces each phase.

    Attributes:
        loss: The task loss of the current batch.
        penalty: The penalty that was added to it.
        losses: The task losses since the last log.
        phases: The phases that were last announced.
    """

    def __init__(self, run: Compression) -> None:
        self._run = run
        self.loss: torch.Tensor | None = None
        self.penalty: torch.Tensor | None = None
        self.losses: list[torch.Tensor] = []
        self._finite = self._not_finite = 0
        self._warned = False
        self.phases: set[Phase] = set()

    def announce(self, trainer: Trainer) -> None:
        """Announce the phases that begin with this batch."""
        phases = {method.phase for method in self._run.methods}
        for phase in sorted(phases - self.phases):
            _say(trainer, f"From step {trainer.global_step}: {_ANNOUNCEMENTS[phase]}.")
        self.phases = phases

    def figures(self, trainer: Trainer, epoch_ended: bool) -> dict[str, float]:
        """The figures that the update will change."""
        run = self._run
        metrics: dict[str, float] = {"admm/phase": min(method.phase for method in run.methods).value}
        own, self.losses = (
            torch.stack([loss.mean() for loss in self.losses]).tolist() if self.losses else [],
            [],
        )
        if losses := [loss for losses in shards.from_every_rank(own) for loss in losses]:
            metrics["admm/task_loss"] = sum(losses) / len(losses)
        self._check_losses(trainer, losses, epoch_ended)
        if (penalty := run.stepper.penalty_value() if self.penalty is None else self.penalty) is not None:
            metrics["admm/penalty"] = float(penalty)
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
        if (gain := self._run.step_gain()) is not None:
            metrics["admm/step_gain"] = gain
        if news := self._run.news_of_longer_steps():
            _say(trainer, news)
        publish(trainer, metrics, bar, in_batch=True)
