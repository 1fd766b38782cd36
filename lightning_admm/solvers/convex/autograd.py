"""An x-update for any smooth f, by L-BFGS."""

from collections.abc import Callable

import torch
from torch import Tensor

from lightning_admm.core.iteration import penalty_gradient
from lightning_admm.errors import SetupError

Function = Callable[[Tensor], Tensor]

_STEPS = 50
_REDUCTION = 1e-2
"""Each x-update starts from the last x and cuts the gradient by this factor, so its errors die out."""


@torch.enable_grad()
def value_and_gradient(f: Function, x: Tensor) -> tuple[Tensor, Tensor]:
    """f(x) and ∇f(x), with no trace in the `grad` of anything that f uses."""
    x = x.detach().requires_grad_()
    value = f(x)
    gradient = None
    if isinstance(value, Tensor) and value.numel() == 1 and value.requires_grad:
        (gradient,) = torch.autograd.grad(value, x, allow_unused=True)
    if gradient is None:
        raise SetupError(
            "Autograd cannot differentiate f. Return one number, computed from the argument with torch "
            "operations, or give prox."
        )
    return value.detach().reshape(()), gradient


def proximal_point(f: Function, v: Tensor, rho: float, start: Tensor) -> tuple[Tensor, float]:
    """Nearly the minimiser of f(x) + ρ/2 ‖x − v‖², and the squared norm of the gradient there."""

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = value_and_gradient(f, x)
        return value + rho / 2 * (x - v).square().sum(), penalty_gradient(x - v, gradient, rho)

    first_value, first_gradient = evaluate(start)
    slope = float(first_gradient.abs().max())
    if not slope > 0:
        return start, slope
    # L-BFGS has absolute thresholds, so it gets a problem whose gradient and curvature start near 1.
    unit, move = slope / rho, torch.zeros_like(start, memory_format=torch.contiguous_format)
    noise = 1e3 * torch.finfo(start.dtype).eps * first_value.abs()

    def closure() -> float:
        value, gradient = evaluate(start + unit * move)
        change = value - first_value
        if not change.isfinite():  # Outside f's domain: make the line search step back.
            move.grad = -first_gradient / slope
            return float(move.abs().sum())
        if change.abs() <= noise:  # Rounding hides the change, but the trapezoid rule still sees it.
            change = ((first_gradient + gradient) * move).sum() * unit / 2
        move.grad = gradient / slope
        return float(change) / slope / unit

    torch.optim.LBFGS(
        [move],
        max_iter=_STEPS,
        tolerance_grad=_REDUCTION,
        tolerance_change=1e-14,
        line_search_fn="strong_wolfe",
    ).step(closure)
    x = start + unit * move.detach()
    return x, float(evaluate(x)[1].square().sum())
