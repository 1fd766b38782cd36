import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import yaml
from torch import nn
from torchvision import models

from lightning_admm import load_packed
from lightning_admm.cli.config_files import shipped_configs, with_bases
from tests.cli.lines import FIT
from tests.zoo.samples import write_cifar, write_idx, write_images

ROOT = Path(__file__).parents[2]


def sections(name):
    return {key for path in with_bases(shipped_configs()[name]) for key in yaml.safe_load(path.read_text())}


def thin_stage(resnet, block, planes, *args, **kwargs):
    """One 1×1 convolution for a stage of ResNet, whose eleven million weights would take half a minute."""
    inputs, resnet.inplanes = resnet.inplanes, planes
    return nn.Conv2d(inputs, planes, 1, stride=2, groups=16)


@pytest.mark.parametrize("name", shipped_configs())
def test_every_config_runs_for_a_few_steps(cli, monkeypatch, name):
    for dataset in ("MNIST", "FashionMNIST"):
        write_idx(Path("data"), dataset)
    write_cifar(Path("data"), monkeypatch)
    write_images(Path("data/images"), count=2)
    monkeypatch.setattr(models.ResNet, "_make_layer", thin_stage)
    monkeypatch.setattr(models.WeightsEnum, "get_state_dict", lambda *_, **__: models.resnet18().state_dict())

    line = f"fit --config {name}" if "model" in sections(name) else f"{FIT} --config {name}"
    line += " --trainer.max_epochs=2 --trainer.limit_train_batches=2 --trainer.enable_checkpointing=false"
    cli(line + " --pretraining.epochs=1" * ("pretraining" in sections(name)))
    (folder,) = Path("runs").iterdir()
    assert "val/accuracy" in (folder / "metrics.csv").read_text()
    assert load_packed(folder / "model.safetensors")
    assert bool(list(folder.glob("wandb/offline-run-*/*.wandb"))) == (name == "wandb")


def test_the_wheel_holds_the_configs_and_the_command(tmp_path):
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(command, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = set(wheel.namelist())
        scripts = wheel.read(next(name for name in names if name.endswith("entry_points.txt"))).decode()
    assert "lightning-admm = lightning_admm.cli:main" in scripts
    assert {f"lightning_admm/configs/{name}.yaml" for name in ["digits-binary", *shipped_configs()]} <= names
