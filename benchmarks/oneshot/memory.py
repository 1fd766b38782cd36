"""How far `compress` raises the peak memory, for MLPs of several depths and widths. Needs Linux."""

import gc
import multiprocessing
import re
from pathlib import Path

import torch
from torch import nn

from lightning_admm import NofM, compress

CASES = [(512, 4, 4), (512, 32, 4), (512, 4, 128), (1536, 2, 4)]


def megabytes(field: str) -> float:
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1000


def measure(width: int, depth: int, batches: int) -> None:
    torch.set_num_threads(1)
    compress(nn.Linear(512, 512), torch.randn(8, 512), NofM(), progress=False)  # loads the libraries
    model = nn.Sequential(
        *(nn.Sequential(nn.Linear(width, width), nn.LayerNorm(width)) for _ in range(depth))
    )
    gc.collect()
    Path("/proc/self/clear_refs").write_text("5")
    before = megabytes("VmRSS")
    compress(model, (torch.randn(512, width) for _ in range(batches)), NofM(), progress=False)
    print(
        f"width {width}, {depth} layers, {batches} batches: {megabytes('VmHWM') - before:.0f} MB", flush=True
    )


if __name__ == "__main__":
    for case in CASES:
        process = multiprocessing.get_context("fork").Process(target=measure, args=case)
        process.start()
        process.join()
