"""Compress SmolLM2-135M to 4 bits once, and keep it as a packed file for the other benchmarks."""

import argparse
import time
from pathlib import Path

import torch
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoTokenizer

from lightning_admm import Int, compress, load_packed, save_packed

MODEL = "HuggingFaceTB/SmolLM2-135M"
PATTERNS = {"model.layers.*": Int(4, scale=32)}
CONTEXT, CALIBRATION = 512, 16


def load_model(packed: Path | None = None, dtype: torch.dtype = torch.float32) -> nn.Module:
    """The original model, or one with the weights of a packed file."""
    model = AutoModelForCausalLM.from_pretrained(MODEL, dtype=dtype).eval()
    if packed is not None:
        model.load_state_dict(load_packed(packed))
    return model


def load_rows(text: Path, count: int) -> Tensor:
    """Rows of `CONTEXT` tokens, evenly spaced over a text file."""
    ids = AutoTokenizer.from_pretrained(MODEL)(text.read_text(), return_tensors="pt", verbose=False).input_ids
    rows = ids[0, : ids.shape[1] // CONTEXT * CONTEXT].view(-1, CONTEXT)
    return rows[:: len(rows) // count][:count]


def make(data: Path, packed: Path) -> None:
    """Write the packed file, and beside it a text file that says how it was made."""
    model, rows = load_model(), load_rows(data / "wikitext-2" / "valid.txt", CALIBRATION)
    began = time.process_time()
    compress(model, [{"input_ids": batch, "use_cache": False} for batch in rows.split(2)], PATTERNS)
    seconds = time.process_time() - began
    report = save_packed(model, packed)
    packed.with_suffix(".txt").write_text(
        f"model: {MODEL}, in float32\n"
        f"patterns: {PATTERNS}\n"
        f"calibration: {CALIBRATION} evenly spaced rows of {CONTEXT} tokens of wikitext-2/valid.txt\n"
        f"compress: {seconds:.0f} s of CPU time on {torch.get_num_threads()} thread(s)\n"
        f"file: {report.file_bytes} bytes\n"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder that holds wikitext-2/")
    parser.add_argument("--packed", type=Path, default=Path("runs/smollm2-int4.safetensors"))
    options = parser.parse_args()
    make(options.data, options.packed)


if __name__ == "__main__":
    main()
