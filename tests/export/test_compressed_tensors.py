"""The folder gives our weights in transformers, and has the tensors that vLLM's loader makes room for."""

import copy
import json
import re
from pathlib import Path

import pytest
import torch
import transformers as hf
from safetensors.torch import load_file

from lightning_admm import (
    ADMMWarning,
    Binary,
    Int,
    Joint,
    NofM,
    Uniform,
    export_compressed_tensors,
    load_packed,
    save_packed,
)
from lightning_admm.core.patterns import resolve
from lightning_admm.errors import SetupError
from lightning_admm.export import compressed_tensors
from lightning_admm.storage.paths import local_copy

SIZES = {"hidden_size": 64, "intermediate_size": 96, "num_attention_heads": 2, "num_hidden_layers": 1}
IDS = torch.arange(16).view(2, 8)
MIXED = {
    "*.[qkv]_proj.*": Int(4, scale=32),
    "*.gate_proj.*": Int(8, scale=32, symmetric=False),
    "*.up_proj.*": Int(8, scale=32, symmetric=False),
    "*.down_proj.*": Joint(NofM(2, 4), Int(4, symmetric=False)),
    "lm_head.*": Int(8, scale="tensor"),
}


def projected(model, constraints):
    for group in resolve(model, constraints):
        group.assign(group.quantize(group.weights()))
    return model.eval()


def llama(constraints, dtype=torch.float32, **options):
    config = hf.LlamaConfig(vocab_size=20, **SIZES, **options)
    return projected(hf.AutoModelForCausalLM.from_config(config, dtype=dtype), constraints)


def config_in(folder):
    return json.loads(Path(folder, "config.json").read_text())["quantization_config"]


def schemes_in(folder):
    schemes = [group["weights"] for group in config_in(folder)["config_groups"].values()]
    return [(each["num_bits"], each["group_size"], each["symmetric"]) for each in schemes]


@pytest.mark.parametrize("is_reloaded", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_mixed_widths_give_our_logits(dtype, is_reloaded):
    model = llama(MIXED, dtype)
    if is_reloaded:
        save_packed(model, "net.safetensors")
        model = copy.deepcopy(model)
        model.load_state_dict(load_packed("net.safetensors"))
    before, config, random = copy.deepcopy(model.state_dict()), model.config.to_dict(), torch.get_rng_state()
    size = export_compressed_tensors(model, "out")
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert model.config.to_dict() == config
    assert torch.equal(torch.get_rng_state(), random)
    assert size == sum(file.stat().st_size for file in Path("out").iterdir())
    assert schemes_in("out") == [(4, 32, True), (8, 32, False), (4, None, False), (8, None, True)]
    assert config_in("out")["ignore"] == ["model.layers.0.self_attn.o_proj"]
    opened = hf.AutoModelForCausalLM.from_pretrained("out")
    assert torch.equal(opened(IDS).logits, model(IDS).logits)


def test_the_tensors_unpack_by_hand_with_steps_in_float16():
    model = llama({"*.down_proj.*": Int(4, scale=32, symmetric=False)})
    export_compressed_tensors(model, "out")
    entries = load_file("out/model.safetensors")
    words, steps, zeros, shape = (
        entries[f"model.layers.0.mlp.down_proj.weight_{part}"]
        for part in ("packed", "scale", "zero_point", "shape")
    )
    assert (words.dtype, zeros.dtype, shape.tolist()) == (torch.int32, torch.int32, [64, 96])
    shifts = 4 * torch.arange(8)
    codes, zeros = (words[..., None] >> shifts & 15), (zeros[:, None] >> shifts[:, None] & 15)
    weights = (codes.view(64, 3, 32) - zeros.view(64, 3, 1)) * steps.half().float()[..., None]
    assert torch.equal(weights.flatten(1), model.model.layers[0].mlp.down_proj.weight)


def test_a_tied_embedding_stays_in_floats_and_a_store_takes_the_folder(tmp_path):
    model, url = llama(Int(8), tie_word_embeddings=True), f"memory:/{tmp_path}/out"
    with pytest.warns(ADMMWarning, match=r"stored as floats: model\.embed_tokens\.weight\."):
        export_compressed_tensors(model, url)
    with local_copy(url) as folder:
        assert config_in(folder)["ignore"] == ["lm_head"]
        assert torch.equal(hf.AutoModelForCausalLM.from_pretrained(folder)(IDS).logits, model(IDS).logits)


def test_a_packed_head_is_named_and_layers_that_vllm_joins_must_agree():
    with pytest.warns(ADMMWarning, match=r"vLLM joins.*self_attn\.\{q_proj"):
        export_compressed_tensors(llama({"*.q_proj.*": Int(4), "lm_head.*": Int(4)}), "out")
    assert "lm_head" in config_in("out")["config_groups"]["group_0"]["targets"]


@pytest.mark.filterwarnings("ignore:vLLM joins")
@pytest.mark.parametrize("others", [{}, {"*.q_proj.*": Int(8)}])
def test_an_architecture_whose_checkpoint_has_other_names(others):
    hf.ViTModel(hf.ViTConfig(image_size=8, patch_size=4, **SIZES)).save_pretrained("dense")
    model, x = (
        projected(hf.ViTModel.from_pretrained("dense"), {"*.fc1.*": Int(4)} | others),
        torch.randn(2, 3, 8, 8),
    )
    export_compressed_tensors(model, "out")
    assert torch.equal(hf.ViTModel.from_pretrained("out")(x)[0], model(x)[0])


@pytest.mark.parametrize(
    ("constraint", "nearest"),
    [
        (Uniform(4, 32), "Int(4, scale=32)"),
        (Uniform(8), "Int(8)"),
        (Binary(), "Int(4)"),
        (Int(6, symmetric=False), "Int(8, symmetric=False)"),
        (Int(4, scale=64), "Int(4, scale=32)"),
        (NofM(2, 4), "Joint(your sparsity, Int(8))"),
    ],
    ids=str,
)
def test_a_set_that_the_format_cannot_hold_is_refused_with_the_nearest(constraint, nearest):
    model = llama({"*.down_proj.*": constraint, "*.o_proj.*": Int(4)})
    for each in [model] if nearest.endswith("False)") else [model, copy.deepcopy(model)]:
        with pytest.raises(
            SetupError, match=rf"layers\. model\.layers\.0\.mlp\.down_proj: .*{re.escape(nearest)}"
        ):
            export_compressed_tensors(each, "out")
    assert not list(Path().iterdir())


def test_no_other_model_is_overwritten():
    model = llama({"*.mlp.*": Int(4)})
    model.save_pretrained("dense")
    with pytest.raises(SetupError, match="Choose another folder"):
        export_compressed_tensors(model, "dense")
    export_compressed_tensors(model, "out")
    export_compressed_tensors(llama({"*.mlp.*": Int(8)}), "out")
    assert schemes_in("out") == [(8, None, True)]
    with pytest.raises(SetupError, match="is a file"):
        export_compressed_tensors(model, "out/config.json")


def test_what_cannot_be_exported(monkeypatch):
    dense = hf.LlamaModel(hf.LlamaConfig(vocab_size=20, **SIZES))
    t5 = hf.T5Model(hf.T5Config(vocab_size=20, d_model=8, d_kv=4, d_ff=8, num_layers=1, num_heads=2))
    for model, message in [
        (dense, "No weight can be packed"),
        (torch.nn.ModuleDict({"net": dense}), "Pass its part net"),
        (projected(t5, {"*.wi.*": Int(4)}), "transformers cannot open"),
    ]:
        with pytest.raises(SetupError, match=message):
            export_compressed_tensors(model, "out")
    assert not list(Path().iterdir())
    monkeypatch.setattr(compressed_tensors, "find_spec", lambda name: name != "compressed_tensors")
    with pytest.raises(SetupError, match=r"\[compressed-tensors\]"):
        export_compressed_tensors(dense, "out")
