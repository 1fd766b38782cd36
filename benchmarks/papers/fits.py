"""Run a shipped config through the command line, once, and score what it wrote."""

import json
import shutil
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path

import torch
import yaml
from torch import Tensor

from lightning_admm import cli, load_packed, zoo
from lightning_admm.cli.config_files import read_config


@dataclass(frozen=True)
class Fit:
    """A finished run. `x.pt` holds the weights in training, and `model.safetensors` those that ship."""

    folder: Path

    @property
    def x(self) -> Path:
        return self.folder / "x.pt"

    @property
    def packed(self) -> Path:
        return self.folder / "model.safetensors"

    @property
    def seconds(self) -> float:
        """The CPU time that the run took."""
        return json.loads((self.folder / "done.json").read_text())["seconds"]

    def accuracy(self, state: Mapping[str, Tensor] | None = None, *, part: str = "test") -> float:
        """The percentage of right answers in float32, by default of the file, loaded into a new network."""
        config = yaml.safe_load(next(self.folder.glob("*/config.yaml")).read_text())
        model = zoo.Classifier(**config["model"]["init_args"] | {"weights": None}).eval()
        if state is None:
            state = load_packed(self.packed) if self.packed.exists() else torch.load(self.x)
        model.load_state_dict(state)
        data = zoo.MNIST(**config["data"]["init_args"])
        data.setup("test" if part == "test" else "validate")
        batches = data.test_dataloader() if part == "test" else data.val_dataloader()
        with torch.no_grad():
            right = torch.cat([model(images).argmax(1) == labels for images, labels in batches])
        return 100 * right.double().mean().item()


def setting(config: str, *keys: str) -> object:
    """A value from one file of `configs/papers`."""
    value = read_config(Path(__file__).parents[2] / "configs" / "papers" / f"{config}.yaml")
    for key in keys:
        value = value[key]
    return value


def fit(config: str, options: Sequence[str], out: Path, *, is_dense: bool = False) -> Fit:
    """Run `lightning-admm fit`, unless `out` holds a finished run with these very options."""
    folder = (out / f"{config}-{sha256(' '.join(options).encode()).hexdigest()[:8]}").absolute()
    if (folder / "done.json").exists():
        return Fit(folder)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    result = Fit(folder)
    callbacks = {
        "benchmarks.papers.probes.Hasten": {},
        "benchmarks.papers.probes.KeepX": {"path": str(result.x)},
    }
    if not is_dense:
        callbacks["lightning_admm.StorageMonitor"] = {"every_n_epochs": 10_000}
        callbacks["lightning_admm.PackedExport"] = {"path": str(result.packed)}
    trainer = {
        "callbacks+": [{"class_path": name, "init_args": values} for name, values in callbacks.items()],
        "default_root_dir": str(folder),
        "enable_checkpointing": False,
        "enable_model_summary": False,
        "enable_progress_bar": False,
        "log_every_n_steps": 20,
        "num_sanity_val_steps": 0,
    }
    print(f"{config} {' '.join(options)}", file=sys.stderr)
    start = time.process_time()
    with (folder / "output.txt").open("w") as output, redirect_stdout(output):
        status = cli.main(["fit", "-c", f"papers/{config}", "-c", json.dumps({"trainer": trainer}), *options])
    if status:
        sys.exit(status)
    record = {"options": list(options), "seconds": time.process_time() - start}
    (folder / "done.json").write_text(json.dumps(record))
    return result
