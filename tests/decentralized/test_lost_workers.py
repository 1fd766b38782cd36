import os
import signal

import pytest
import torch.distributed as dist
from lightning.fabric.plugins.environments.lightning import find_free_network_port
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint

from lightning_admm.decentralized import TopK, WorkerLostError
from tests.decentralized.ranks import needs_fork, on_ranks, results, started, trainer_for, vector, warns
from tests.toys import Plain, loaders

pytestmark = needs_fork


def train(*callbacks, ckpt_path=None, timeout=600):
    module = Plain(dropout=0.1)
    trainer_for(*callbacks, compressor=TopK(0.1), timeout=timeout).fit(
        module, *loaders(192, 16), ckpt_path=ckpt_path
    )
    return vector(module)


def survivors(hook, fate, folder):
    """The errors of the other three when rank 2 sends itself a signal in the second epoch.

    `results` gives up after five minutes, so a death must be noticed without the timeout's help.
    """
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(find_free_network_port()))
    timeout = 8 if fate == signal.SIGSTOP else 600

    def strike(trainer, *_):
        if trainer.current_epoch == 1:
            dist.barrier()
            if trainer.global_rank == 2:
                os.kill(os.getpid(), fate)

    def work(rank):
        with pytest.raises(WorkerLostError) as error:
            train(LambdaCallback(**{hook: strike}), ModelCheckpoint(folder, save_last=True), timeout=timeout)
        return str(error.value)

    with started(work, 4, connect=False) as (processes, scratch):
        return results(processes, scratch, [0, 1, 3])


def assert_clear(errors):
    for rank, error in zip([0, 1, 3], errors, strict=True):
        assert error.startswith(f"Worker {rank} lost contact with")
        assert "ckpt_path" in error


def test_the_others_end_when_one_dies_and_the_last_checkpoint_resumes(tmp_path):
    errors = survivors("on_train_batch_start", signal.SIGKILL, tmp_path)
    assert_clear(errors)
    assert "worker 0 or 2" in errors[1]
    last = tmp_path / "last.ckpt"
    for resumed, unbroken in on_ranks(lambda rank: (train(ckpt_path=last), train()), 4):
        assert resumed.equal(unbroken)

    def with_one_fewer(rank):
        with warns("workers=4, not 3"):
            return train(ckpt_path=last)

    assert on_ranks(with_one_fewer, 3)[0].isfinite().all()


@pytest.mark.parametrize(
    ("hook", "fate"),
    [
        ("on_validation_start", "SIGKILL"),
        ("on_train_epoch_end", "SIGKILL"),
        ("on_train_batch_start", "SIGSTOP"),
    ],
)
def test_the_same_error_wherever_a_worker_dies_or_freezes(hook, fate, tmp_path):
    assert_clear(survivors(hook, getattr(signal, fate), tmp_path))
