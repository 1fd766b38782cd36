"""Tiny random models of the families of transformers."""

import torch
import transformers

_SHARED = {"vocab_size": 64, "hidden_size": 16, "intermediate_size": 24, "num_attention_heads": 2}
_DECODER = _SHARED | {"num_key_value_heads": 2, "head_dim": 8, "use_cache": False}
_EXPERTS = _DECODER | {"num_local_experts": 4, "num_experts_per_tok": 2}
_SETTINGS = {
    "llama": _DECODER,
    "bert": _SHARED,
    "roberta": _SHARED,
    "mixtral": _EXPERTS,
    "gpt_oss": _EXPERTS,
    "llama4_text": _EXPERTS | {"intermediate_size_mlp": 24},
    "qwen3_moe": _DECODER | {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 24},
    "t5": {"vocab_size": 64, "d_model": 16, "d_ff": 24, "d_kv": 8, "num_heads": 2, "use_cache": False},
}


def tiny(family, layers=1, **options):
    """A causal language model, an encoder, or T5."""
    depth = {"num_layers" if family == "t5" else "num_hidden_layers": layers}
    config = transformers.AutoConfig.for_model(family, **_SETTINGS[family], **depth, initializer_range=0.2)
    torch.manual_seed(0)
    if family in ("bert", "roberta"):
        return transformers.AutoModel.from_config(config, **options).eval()
    kind = transformers.AutoModelForSeq2SeqLM if family == "t5" else transformers.AutoModelForCausalLM
    return kind.from_config(config, **options).eval()
