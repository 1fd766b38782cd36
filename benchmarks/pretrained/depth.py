"""How the time and the peak memory of `compress` grow with the depth of a random Llama. For Linux."""

import argparse
import multiprocessing
import re
import time
from pathlib import Path

import torch
from transformers import LlamaConfig, LlamaForCausalLM

from lightning_admm import Int, compress

SIZES = {"hidden_size": 384, "intermediate_size": 1024, "num_attention_heads": 6, "vocab_size": 1024}


def megabytes(field: str) -> float:
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measure(effort: str, blocks: int) -> None:
    """Print a row of the table. The memory is what the process holds beyond the model."""
    torch.manual_seed(0)
    model = LlamaForCausalLM(LlamaConfig(num_hidden_layers=blocks, use_cache=False, **SIZES))
    batches = torch.randint(SIZES["vocab_size"], (4, 1, 256)).unbind()
    before, began = megabytes("VmRSS"), time.process_time()
    compress(model, batches, {"model.layers.*": Int(4, scale=64)}, effort=effort, progress=False)
    seconds, peak = time.process_time() - began, megabytes("VmHWM") - before
    print(f"| {effort} | {blocks} | {seconds:.1f} | {peak:.0f} |", flush=True)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", nargs="+", type=int, default=[3, 10, 30])
    parser.add_argument("--efforts", nargs="+", default=["normal", "high"])
    options = parser.parse_args(arguments)
    print("| Effort | Blocks | CPU seconds | Peak MB |\n|---|---|---|---|", flush=True)
    for effort in options.efforts:
        for blocks in options.blocks:  # a process has only one peak
            process = multiprocessing.get_context("fork").Process(target=measure, args=(effort, blocks))
            process.start()
            process.join()
            if process.exitcode:
                raise SystemExit(process.exitcode)


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
