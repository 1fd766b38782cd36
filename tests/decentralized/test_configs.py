"""The shipped configs, through the command line."""

import csv
import os
from pathlib import Path

import pytest
import torch
from torch import nn
from torchvision import models

from lightning_admm.cli import main
from lightning_admm.decentralized.checkpoints import KEY
from tests.decentralized.ranks import needs_fork
from tests.zoo.samples import write_cifar

pytestmark = needs_fork

FORKED = "--trainer.strategy.start_method=fork --trainer.accelerator=cpu --trainer.enable_progress_bar=false"


def fit(line):
    """The run's last logged figures, and its checkpoint."""
    assert main(f"fit {line} {FORKED}".split()) == 0
    folder = max(Path("runs").iterdir(), key=os.path.getmtime)
    with (folder / "metrics.csv").open() as log:
        figures = {name: float(value) for row in csv.DictReader(log) for name, value in row.items() if value}
    return figures, next(folder.glob("checkpoints/*.ckpt"))


def test_the_digits_config_learns_and_resumes_on_a_graph_from_the_command_line():
    line = "--config decentralized-digits --model.width=32 --model.lr=0.02"
    line += " --trainer.strategy.graph=[[0,1],[1,2],[1,3]]"
    first, path = fit(f"{line} --trainer.max_epochs=2")
    assert torch.load(path, weights_only=True)[KEY]["setup"]["graph"] == [[1], [0, 2, 3], [1], [1]]
    assert first["val/accuracy"] > 0.5
    resumed, _ = fit(f"--config {path.parents[1] / 'config.yaml'} --trainer.max_epochs=3 --ckpt_path={path}")
    assert resumed["decentralized/bytes_sent"] == 1.5 * first["decentralized/bytes_sent"]


def test_the_papers_resnet_config_takes_a_few_steps_on_ten_workers(monkeypatch):
    def thin_stage(resnet, block, planes, *args, **kwargs):
        """Ten workers with all eleven million weights would need a minute and 10 GB."""
        inputs, resnet.inplanes = resnet.inplanes, planes
        return nn.Conv2d(inputs, planes, 1, stride=2, groups=16)

    write_cifar(Path("data"), monkeypatch)
    monkeypatch.setattr(models.ResNet, "_make_layer", thin_stage)
    figures, path = fit("--config decentralized-resnet18 --data.batch_size=2 --trainer.max_steps=2")
    saved = torch.load(path, weights_only=True)[KEY]
    size = saved["workers"][0]["replica"]["public"].numel()
    assert len(saved["workers"]) == 10
    assert figures["decentralized/bytes_sent"] == pytest.approx(2 * 2 * 0.1 * size * 4.66, rel=0.01)


def test_a_disconnected_graph_gets_a_plain_message(capsys):
    assert main(["fit", "--config", "decentralized-digits", "--trainer.strategy.graph=[[0,1],[2,3]]"]) == 1
    assert "The graph is disconnected" in capsys.readouterr().err
