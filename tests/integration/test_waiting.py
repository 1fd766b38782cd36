"""A step that is not logged reads no tensor's value, so it would not wait for an accelerator."""

import lightning as L
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils.data import DataLoader

from lightning_admm import ADMM, Binary, NofM, Sparse, Ternary, Uniform
from tests.toys import Net, fit, loaders

READS = {
    "item",
    "tolist",
    "numpy",
    "cpu",
    "nonzero",
    "equal",
    "__bool__",
    "__float__",
    "__int__",
    "__index__",
}
STEPS = 200


class Silent(Net):
    """`self.log` and Adam's step counter read values of their own."""

    def training_step(self, batch, batch_idx):
        return self.loss(batch)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.02)


class Reads(TorchFunctionMode, L.Callback):
    """Collects the steps, counted from 1, in which a value is read."""

    def __init__(self):
        super().__init__()
        self.step, self.steps = 0, set()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func.__name__ in READS:
            self.steps.add(self.step)
        return func(*args, **kwargs or {})

    def on_train_batch_start(self, trainer, *_):
        self.step = trainer.global_step + 1


def reading_steps(admm):
    data = [DataLoader([next(iter(loaders()[0]))] * STEPS, batch_size=None)]
    with Reads() as reads:
        fit(Silent(norm=True), reads, admm, data=data, max_epochs=1, log_every_n_steps=50)
    return reads.steps - {0, 1}


@pytest.mark.parametrize(
    "admm", [ADMM(Binary()), ADMM(Ternary()), ADMM(Uniform(4)), ADMM(Sparse(0.2), rho=0.1)], ids=range(4)
)
def test_only_logged_steps_wait(admm):
    assert reading_steps(admm) == set(range(50, STEPS + 1, 50))


@pytest.mark.parametrize("constraint", [Sparse(0.2), NofM(2, 4)], ids=repr)
def test_pruning_also_waits_once_for_its_exact_projection(constraint):
    assert {step for step in reading_steps(ADMM(constraint)) if step % 50} <= {0.6 * STEPS}
