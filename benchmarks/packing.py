"""Measure the size of a packed binary MLP, and the time and memory it takes to write and read.

The default is the 784-4096-4096-4096-10 network with BatchNorm. To see how the costs grow, give
several widths: `python benchmarks/packing.py --widths 2048 4096 6880`.
"""

import argparse
import itertools
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
from torch import nn

from lightning_admm.constraints import Binary
from lightning_admm.storage import load_packed, save_packed

MIB = 2**20


def binary_mlp(width: int, scale: str | None) -> nn.Module:
    """The network, with batch statistics as varied as those of a trained one."""
    torch.manual_seed(0)
    layers: list[nn.Module] = []
    for inputs, outputs in itertools.pairwise([784, width, width, width, 10]):
        linear, norm = nn.Linear(inputs, outputs), nn.BatchNorm1d(outputs)
        linear.weight.data = Binary(scale).project(linear.weight.data)
        for vector in (norm.weight, norm.bias, norm.running_mean, norm.running_var):
            nn.init.uniform_(vector, 0.1, 1.3)
        layers += [linear, norm, nn.ReLU()]
    return nn.Sequential(*layers[:-1])


def memory(field: str) -> float:
    """A field of Linux's account of this process, in MiB."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) / 1024 for line in lines if line.startswith(field))


def cost(job: Callable[[], object]) -> str:
    """The best time of three runs, and how far memory rose above where it started."""
    try:
        Path("/proc/self/clear_refs").write_text("5")
        before = memory("VmRSS")
    except OSError:
        before = None
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        job()
        seconds.append(time.perf_counter() - start)
    return f"{min(seconds):.2f} s" + ("" if before is None else f", +{memory('VmHWM') - before:.0f} MiB")


def run(width: int, scale: str | None) -> str:
    torch.set_num_threads(1)
    model = binary_mlp(width, scale)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mlp.safetensors")
        write, read = cost(lambda: save_packed(model, path)), cost(lambda: load_packed(path))
        torch.testing.assert_close(load_packed(path), model.state_dict(), rtol=0, atol=0)
        size = path.stat().st_size / MIB
    parameters = sum(parameter.numel() for parameter in model.parameters())
    return f"| {parameters / 1e6:.1f}M | {scale or '±1'} | {size:.3f} MiB | {write} | {read} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--widths", type=int, nargs="+", default=[4096])
    widths = parser.parse_args().widths
    print("| Parameters | Scale | File | Write | Read |\n|---|---|---|---|---|")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for width, scale in itertools.product(widths, ["channel", None]):
            print(pool.submit(run, width, scale).result(), flush=True)


if __name__ == "__main__":
    main()
