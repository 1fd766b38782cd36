"""Notice optimizer steps, and put the penalty into them exactly once."""

from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor
from torch.optim import Optimizer, SparseAdam
from torch.utils.hooks import RemovableHandle

from lightning_admm.training.compression import Run


class Steps:
    """Lightning's hook serves an automatic step, before clipping. Hooks on the optimizers serve the rest.

    Those are the steps of manual optimization, and of an optimizer that the module has unwrapped.

    Attributes:
        stepped: Whether an optimizer has stepped since `attach`.
    """

    def __init__(self, run: Run) -> None:
        self._run, self.stepped = run, False
        self._handles: list[RemovableHandle] = []
        self._automatic = self._served = self._stepping = False

    def attach(self, optimizers: list[Optimizer], *, automatic: bool) -> None:
        """Watch these optimizers for one batch."""
        self.detach()
        self._automatic, self._served, self._stepping = automatic, False, False
        for optimizer in optimizers:
            self._handles.append(optimizer.register_step_pre_hook(self._before_step))
            self._handles.append(optimizer.register_step_post_hook(self._after_step))

    def detach(self) -> None:
        """Stop watching."""
        self.stepped = False
        while self._handles:
            self._handles.pop().remove()

    def before_automatic_step(self, trainer: Trainer, optimizer: Optimizer) -> None:
        """Act after backward and before clipping. A fused optimizer's gradients are still scaled here."""
        scaler, scale = getattr(trainer.precision_plugin, "scaler", None), 1.0
        if scaler is not None and getattr(optimizer, "_step_supports_amp_scaling", False):
            scale = scaler.scale(torch.ones((), device=trainer.strategy.root_device))  # without a wait
        self._serve(optimizer, scale)
        self._served = True

    def _serve(self, optimizer: Optimizer, scale: float | Tensor | None) -> None:
        parameters = [parameter for group in optimizer.param_groups for parameter in group["params"]]
        self._run.before_step(parameters, 1.0 if scale is None else scale)
        for parameter in parameters if isinstance(optimizer, SparseAdam) else ():
            if parameter.grad is not None and not parameter.grad.is_sparse:
                parameter.grad = parameter.grad.to_sparse(1)

    def _before_step(
        self, optimizer: Optimizer, args: Any, kwargs: dict[str, Any]
    ) -> tuple[Any, dict[str, Any]] | None:
        if self._stepping:  # a subclass's step has called its base's
            return None
        self.stepped = self._stepping = True
        run, closure = self._run, args[1] if len(args) > 1 else kwargs.get("closure")
        if closure is None:
            if not self._served:
                self._serve(optimizer, getattr(optimizer, "grad_scale", None))
            return None

        def penalised() -> Any:
            self._served = False
            loss = closure()
            # A line search compares values, so they must hold the penalty that the gradients do.
            if loss is not None and not self._automatic and run.textbook and not run.textbook.is_counted:
                loss = loss + run.textbook.penalty_value()
            if not self._served:
                self._serve(optimizer, None)
            return loss

        if len(args) > 1:
            return (args[0], penalised, *args[2:]), kwargs
        return args, kwargs | {"closure": penalised}

    def _after_step(self, *_: Any) -> None:
        self._stepping = False
