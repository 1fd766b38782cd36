"""Small models and correlated inputs for the tests of one-shot compression."""

import copy
from itertools import pairwise

import torch
from torch import nn

from lightning_admm.core.patterns import resolve
from lightning_admm.oneshot.hessian import Hessian


def mlp(*widths):
    pairs = pairwise(widths)
    return nn.Sequential(*(part for pair in pairs for part in (nn.Linear(*pair), nn.ReLU())))[:-1]


def correlated(*shape, axis=-1):
    """Inputs near a subspace, so that one weight can make up for another."""
    x = torch.randn(shape).movedim(axis, -1)
    width = x.shape[-1]
    return (x[..., : max(1, width // 3)] @ torch.randn(max(1, width // 3), width) + 0.1 * x).movedim(-1, axis)


def problem_for(weight, rows):
    return Hessian(weight[None], [(rows[None], None, slice(None))]).problem()


def hessian(problem):
    return (problem.correlations * problem.sizes * problem.sizes.mT)[0]


def projected(model, constraints):
    model = copy.deepcopy(model)
    for group in resolve(model, constraints):
        group.assign(group.project(group.weights()))
    return model


@torch.no_grad()
def distance(model, dense, *inputs):
    ours, theirs = (m.eval()(*inputs) for m in (model, dense))
    ours, theirs = (y[0] if isinstance(y, tuple) else y for y in (ours, theirs))
    return float((ours - theirs).float().norm() / theirs.float().norm())


def same_state(model, other):
    return all(map(torch.equal, model.state_dict().values(), other.state_dict().values()))


def matrices(model):
    return [p for p in model.parameters() if p.ndim > 1]


class Conv1D(nn.Module):
    """The layer of GPT-2: a linear one that stores its outputs second."""

    def __init__(self, nf, nx):
        super().__init__()
        self.nf, self.weight, self.bias = nf, nn.Parameter(torch.randn(nx, nf)), nn.Parameter(torch.zeros(nf))

    def forward(self, x):
        return torch.addmm(self.bias, x.view(-1, x.size(-1)), self.weight).view(*x.shape[:-1], self.nf)


class Wired(nn.Module):
    """Three layers, joined by a function."""

    def __init__(self, wiring):
        super().__init__()
        self.a, self.b, self.c, self.wiring = mlp(12, 12), mlp(12, 12), mlp(12, 12), wiring

    def forward(self, x):
        return self.wiring(self, x)
