"""Checkpoints of every released version still open and resume."""

import pytest
import torch

from lightning_admm import ByteBudget
from lightning_admm.mixin import holder_of
from lightning_admm.storage import measure
from tests.cases import is_feasible
from tests.fixtures.make_checkpoints import CHECKPOINTS, FOLDER, Signs, Tiny, train
from tests.runs import assert_equal, on
from tests.toys import weights


def obeys(constraint, module):
    if isinstance(constraint, Signs):
        return all((w.abs() == 0.25).all() for w in weights(module))
    if isinstance(constraint, ByteBudget):
        return measure(module).file_bytes <= constraint.max_bytes
    return is_feasible(constraint, weights(module))


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_version_1(name):
    constraint, path, restored = CHECKPOINTS[name][0], FOLDER / f"{name}.ckpt", []
    record, loaded = torch.load(path, weights_only=True)["lightning_admm"], Tiny.load_from_checkpoint(path)
    assert record["version"] == 1
    assert obeys(constraint, loaded)

    def compare(trainer, module):
        if not restored:
            run = holder_of(module).run
            with run.feasible():
                assert_equal(run.state_dict(), record["run"])
        restored.append(trainer.current_epoch)

    resumed = train(name, on("on_train_epoch_start", compare), path)
    assert restored[0] == CHECKPOINTS[name][2]
    assert obeys(constraint, resumed)
    assert not torch.equal(resumed.net[3].bias, loaded.net[3].bias)
