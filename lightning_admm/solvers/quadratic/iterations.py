"""ADMM and projected gradient descent on ½xᵀQx + bᵀx over a lattice, as sequences of iterates.

Points are rows: x is `[..., starts, d]`. Q is `[..., d, d]`, b is `[..., 1, d]`, and a setting `[..., 1, 1]`.
"""

from collections.abc import Iterator
from itertools import repeat
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_admm.constraints import Lattice
from lightning_admm.core.iteration import dual_update_, shifted, y_update
from lightning_admm.training.textbook.updates import randomized, softened

SCORED = 50
"""A run's answer is the best of this many last iterates."""


class Iterate(NamedTuple):
    """The state after an iteration. `lam` is updated in place by the next one."""

    x: Tensor
    y: Tensor
    lam: Tensor


def admm_iterates(
    q: Tensor,
    b: Tensor,
    lattice: Lattice,
    start: Tensor,
    rho: Tensor,
    p: Tensor | None,
    beta: Tensor | None,
    generator: torch.Generator,
) -> Iterator[Iterate]:
    """ADMM-Q from x = y = start and λ = 0. With p it is ADMM-R, and with β ADMM-S."""
    inverse = torch.linalg.inv(q + rho * torch.eye(q.shape[-1]).to(q))
    x, y, lam = start, start, torch.zeros_like(start)
    while True:
        (nearest,) = y_update(lattice.prox, [x], [lam], rho)  # type: ignore[arg-type]
        if p is not None:
            # The settings share their draws, so a run does not depend on what is batched with it.
            draws = torch.rand(start.shape[-2:], generator=generator, dtype=torch.float32)
            y = randomized(nearest, y, draws.to(y), p)
        elif beta is not None:
            z = shifted(x, lam, rho)
            y = softened(z, nearest, (nearest - z).norm(dim=-1, keepdim=True), beta / rho)
        else:
            y = nearest
        x = (rho * y).sub_(lam).sub_(b) @ inverse
        dual_update_(lam, x, y, rho)
        yield Iterate(x, y, lam)


def projected_gradient_iterates(
    q: Tensor, b: Tensor, lattice: Lattice, start: Tensor, rho: Tensor
) -> Iterator[Tensor]:
    """PGD: x ← P(x − ∇f(x)/ρ). It ends once every run has rested, or been NaN, for `SCORED` iterations."""
    x = start
    while True:
        x, previous = lattice.project(x - (x @ q + b) / rho), x
        yield x
        if ((x == previous) | x.isnan()).all():
            yield from repeat(x, SCORED)
            return
