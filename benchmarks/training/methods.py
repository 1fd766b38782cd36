"""The methods that compete, by name."""

from dataclasses import replace

from lightning import Callback, Trainer

from benchmarks.training import ablations, peers
from benchmarks.training.contender import Contender, constraint_for
from lightning_admm import ADMM
from lightning_admm.training.algorithms import Algorithm


class Ours(Contender):
    """The setting is textbook ADMM's ρ."""

    def callbacks(self, epochs: int) -> list[Callback]:
        return [ADMM(constraint_for(self.target), rho=float(self.setting) if self.setting else "auto")]


class StagesAlone(Contender):
    """The stages that follow a hand-over, from the first step on. A run's cost is highest in those."""

    def callbacks(self, epochs: int) -> list[Callback]:
        class AtOnce(ADMM):
            def algorithm(self, trainer: Trainer) -> Algorithm:
                return replace(super().algorithm(trainer), starts_dense=False)

        return [AtOnce(constraint_for(self.target))]


METHODS = {
    "dense": Contender,
    "auto": Ours,
    "stages": StagesAlone,
    "textbook": Ours,
    "ablated": ablations.Ablated,
    "ste": peers.TorchaoStraightThrough,
    "parq": peers.Parq,
    "brevitas": peers.Brevitas,
    "gmp": peers.GradualMagnitude,
    "lightning": peers.LightningPruning,
}
