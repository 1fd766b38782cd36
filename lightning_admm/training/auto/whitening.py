"""Shrink the few input directions that take up most of a matrix's steps.

A layer's inputs are correlated, so most of a step S lies in a few directions, and those limit its
length. This applies (SᵀS)^(−power) in the leading eigenvectors of a running mean of SᵀS, as Shampoo
does in all of them. Eigenvalues are in units of their mean, so the steps' size plays no part.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

_RANK = 16
_MEMORY = 0.03
_DAMPING = 0.05


def first_spectrum(shape: Sequence[int], like: Tensor) -> list[Tensor]:
    """Orthonormal waves as eigenvectors, and equal eigenvalues. They hold at most half a matrix."""
    outputs, inputs = shape[0], math.prod(shape[1:])
    rank = min(_RANK, outputs // 2, inputs // 2)
    places, waves = (torch.arange(n, dtype=like.dtype, device=like.device) for n in (inputs, rank))
    basis = torch.outer((places + 0.5) * (math.pi / inputs), waves).cos()
    return [basis / torch.linalg.vector_norm(basis, dim=0), like.new_ones(rank)]


def whitened(step: Tensor, length: Tensor, spectrum: Sequence[Tensor], power: Tensor) -> Tensor:
    """The step, whose norm is `length`, with its leading directions shrunk. This updates the spectrum."""
    basis, values = spectrum
    inputs, rank = basis.shape
    matrix = step.reshape(-1, inputs)
    along = matrix @ basis
    rest = ((inputs - values.sum()) / (inputs - rank)).clamp_min(0) + _DAMPING
    removed = 1 - (rest / values.clamp_min(rest)) ** power
    result = torch.addmm(matrix, along * removed, basis.T, alpha=-1)
    seen = (matrix.T @ (along / length) * (inputs / length)).nan_to_num_(0.0, 0.0, 0.0)
    _power_iteration_(basis, values, seen)
    return result.view(step.shape)


def _power_iteration_(basis: Tensor, values: Tensor, seen: Tensor) -> None:
    """Average in `seen`, the step's SᵀS times the basis. The damping keeps the product at full rank."""
    q, r = torch.linalg.qr(torch.lerp(basis * values, seen.add_(basis, alpha=_DAMPING), _MEMORY))
    basis.copy_(q)
    values.copy_(r.diagonal().abs())
