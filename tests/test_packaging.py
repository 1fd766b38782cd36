"""What a plain install brings, and what the package says about itself."""

import tomllib
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import lightning_admm
from lightning_admm.cli import main

ROOT = Path(__file__).parent.parent
RELEASED = {
    *("jsonargparse", "lightning", "matplotlib", "networkx", "numpy", "pillow", "pyyaml", "rich"),
    *("safetensors", "scikit-learn", "scipy", "torch", "torchmetrics", "torchvision", "wandb"),
    "wandb-workspaces",
}


def names(lines):
    """Those that hold on every platform and without an extra."""
    return {canonicalize_name(each.name) for each in map(Requirement, lines) if not each.marker}


def test_a_plain_install_brings_every_package_that_a_released_program_may_use():
    direct = names(tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"])
    assert direct.union(*(names(metadata.requires(name) or []) for name in direct)) >= RELEASED


def test_the_command_and_the_readmes_wheel_have_the_packages_version(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out.strip() == lightning_admm.__version__
    assert f"lightning_admm-{lightning_admm.__version__}-py3" in (ROOT / "README.md").read_text("utf-8")


def test_the_constraints_import_each_other_in_no_circle():
    """Imports under `TYPE_CHECKING` count too."""
    grimp = pytest.importorskip("grimp")
    graph = grimp.build_graph("lightning_admm", cache_dir=None)
    for module in graph.find_children("lightning_admm.constraints"):
        imported = graph.find_modules_directly_imported_by(module)
        assert not any(graph.chain_exists(other, module) for other in imported), module
