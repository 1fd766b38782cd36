"""Hear of each step of some optimizers once, also where the step takes a closure or calls its base's."""

from collections.abc import Callable, Iterable
from functools import wraps
from types import MethodType
from typing import Any

from torch import Tensor
from torch.optim import Optimizer


def parameters_of(optimizer: Optimizer) -> list[Tensor]:
    """The parameters of all its groups."""
    return [parameter for group in optimizer.param_groups for parameter in group["params"]]


class OptimizerHooks:
    """Calls plain functions around each step, until `remove`.

    Args:
        optimizers: Those to hook.
        with_gradients: Called when the step's gradients are there, which is after each call of a closure.
        after: Called when the step has ended.
        penalty: Gives what a closure's loss lacks. A line search compares values, so they must hold the
            penalty that the gradients do.
        before: Called when a step begins.

    Attributes:
        has_stepped: Whether a step has begun.
    """

    def __init__(
        self,
        optimizers: Iterable[Optimizer],
        *,
        with_gradients: Callable[[Optimizer], None],
        after: Callable[[], None],
        penalty: Callable[[], Tensor | None],
        before: Callable[[], None] = lambda: None,
    ) -> None:
        self._before, self._with_gradients, self._after, self._penalty = (
            before,
            with_gradients,
            after,
            penalty,
        )
        self._depth, self.has_stepped = 0, False
        self._removals: list[Callable[[], None]] = []
        for optimizer in optimizers:
            self._removals.append(optimizer.register_step_pre_hook(self._before_step).remove)
            self._removals.append(optimizer.register_step_post_hook(self._after_step).remove)

    def survive_errors_of(self, optimizer: Optimizer) -> None:
        """Go on counting after a step that raised, of which torch's hooks see only the beginning."""
        own, step = vars(optimizer).get("step"), optimizer.step

        @wraps(getattr(step, "__func__", step))
        def guarded(_: Optimizer, /, *args: Any, **kwargs: Any) -> Any:
            depth = self._depth
            try:
                return step(*args, **kwargs)
            finally:
                self._depth = depth

        def remove() -> None:
            if vars(optimizer).get("step") is method:  # or a scheduler has since wrapped it in turn
                del vars(optimizer)["step"]
                vars(optimizer).update({"step": own} if own else {})

        vars(optimizer)["step"] = method = MethodType(guarded, optimizer)
        self._removals.append(remove)

    def remove(self) -> None:
        """Leave the optimizers as they were."""
        while self._removals:
            self._removals.pop()()

    def _before_step(self, optimizer: Optimizer, args: Any, kwargs: Any) -> tuple[Any, Any] | None:
        if self._depth:  # a subclass's step has called its base's
            self._depth += 1
            return None
        self._before()
        self._depth, self.has_stepped = 1, True
        closure = args[1] if len(args) > 1 else kwargs.get("closure")
        if closure is None:
            self._with_gradients(optimizer)
            return None

        def penalised() -> Any:
            loss = closure()
            if loss is not None and (penalty := self._penalty()) is not None:
                loss = loss + penalty
            self._with_gradients(optimizer)
            return loss

        if len(args) > 1:
            return (args[0], penalised, *args[2:]), kwargs
        return args, kwargs | {"closure": penalised}

    def _after_step(self, *_: Any) -> None:
        self._depth -= 1
        if not self._depth:
            self._after()
