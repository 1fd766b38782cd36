"""The operator calls and the reads by the host that a constraint adds to a training step.

On an accelerator a call is about one kernel launch, and a read stalls it. Views are not counted.
Run it with `python -m benchmarks.training.launches`.
"""

import argparse
import warnings
from dataclasses import replace
from unittest import mock

import torch
from torch import Tensor, nn
from torchvision.models import resnet18

from benchmarks.training.contender import constraint_for
from lightning_admm import Compression
from lightning_admm.training import algorithms
from lightning_admm.training.algorithms import admm
from lightning_admm.training.textbook.settings import Settings
from tests.strict import Strict

CONTENDERS = ["dense/", "0.01/binary", "auto/binary", "auto/4-bit", "auto/0.1", "auto/2:4"]


class Counting(Strict):
    def _check(self, *_: object) -> None:
        """Only count. The tests check which operators a device has."""


def network(name: str) -> tuple[nn.Module, Tensor]:
    if name == "resnet18":
        return resnet18(num_classes=10), torch.randn(2, 3, 32, 32)
    block = nn.TransformerEncoderLayer(64, 4, 256, dropout=0.0, batch_first=True, norm_first=True)
    blocks = nn.TransformerEncoder(block, 12, enable_nested_tensor=False)
    return nn.Sequential(nn.Embedding(256, 64), blocks, nn.Flatten(), nn.Linear(512, 10)), torch.randint(
        256, (2, 8)
    )


def _without_dense_start(settings: Settings | None) -> algorithms.Algorithm:
    """The stages make far more calls than the dense start, so they are what is counted."""
    return replace(admm(settings), starts_dense=False)


def counts(name: str, spec: str, steps: int) -> tuple[float, list[int]]:
    """The mean calls of a step, with the run's setup and end, and the steps that read."""
    torch.manual_seed(0)
    (model, inputs), (rho, target), reading = network(name), spec.split("/"), []
    with Counting() as strict:
        model, inputs, labels = (x.to(strict.device) for x in (model, inputs, torch.arange(2)))
        optimizer = torch.optim.SGD(model.parameters(), 1e-3, foreach=True)
        strict.clear()
        options = {"steps": steps, "epochs": 2, "rho": rho if rho in ("auto", "dense") else float(rho)}
        with mock.patch.object(algorithms, "admm", _without_dense_start):
            compression = target and Compression(model, optimizer, constraint_for(target), **options)
        for step in range(1, steps + 1):
            reads = strict.reads.total()
            nn.functional.cross_entropy(model(inputs), labels).backward()
            optimizer.step()
            optimizer.zero_grad()
            reading += [step] * (strict.reads.total() > reads)
        if compression:
            compression.finish()
    return strict.calls.total() / steps, reading


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=400, help="of the whole run, which has two epochs")
    parser.add_argument("--networks", nargs="+", default=["resnet18", "transformer"])
    parser.add_argument(
        "--contenders", nargs="+", default=CONTENDERS, help="RHO/TARGET; the first is the reference"
    )
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    warnings.simplefilter("ignore")
    for name in args.networks:
        plain = counts(name, args.contenders[0], 2)[0]
        print(f"{name}: a plain step makes {plain:.0f} calls", flush=True)
        for spec in args.contenders[1:]:
            calls, reading = counts(name, spec, args.steps)
            print(
                f"  {spec:12} adds {calls - plain:.0f} calls a step, and reads at the steps {reading}",
                flush=True,
            )


if __name__ == "__main__":
    main()
