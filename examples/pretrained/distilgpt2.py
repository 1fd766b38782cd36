"""Prune distilgpt2's blocks to 2:4 with 4-bit weights, on a text file of yours and without training.

pip install transformers
python examples/pretrained/distilgpt2.py book.txt
"""

import argparse
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from lightning_admm import Int, Joint, NofM, compress, save_packed

NAME, CONTEXT = "distilbert/distilgpt2", 256

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("text", type=Path, help="UTF-8 text like the one the model will see: 25 kB or more.")
path = parser.parse_args().text
if not path.is_file():
    parser.error(f"{path} is no file.")

text = path.read_text(encoding="utf-8-sig", errors="replace")[:200_000]
tokens = AutoTokenizer.from_pretrained(NAME)(text, return_tensors="pt", verbose=False).input_ids[0]
rows = tokens[: len(tokens) // CONTEXT * CONTEXT].view(-1, CONTEXT)
if len(rows) < 20:
    parser.error(f"{path} has {len(tokens)} tokens, and this needs {20 * CONTEXT}.")
calibration, held_out = rows[:16], rows[-4:]
model = AutoModelForCausalLM.from_pretrained(NAME, use_cache=False).eval()


@torch.no_grad()
def perplexity() -> float:
    return model(held_out, labels=held_out).loss.exp().item()


before = perplexity()
# The pattern leaves out the embedding, which is also the output layer.
print(compress(model, calibration.split(4), {"transformer.h.*": Joint(NofM(2, 4), Int(4))}))
print(f"Perplexity on held-out text: {before:.1f} before, {perplexity():.1f} after")
print(f"distilgpt2.safetensors: {save_packed(model, 'distilgpt2.safetensors').file_bytes:,} bytes")
