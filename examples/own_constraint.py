"""Define a constraint, and train a zoo model under it with textbook ADMM."""

import lightning as L
import torch
from torch import Tensor

from lightning_admm import ADMM, Constraint, Pretraining, RhoScheduler, StorageMonitor
from lightning_admm.zoo import Classifier, Digits


class PowersOfTwo(Constraint):
    """Weights ±1/2, ±1/4, … ±1/256, so that a product is a shift."""

    def project(self, z: Tensor) -> Tensor:
        # Halfway between 2^k and 2^(k+1) lies 1.5 · 2^k.
        exponents = (z.abs() / 1.5).log2().floor().add(1).clamp(-8, -1)
        return torch.where(z < 0, -1, 1) * exponents.exp2()


L.seed_everything(0)
callbacks = [Pretraining(epochs=3), ADMM(PowersOfTwo(), rho=1e-2), RhoScheduler(growth=1.5), StorageMonitor()]
L.Trainer(max_epochs=10, callbacks=callbacks).fit(Classifier("digits-mlp"), Digits())
