"""The methods that compete, by name."""

from lightning import Callback

from benchmarks.training import ablations, peers
from benchmarks.training.contender import Contender, constraint_for
from lightning_admm import ADMM


class Ours(Contender):
    """The setting is textbook ADMM's ρ."""

    def callbacks(self, epochs: int) -> list[Callback]:
        return [ADMM(constraint_for(self.target), rho=float(self.setting) if self.setting else "auto")]


METHODS = {
    "dense": Contender,
    "auto": Ours,
    "textbook": Ours,
    "ablated": ablations.Ablated,
    "ste": peers.TorchaoStraightThrough,
    "parq": peers.Parq,
    "brevitas": peers.Brevitas,
    "gmp": peers.GradualMagnitude,
    "lightning": peers.LightningPruning,
}
