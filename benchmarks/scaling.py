"""How an ADMM iteration, saving and loading grow with the model: `python -m benchmarks.scaling`.

It runs on Linux, on one thread. Each figure is the least of a few tries. Times are CPU times: the
process's own, plus the system's, which goes into handing out fresh pages. Memory is how far the
resident peak rises, after freed memory has gone back to the system.
"""

import argparse
import ctypes
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import torch

from benchmarks.packing import MIB, mlp
from lightning_admm import Binary, Constraint, Sparse, load_packed, save_packed
from lightning_admm.core.patterns import resolve
from lightning_admm.training.textbook.admm import Textbook
from lightning_admm.training.textbook.settings import Settings


def resident(field: str) -> int:
    """A field of Linux's account of this process, in bytes."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith(field))


def cost(job: Callable[[], object], tries: int) -> str:
    """The job's seconds and memory."""
    figures = []
    for _ in range(tries):
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        before, start = resident("VmRSS"), os.times()
        job()
        end = os.times()
        figures.append((end.user - start.user, end.system - start.system, resident("VmHWM") - before))
    own, system, peak = map(min, zip(*figures, strict=True))
    return f"{own:.2f} + {system:.2f} s, {peak / MIB:.0f} MiB"


def costs(constraint: Constraint, width: int, depth: int, tries: int) -> tuple[int, list[str]]:
    """The number of parameters, and the costs of an iteration, of saving and of loading."""
    model = mlp(width, depth)
    method = Textbook(resolve(model, constraint), Settings(rho=0.01))
    iteration = cost(method.iterate, tries)
    method.groups[0].assign(method.answer())
    del method
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mlp.safetensors")
        files = [cost(lambda: save_packed(model, path), tries), cost(lambda: load_packed(path), tries)]
    return sum(parameter.numel() for parameter in model.parameters()), [iteration, *files]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--sizes",
        nargs="+",
        default=["2048x3", "2048x8", "2048x25", "6880x3"],
        help="The MLP's hidden layers, as WIDTHxDEPTH.",
    )
    parser.add_argument("--tries", type=int, default=2)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print("| Constraint | Hidden layers | Parameters | Iteration | Saving | Loading |\n" + "|---" * 6 + "|")
    for name, constraint in {"Binary()": Binary(), "Sparse(0.1)": Sparse(0.1)}.items():
        costs(constraint, 64, 1, 1)  # loads the code that is imported on first use
        for size in arguments.sizes:
            width, depth = map(int, size.split("x"))
            count, figures = costs(constraint, width, depth, arguments.tries)
            cells = " | ".join(figures)
            print(f"| `{name}` | {depth} of {width} | {count / 1e6:.0f}M | {cells} |", flush=True)


if __name__ == "__main__":
    main()
