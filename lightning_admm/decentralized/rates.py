"""Follow the learning rate, which plays the part of the paper's step c."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from torch import Tensor
from torch.optim import Optimizer


@dataclass
class RateFollower:
    """Says by how much c·μ must shrink as learning rates fall.

    Rises are left to the dual update. After a restart from almost zero, their factor would blow up noise.

    Attributes:
        rates: Each parameter's last learning rate.
        falls: A checksum of all factors. Σμ stays zero only while every worker has the same ones.
        active: Whether to give any factors.
    """

    rates: dict[str, float] = field(default_factory=dict)
    falls: float = 0.0
    active: bool = True

    def factors(self, optimizers: Iterable[Optimizer], parameters: Mapping[str, Tensor]) -> list[float]:
        """One factor for each parameter since the last call, or none if no rate has fallen."""
        groups = [group for optimizer in optimizers for group in optimizer.param_groups]
        by_id = {id(p): float(group.get("lr") or 0) for group in groups for p in group["params"]}
        before, self.rates = self.rates, {name: by_id.get(id(p), 0.0) for name, p in parameters.items()}
        factors = [
            rate / before[name] if 0 <= rate < before.get(name, 0) else 1.0
            for name, rate in self.rates.items()
        ]
        self.falls += len(factors) - sum(factors)
        return factors if self.active and min(factors) < 1 else []
