"""Take a run's methods through each optimizer step: add the penalty, show the gradients, and advance."""

import sys
import traceback
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.optim import Optimizer, SparseAdam
from torch.utils.hooks import RemovableHandle

from lightning_admm.training.method import Method, Phase, Position

if TYPE_CHECKING:
    from lightning_admm.training.compression import Compression
    from lightning_admm.training.plain_loop import PlainLoop


def parameters_of(optimizer: Optimizer) -> list[Tensor]:
    """The parameters of all its groups."""
    return [parameter for group in optimizer.param_groups for parameter in group["params"]]


def sum_of(terms: Iterable[Tensor | None]) -> Tensor | None:
    """The sum of those that are there."""
    given = [term for term in terms if term is not None]
    return sum(given[1:], given[0]) if given else None


class Stepper:
    """Sees to it that each step gets the penalty exactly once.

    Attributes:
        stepped: Whether an optimizer has stepped since `watch`.
    """

    def __init__(self, compression: "Compression") -> None:
        self._run = compression
        self._rate: float | Tensor = 0.0
        self._handles: list[RemovableHandle] = []
        self.watch([])

    def watch(
        self,
        optimizers: Iterable[Optimizer],
        loop: "PlainLoop | None" = None,
        *,
        loss_has_penalty: bool = False,
    ) -> None:
        """Hook the steps of these optimizers. A `loop` hears of each one's start and end."""
        self.unwatch()
        self._loop, self._loss_has_penalty = loop, loss_has_penalty
        for optimizer in optimizers:
            self._handles.append(optimizer.register_step_pre_hook(self._before_step))
            self._handles.append(optimizer.register_step_post_hook(self._after_step))

    def unwatch(self) -> None:
        """Remove those hooks."""
        self.stepped, self._penalised, self._depth = False, False, 0
        while self._handles:
            self._handles.pop().remove()

    def _before_step(self, optimizer: Optimizer, args: Any, kwargs: Any) -> tuple[Any, Any] | None:
        if self._loop:
            self._loop.before_step()
        # A step that raised has left no frame of torch's wrapper, which calls this hook.
        wrappers = (frame.f_code for frame, _ in traceback.walk_stack(sys._getframe(1)))
        is_nested = bool(self._depth) and next(wrappers) in wrappers
        self.stepped, self._depth = True, self._depth + 1 if is_nested else 1
        if is_nested:  # a subclass's step has called its base's
            return None
        closure = args[1] if len(args) > 1 else kwargs.get("closure")
        if closure is None:
            self._observe(optimizer)
            return None

        def penalised() -> Any:
            loss = closure()
            # A line search compares values, so they must hold the penalty that the gradients do.
            is_counted = self._loss_has_penalty or any(method.is_counted for method in self._run.methods)
            if loss is not None and not is_counted:
                loss = loss if (penalty := self.penalty_value()) is None else loss + penalty
            self._observe(optimizer)
            return loss

        return (
            ((args[0], penalised, *args[2:]), kwargs)
            if len(args) > 1
            else (args, kwargs | {"closure": penalised})
        )

    def _after_step(self, *_: Any) -> None:
        self._depth -= 1
        if self._loop and not self._depth:
            self._loop.after_step()

    def penalty_value(self) -> Tensor | None:
        """The penalty outside autograd, if there is one."""
        return sum_of(method.penalty_value() for method in self._run.methods)

    def add_penalty_gradients(self, optimizer: Optimizer, gradient_scale: float | Tensor) -> None:
        """Add them for this optimizer's next step. If nobody has by then, the step's hook does."""
        methods, stepping = self._stepped_by(optimizer)
        for method in methods:
            method.add_penalty_gradients(stepping, gradient_scale)
        for parameter in parameters_of(optimizer) if isinstance(optimizer, SparseAdam) else ():
            if parameter.grad is not None and not parameter.grad.is_sparse:
                parameter.grad = parameter.grad.to_sparse(1)
        self._penalised = True

    def _observe(self, optimizer: Optimizer) -> None:
        scale = getattr(optimizer, "grad_scale", None)  # a fused optimizer's gradients are still scaled
        scale = 1.0 if scale is None else scale
        if not self._penalised:
            self.add_penalty_gradients(optimizer, scale)
        self._penalised, self._run.weights.calibrated = False, None
        for method in self._stepped_by(optimizer)[0]:
            method.observe(scale)
            self._rate = sum(group["lr"] for group in optimizer.param_groups if group.get("lr") is not None)

    def _stepped_by(self, optimizer: Optimizer) -> tuple[list[Method], set[int]]:
        """The methods whose weights the optimizer is about to move, and the ids of its parameters."""
        parameters = parameters_of(optimizer)
        ids = {id(p) for p in parameters} if any(p.grad is not None for p in parameters) else set()
        return [m for m in self._run.methods if any(id(target.parameter) in ids for target in m.targets)], ids

    def advance(
        self, position: Position, end: Position, *, stepped: bool, epoch_ended: bool, logged: bool
    ) -> None:
        """Act on the weights that a batch left."""
        run = self._run
        clock = run.schedule.tick(position, end, stepped and run.started, epoch_ended, logged)
        run.clock = replace(clock, rate=self._rate, replicas=run.weights.replicas)
        run.weights.calibrated = None
        try:
            with torch._C._DisableAutocast():  # a loop may step inside autocast
                for method in run.methods:
                    method.advance(run.clock)
                if run.methods[0].phase is Phase.CALIBRATING:
                    run.end_calibration()
        except (ArithmeticError, LookupError, RuntimeError, ValueError):
            if not run.is_sharded:
                run.check_finite(alone=True)  # NaN can break a projection, and is then the cause to report
            raise
