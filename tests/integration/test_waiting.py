"""A step that is not logged reads no tensor's value, so it would not wait for an accelerator."""

import lightning as L
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils.data import DataLoader

from lightning_admm import ADMM, Int, Sparse
from lightning_admm.integration.state import run_of
from tests.cases import SETS, WIDTHS
from tests.runs import on
from tests.toys import AtOnce, Net, fit, loaders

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
STEPS = 100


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
    """The steps that read, less the first and the logged ones, and those after which the phase changed."""
    data, phases = [DataLoader([next(iter(loaders()[0]))] * STEPS, batch_size=None)], []
    note = on("on_train_batch_end", lambda _, module: phases.append(run_of(module).methods[0].phase))
    with Reads() as reads:
        fit(Silent(norm=True), reads, admm, note, data=data, max_epochs=1, log_every_n_steps=50)
    changes = {step for step in range(2, STEPS + 1) if phases[step - 1] != phases[step - 2]}
    assert reads.steps >= {50, 100}
    return reads.steps - {0, 1, 50, 100}, changes


@pytest.mark.parametrize("constraint", SETS + WIDTHS, ids=repr)
def test_under_a_constraint_only_logged_steps_and_changes_of_phase_wait(constraint):
    reading, changes = reading_steps(AtOnce(constraint))
    assert reading <= changes
    assert len(changes) <= 1


def test_textbook_admm_waits_only_at_logged_steps():
    assert not reading_steps(ADMM(Sparse(0.2), rho=0.1))[0]


@pytest.mark.parametrize("constraint", [Int(8), Sparse(0.2)], ids=repr)
def test_a_dense_start_also_waits_for_its_few_tests(constraint):
    reading, changes = reading_steps(ADMM(constraint))
    assert {8, 16} <= reading <= {8, 16, 32} | changes
