"""The methods that compete, behind one small interface."""

from lightning import Callback
from torch import nn
from torch.optim import Optimizer

from lightning_admm import ADMM, Binary, Constraint, NofM, Sparse, Ternary, Uniform

GRIDS = {"binary": Binary(), "ternary": Ternary(), "2-bit": Uniform(2), "4-bit": Uniform(4)}
SPARSITIES = {"0.03": Sparse(0.03), "0.1": Sparse(0.1), "2:4": NofM(2, 4)}


def constraint_for(target: str) -> Constraint:
    return (GRIDS | SPARSITIES)[target]


class Contender:
    """Dense training. Every other method constrains all weights of two or more dimensions."""

    def __init__(self, network: nn.Module, target: str, setting: float | None = None) -> None:
        self.network, self.target, self.setting = network, target, setting

    def callbacks(self) -> list[Callback]:
        return []

    def attach(self, optimizer: Optimizer, steps: int) -> None:
        """Hook into the optimizer, whose first group holds the weights."""

    def finish(self) -> None:
        """Leave plain, feasible weights in the network."""


class Ours(Contender):
    """The setting is textbook ADMM's ρ."""

    def callbacks(self) -> list[Callback]:
        return [ADMM(constraint_for(self.target), rho=self.setting or "auto")]


METHODS = {"dense": Contender, "auto": Ours, "textbook": Ours}
