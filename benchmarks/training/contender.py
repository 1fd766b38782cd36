"""The small interface behind which every method competes."""

from lightning import Callback
from torch import nn
from torch.optim import Optimizer

from lightning_admm import Binary, Constraint, NofM, Sparse, Ternary, Uniform

GRIDS = {"binary": Binary(), "ternary": Ternary(), "2-bit": Uniform(2), "4-bit": Uniform(4)}
SPARSITIES = {"0.03": Sparse(0.03), "0.1": Sparse(0.1), "2:4": NofM(2, 4)}


def constraint_for(target: str) -> Constraint:
    return (GRIDS | SPARSITIES)[target]


class Contender:
    """Dense training. Every other method constrains all weights of two or more dimensions."""

    def __init__(self, network: nn.Module, target: str, setting: str) -> None:
        self.network, self.target, self.setting = network, target, setting
        self.weights = [p for p in network.parameters() if p.ndim > 1]
        self.places = [
            (layer, name)
            for layer in network.modules()
            for name, p in layer.named_parameters(recurse=False)
            if p.ndim > 1
        ]

    def callbacks(self, epochs: int) -> list[Callback]:
        return []

    def wrap(self, optimizer: Optimizer, steps: int) -> Optimizer:
        """The optimizer to step, given the plain one, whose first group holds the weights."""
        return optimizer

    def finish(self) -> None:
        """Leave plain, feasible weights in the network."""
