import csv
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

# These start several workers, so tests/decentralized runs them.
IN_ONE_PROCESS = [name for name in shipped_configs() if not name.startswith("decentralized")]

# Tables 9 and 10 of Huang et al.: the learning rate, the epochs at which it falls, and the last epoch.
SCHEDULES = {
    "mnist": (1e-2, [80], 120),
    "mnist-pretrained": (1e-2, [20], 40 + 40),
    "cifar10-dense": (1e-2, [100, 200], 300),
    "cifar10-gd-proj": (1e-2, [100, 200], 300),
    "cifar10": (1e-3, [800], 1200),
    "cifar10-pretrained": (1e-3, [250, 500], 300 + 750),
}
# ρ, the epochs of an x-update, p and β.
ADMM_SETTINGS = {
    "mnist": (1e-5, 5, {"p": 0.99}, {"beta": 1e3, "relative": False}),
    "mnist-pretrained": (1e-3, 5, {"p": 0.3}, {"beta": 1e3, "relative": False}),
    "cifar10": (1e-5, 25, {"p": 0.975}, {"beta": 0.05, "relative": True}),
    "cifar10-pretrained": (1e-2, 25, {"p": 0.975}, {"beta": 0.02, "relative": True}),
}
# The phase that is logged last.
PHASES = {"admm-q": 1, "admm-r": 1, "admm-s": 1, "sparse-cnn": 1, "pgd": 4, "gd-proj": 5}


def layers(name):
    return [yaml.safe_load(path.read_text()) for path in with_bases(shipped_configs()[name])]


def sections(name):
    return {key for layer in layers(name) for key in layer}


def thin_stage(resnet, block, planes, *args, **kwargs):
    """One 1×1 convolution for a stage of ResNet, whose eleven million weights would take half a minute."""
    inputs, resnet.inplanes = resnet.inplanes, planes
    return nn.Conv2d(inputs, planes, 1, stride=2, groups=16)


def longest_match(table, row):
    return table[max((key for key in table if row.startswith(key)), key=len)]


def assert_is_the_published_row(row, config):
    model = config["model"]["init_args"]
    lengths = [layer.get("trainer", {}).get("max_epochs") for layer in layers(f"papers/{row}")]
    assert (model["lr"], model["milestones"], [*filter(None, lengths)][-1]) == longest_match(SCHEDULES, row)
    assert config["data"]["init_args"]["batch_size"] == 512
    assert bool(config["pretraining"]) == ("pretrained" in row)
    if "admm" in row:
        admm, (rho, epochs, p, beta) = config["admm"]["init_args"], longest_match(ADMM_SETTINGS, row)
        assert (admm["rho"], admm["every_n_epochs"], admm["order"]) == (rho, epochs, "dual-first")
        assert (admm["update"] or {}).get("init_args") == {"q": None, "r": p, "s": beta}[row[-1]]


@pytest.mark.parametrize("name", IN_ONE_PROCESS)
def test_every_config_runs_for_a_few_steps(cli, monkeypatch, name):
    for dataset in ("MNIST", "FashionMNIST"):
        write_idx(Path("data"), dataset, count=12)
    write_cifar(Path("data"), monkeypatch, count=1)
    write_images(Path("data/images"), count=2)
    monkeypatch.setattr(models.ResNet, "_make_layer", thin_stage)
    monkeypatch.setattr(models.WeightsEnum, "get_state_dict", lambda *_, **__: models.resnet18().state_dict())
    monkeypatch.setenv("WANDB_DATA_DIR", str(Path("staging").absolute()))

    line = f"fit --config {name}" if "model" in sections(name) else f"{FIT} --config {name}"
    trainer = "max_epochs: 2, limit_train_batches: 2, log_every_n_steps: 1, enable_checkpointing: false"
    line += " --model.width=8" * name.startswith("papers/mnist")
    line += " --pretraining.epochs=1" * ("pretraining" in sections(name))
    line += " --trainer.callbacks.max_tensors=1" * (draws := "lightning_admm.Plots" in str(layers(name)))
    cli(line, f"--config={{trainer: {{{trainer}, enable_progress_bar: false, enable_model_summary: false}}}}")

    (folder,) = Path("runs").iterdir()
    with (folder / "metrics.csv").open() as file:
        rows = list(csv.DictReader(file))
    is_huangs = name.startswith(("papers/mnist", "papers/cifar10"))
    assert ("train/loss" if is_huangs else "val/accuracy") in rows[0]
    assert bool(list(folder.glob("wandb/offline-run-*/*.wandb"))) == (name == "wandb")
    assert (folder / "plots" / "histograms.png").is_file() == draws
    if is_huangs:
        config = yaml.safe_load((folder / "config.yaml").read_text())
        assert_is_the_published_row(name.removeprefix("papers/"), config)
    if name.endswith("dense"):
        return
    state = load_packed(folder / "model.safetensors")
    phases = [float(row["admm/phase"]) for row in rows if row["admm/phase"]]
    assert all(phases[-1] == phase for method, phase in PHASES.items() if name.endswith(method))
    if is_huangs:
        assert all((value.abs() == 1).all() for value in state.values() if value.ndim > 1)
    if name.startswith("papers/sparse-cnn"):
        assert sum(value.count_nonzero() for value in state.values()) == 2148


def test_every_row_of_the_papers_tables_has_a_config():
    rows = ["dense", "gd-proj"]
    rows += [start + end for start in ("", "pretrained-") for end in ("pgd", "admm-q", "admm-r", "admm-s")]
    assert {f"papers/{data}-{row}" for data in ("mnist", "cifar10") for row in rows} <= set(IN_ONE_PROCESS)


def test_the_wheel_holds_the_configs_and_the_command(tmp_path):
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(command, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = set(wheel.namelist())
        scripts = wheel.read(next(name for name in names if name.endswith("entry_points.txt"))).decode()
    assert "lightning-admm = lightning_admm.cli:main" in scripts
    assert {f"lightning_admm/configs/{name}.yaml" for name in ["digits-binary", *shipped_configs()]} <= names
