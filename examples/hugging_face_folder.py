"""Compress a language model to 4 bits, and write a folder for `from_pretrained` and vLLM.

It needs the `compressed-tensors` extra. The model is random, so that nothing is downloaded. With a
pretrained one, calibrate on real text and add `tokenizer.save_pretrained("llama-int4")`.
"""

import torch
from transformers import AutoModelForCausalLM, LlamaConfig, LlamaForCausalLM

from lightning_admm import Int, compress, export_compressed_tensors

torch.manual_seed(0)
sizes = {"hidden_size": 64, "intermediate_size": 128, "num_hidden_layers": 1, "num_attention_heads": 2}
model = LlamaForCausalLM(LlamaConfig(vocab_size=100, tie_word_embeddings=True, **sizes)).eval()
ids = torch.randint(100, (8, 32))

compress(model, [ids], {"model.layers.*": Int(4, scale=32)})
print(f"{export_compressed_tensors(model, 'llama-int4'):,} bytes")

opened = AutoModelForCausalLM.from_pretrained("llama-int4")  # this needs no lightning_admm
print(f"The logits differ by at most {(opened(ids).logits - model(ids).logits).abs().max():.1e}")
