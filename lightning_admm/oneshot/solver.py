"""ADMM for one layer: min ½ tr((Y − W) H (Y − W)ᵀ) over Y in the set, in the norm of H's diagonal.

The x-update is a linear solve with H + ρ, so a rising ρ would need a factorization for each value.
Here ρ stays, and the y-update gets the proximal term (σ − ρ)/2 ‖y − y_previous‖² with a rising σ.
The fixed points are those of ADMM with the penalty σ, and one factorization serves all iterations.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from lightning_admm.constraints import L1, Constraint
from lightning_admm.constraints.base import Weights
from lightning_admm.core.iteration import dual_update_, shifted
from lightning_admm.oneshot.capture.uses import Form
from lightning_admm.oneshot.hessian import LayerProblem
from lightning_admm.oneshot.products import cholesky_inverse, damped_root, product_dtype
from lightning_admm.oneshot.projectors import Projector

_FEWEST_ITERATIONS = 10
_WORK = 10240
_ELEMENTWISE = 256
_RELAXATION = 1.6
_FIRST, _SETTLING, _LAST = 1.0, 2.2, 5.0


def iterations_for(weight: Tensor) -> int:
    """As many as a fixed number of multiplications for each weight allows. The y-update counts as some."""
    return max(_WORK // (weight.shape[2] + _ELEMENTWISE), _FEWEST_ITERATIONS)


def stiffnesses(iterations: int) -> list[float]:
    """σ/ρ for each iteration: it rises slowly while y explores, and then fast to settle it."""
    last = iterations // 8
    steps = iterations - last
    slow = [_FIRST * (_SETTLING / _FIRST) ** ((i / (steps - 1)) ** 1.3) for i in range(steps)]
    return slow + [_SETTLING * (_LAST / _SETTLING) ** ((i + 1) / last) for i in range(last)]


def x_update(problem: LayerProblem, norm: Tensor, rho: float) -> Callable[[Tensor], Tensor]:
    """The map from v = y − λ/ρ to the minimiser of the error plus ρ/2 ‖(x − v) · norm‖²."""
    ratios = (norm / problem.sizes).square()
    pull = cholesky_inverse(damped_root(problem.correlations, rho * ratios))
    pull.mul_((rho * ratios * problem.sizes).mT).div_(problem.sizes)
    pull = pull.to(product_dtype(problem.best), memory_format=torch.contiguous_format)
    return lambda v: v.copy_(v.sub_(problem.best).to(pull.dtype) @ pull).add_(problem.best)


def solve(
    problem: LayerProblem, constraint: Constraint, form: Form, dtype: torch.dtype, gains: Tensor | None = None
) -> Weights:
    """Feasible weights of this dtype, in the constraint's view, and on a grid with their codes.

    Args:
        problem: The layer's H and W.
        constraint: The set, for this layer alone.
        form: How the constraint sees the matrices.
        dtype: The dtype of the layer's weight.
        gains: How much the error of each output counts, in a shape that broadcasts to the constraint's view.
    """
    rho = 0.6 * float(problem.spread.log().mean().exp()) ** 0.75
    norm, importance = problem.sizes, None
    if constraint.grid_part or constraint.sparsity_part or isinstance(constraint, L1):  # take importances
        importance = form.weight(norm.square()) * (1 if gains is None else gains.to(norm.device))
    else:
        norm = norm.square().mean().sqrt()
    unit = 1.0 if importance is not None else float(norm) ** -2
    minimiser = x_update(problem, norm, rho)
    project = Projector(constraint, form.weight(problem.best), importance)
    y = form.matrices(project(form.weight(problem.best), 0.0))
    lam = torch.zeros_like(y)
    schedule = stiffnesses(iterations_for(y))
    for stiffness in schedule:
        project.rough = stiffness < schedule[-1]
        x = minimiser(y.sub(lam, alpha=1 / rho)).lerp_(y, 1 - _RELAXATION)
        z = shifted(y.lerp(x, 1 / stiffness), lam, stiffness * rho)
        y = form.matrices(project(form.weight(z), 1 / (stiffness * rho) * unit))
        dual_update_(lam, x, y, rho)
    return project.in_dtype(form.weight(y), dtype)
