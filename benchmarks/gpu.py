"""Time training and `compress` on a GPU, each beside the plain way, and run the device tests there.

It needs no download. On a CPU it runs tiny models and a few of the tests, which only shows that it works.
"""

import argparse
import copy
import logging
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import lightning as L
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor, nn
from torchvision.models import resnet18
from transformers import LlamaConfig, LlamaModel

from benchmarks.training.methods import METHODS
from lightning_admm import Int, compress
from lightning_admm.core.patterns import resolve

SECONDS = 570
"""The device tests are stopped once the whole command has taken so long."""

RUNS = {
    "Plain": ("dense", "4-bit"),
    "4 bits, dense start": ("auto", "4-bit"),
    "4 bits, stages": ("stages", "4-bit"),
    "10% nonzero, stages": ("stages", "0.1"),
}
"""Each run's method and target. A dense start on a grid never hands over in fewer than 300 steps."""


def tiny_network() -> nn.Module:
    return nn.Sequential(nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.Flatten(), nn.Linear(16, 10))


@dataclass(frozen=True)
class Size:
    """How much work there is. The first fifth of the steps warm up."""

    network: Callable[[], nn.Module]
    name: str
    images: tuple[int, ...]
    steps: int
    width: int
    tokens: tuple[int, ...]
    tests: tuple[str, ...]


FULL = Size(partial(resnet18, num_classes=10), "ResNet-18", (64, 3, 224, 224), 150, 4096, (16, 1, 2048), ())
SMALL = Size(
    tiny_network, "a tiny network", (8, 3, 4, 4), 5, 16, (1, 4, 16), ("tests/test_device_habits.py",)
)


def now(device: torch.device) -> float:
    """The time at which the device has done all its work."""
    torch.get_device_module(device).synchronize()
    return time.perf_counter()


class Learner(L.LightningModule):
    """It waits for the device only before the first timed step and before the last step."""

    def __init__(self, size: Size) -> None:
        super().__init__()
        self.network, self.marks, self.times = (
            size.network(),
            (size.steps // 5, size.steps - 1),
            list[float](),
        )

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        if batch_idx in self.marks:
            self.times.append(now(self.device))
        return nn.functional.cross_entropy(self.network(batch[0]), batch[1])

    def configure_optimizers(self) -> Any:
        return torch.optim.Adam(self.parameters())


def train(method: str, target: str, size: Size, device: torch.device) -> tuple[float, float]:
    """The seconds of a mean step and of the whole run."""
    torch.manual_seed(0)
    batch = [torch.randn(size.images).to(device), torch.randint(10, size.images[:1]).to(device)]
    learner = Learner(size)
    trainer = L.Trainer(
        accelerator=device.type,
        devices=[device.index or 0] if device.type == "cuda" else 1,
        plugins=LightningEnvironment(),
        max_epochs=1,
        callbacks=METHODS[method](learner.network, target, "").callbacks(1),
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    began = now(device)
    trainer.fit(learner, torch.utils.data.DataLoader([batch] * size.steps, batch_size=None))
    (first, last), (start, end) = learner.marks, learner.times
    return (end - start) / (last - first), now(device) - began


def time_training(size: Size, device: torch.device) -> None:
    print(f"\nTraining {size.name} for {size.steps} steps on batches of {list(size.images)}:\n")
    print("| Run | ms a step | Over the plain step | Seconds in all |\n|---|---|---|---|", flush=True)
    plain = None
    for name, (method, target) in RUNS.items():
        step, whole = train(method, target, size, device)
        plain = plain or step
        print(f"| {name} | {1000 * step:.1f} | {step / plain:.2f} | {whole:.1f} |", flush=True)


def llama_block(width: int) -> nn.Module:
    """One block with the proportions of Llama 2's, between a small embedding and a norm."""
    config = LlamaConfig(
        hidden_size=width,
        intermediate_size=width * 43 // 16,
        num_attention_heads=max(width // 128, 1),
        num_hidden_layers=1,
        vocab_size=width * 4,
        use_cache=False,
    )
    return LlamaModel(config).eval()


@torch.no_grad()
def time_compress(size: Size, device: torch.device) -> None:
    torch.manual_seed(0)
    dense = llama_block(size.width).to(device)
    batches = torch.randint(dense.config.vocab_size, size.tokens).to(device).unbind()
    unseen = torch.randint(dense.config.vocab_size, size.tokens[1:]).to(device)
    expected, rules = dense(unseen)[0], {"layers.*": Int(4, scale=128 if size is FULL else "channel")}

    def project(model: nn.Module) -> None:
        for group in resolve(model, rules):
            group.assign(group.project(group.weights()))

    ways: dict[str, Callable[[nn.Module], Any]] = {
        "Plain forward passes": lambda model: [model(batch)[0].sum() for batch in batches],
        "Plain rounding": project,
        "compress": lambda model: compress(model, batches, rules, progress=False),
        "compress, high effort": lambda model: compress(model, batches, rules, effort="high", progress=False),
    }
    print(f"\nA random Llama block of width {size.width} to 4 bits, on tokens of {list(size.tokens)}:\n")
    print("| Way | Seconds | Output error on new tokens |\n|---|---|---|", flush=True)
    for name, way in ways.items():
        model = copy.deepcopy(dense)
        began = now(device)
        way(model)
        seconds = now(device) - began
        error = (model(unseen)[0] - expected).norm() / expected.norm()
        print(f"| {name} | {seconds:.2f} | {float(error):.2%} |", flush=True)


def run_tests(size: Size, device: torch.device, seconds: float) -> bool:
    """Whether the device tests pass within this time."""
    command = [sys.executable, "-m", "pytest", "-q", "-m", "device", f"--device={device}", *size.tests]
    print("\nThe device tests:\n", flush=True)
    try:
        return not subprocess.run(command, cwd=Path(__file__).parents[1], timeout=seconds).returncode
    except subprocess.TimeoutExpired:
        print(f"\nThey ran out of time. Run `make test-device DEVICE={device}` for all of them.")
        return False


def main(arguments: list[str] | None = None) -> int:
    began = time.monotonic()
    parser = argparse.ArgumentParser(description=__doc__)
    found = torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
    parser.add_argument("--device", type=torch.device, default=found, help="such as cuda:1, mps or cpu")
    device = parser.parse_args(arguments).device
    size = SMALL if device.type == "cpu" else FULL
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    print(f"torch {torch.__version__} on {name}")
    with warnings.catch_warnings(action="ignore"):  # random labels and so short a run give cause for some
        time_training(size, device)
    time_compress(size, device)
    if device.type != "cpu":
        torch.get_device_module(device).empty_cache()
    return 0 if run_tests(size, device, SECONDS - (time.monotonic() - began)) else 1


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    sys.exit(main())
