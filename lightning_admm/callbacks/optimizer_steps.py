"""Notice optimizer steps, and put the penalty into them exactly once."""

from typing import Any

from lightning.pytorch import Trainer
from torch import Tensor
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

from lightning_admm.core.run import Run


def _parameters(optimizer: Optimizer) -> list[Tensor]:
    return [parameter for group in optimizer.param_groups for parameter in group["params"]]


def before_automatic_step(run: Run, trainer: Trainer, optimizer: Optimizer) -> None:
    """Act after backward and before clipping. A fused optimizer's gradients are still scaled here."""
    scaler = getattr(trainer.precision_plugin, "scaler", None)
    scaled = scaler is not None and getattr(optimizer, "_step_supports_amp_scaling", False)
    run.before_step(_parameters(optimizer), scaler.get_scale() if scaler and scaled else 1.0)


class ManualSteps:
    """Hooks on the optimizers themselves, since Lightning does not see the steps of an unwrapped one."""

    def __init__(self, run: Run) -> None:
        self._run, self.stepped = run, False
        self._handles: list[RemovableHandle] = []

    def attach(self, optimizers: list[Optimizer]) -> None:
        """Watch these optimizers for one batch."""
        self.detach()
        self.stepped = False
        self._handles = [optimizer.register_step_pre_hook(self._before_step) for optimizer in optimizers]

    def detach(self) -> None:
        """Stop watching."""
        while self._handles:
            self._handles.pop().remove()

    def _before_step(
        self, optimizer: Optimizer, args: Any, kwargs: dict[str, Any]
    ) -> tuple[Any, dict[str, Any]] | None:
        self.stepped = True
        run, closure = self._run, args[1] if len(args) > 1 else kwargs.get("closure")
        scale = getattr(optimizer, "grad_scale", None)
        if closure is None:
            run.before_step(_parameters(optimizer), 1.0 if scale is None else scale)
            return None

        def penalised() -> Any:
            loss = closure()
            # A line search compares values, so they must hold the penalty that the gradients do.
            if loss is not None and run.textbook and not run.textbook.is_counted:
                loss = loss + run.textbook.penalty_value()
            run.before_step(_parameters(optimizer), 1.0)
            return loss

        return args[:1], kwargs | {"closure": penalised}
