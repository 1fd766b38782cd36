from datetime import timedelta

import lightning as L
import networkx as nx
import pytest
import torch

from lightning_admm.decentralized import DecentralizedStrategy, TopK
from lightning_admm.errors import SetupError
from tests.decentralized.ranks import needs_fork, on_ranks, trainer_for, vector, warns
from tests.toys import Plain, fit, loaders, make_trainer

pytestmark = needs_fork


def test_one_worker_trains_as_one_device_does():
    def work(rank):
        module = Plain()
        with warns("one worker"):
            trainer_for(compressor=TopK(0.1)).fit(module, *loaders(shuffle=False))
        return vector(module)

    def unshuffled(rank):
        module = Plain()
        trainer = make_trainer(strategy="ddp", devices=1)
        trainer.fit(module, *loaders(shuffle=False))
        return vector(module)

    torch.testing.assert_close(on_ranks(work, 1), on_ranks(unshuffled, 1))


def test_lightnings_own_launcher_brings_the_average_back():
    module = Plain()
    strategy = DecentralizedStrategy(graph="ring", compressor=TopK(0.1), start_method="fork")
    trainer = fit(module, strategy=strategy, devices=2, max_epochs=6, use_distributed_sampler=False)
    images, labels = loaders()[1].dataset.tensors
    assert module.loss((images, labels)).item() == pytest.approx(float(trainer.callback_metrics["val_loss"]))
    assert trainer.callback_metrics["val_acc"] > 0.6


def test_a_graph_of_another_size_is_refused_before_any_worker_starts():
    with pytest.raises(SetupError, match="5 nodes, but there are 2 workers"):
        L.Trainer(accelerator="cpu", devices=2, strategy=DecentralizedStrategy(nx.cycle_graph(5)))


@pytest.mark.parametrize(
    "options",
    [
        {"compressor": "topk"},
        {"method": "choco"},
        {"timeout": 0},
        {"timeout": timedelta(0)},
        {"start_method": "x"},
    ],
    ids=repr,
)
def test_bad_arguments(options):
    with pytest.raises(SetupError, match=next(iter(options))):
        DecentralizedStrategy(**options)
