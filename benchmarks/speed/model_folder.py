"""Export the 4-bit SmolLM2-135M as a compressed-tensors folder, and open that without this library."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.speed.language_model import load_model, load_rows, make
from lightning_admm import export_compressed_tensors

ROWS, TOKENS = 2, 256
READER = """
import sys
sys.modules["lightning_admm"] = None  # importing it is now an error
import torch
from transformers import AutoModelForCausalLM

with torch.no_grad():
    for dtype in sys.argv[1:]:
        model = AutoModelForCausalLM.from_pretrained("model", dtype=getattr(torch, dtype))
        torch.save(model(torch.load("rows.pt")).logits, f"{dtype}.pt")
"""


def divergence(expected: Tensor, logits: Tensor) -> float:
    """The KL divergence of the predictions, in nats a token."""
    p, q = expected.float().log_softmax(2), logits.float().log_softmax(2)
    return float((p.exp() * (p - q)).sum(2).mean())


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder that holds wikitext-2/")
    parser.add_argument("--packed", type=Path, default=Path("runs/smollm2-int4.safetensors"))
    parser.add_argument("--dtypes", nargs="+", default=["float32", "float16", "bfloat16"])
    options = parser.parse_args()
    if not options.packed.exists():
        make(options.data, options.packed)
    rows = load_rows(options.data / "wikitext-2" / "test.txt", ROWS)[:, :TOKENS]
    model = load_model(options.packed)
    ours = model(rows).logits
    with tempfile.TemporaryDirectory() as folder:
        began = time.process_time()
        size = export_compressed_tensors(model, Path(folder, "model"))
        print(f"{size:,} bytes, in {time.process_time() - began:.0f} s of CPU time")
        torch.save(rows, Path(folder, "rows.pt"))
        subprocess.run([sys.executable, "-c", READER, *options.dtypes], cwd=folder, check=True)
        print("| Opened in | From ours in that dtype | From ours in float32 | KL from ours in float32 |")
        for dtype in options.dtypes:
            theirs = torch.load(Path(folder, f"{dtype}.pt")).float()
            same = load_model(options.packed, getattr(torch, dtype))(rows).logits.float()
            gaps = " | ".join(f"{(theirs - each).abs().max():.2g}" for each in (same, ours))
            print(f"| {dtype} | {gaps} | {divergence(ours, theirs):.2g} |")
    print(f"Our KL divergence from the original: {divergence(load_model()(rows).logits, ours):.3f}")


if __name__ == "__main__":
    main()
