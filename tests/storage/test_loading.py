"""`load_into` gives a model a file's weights, or says why it cannot and leaves the model alone."""

import copy
import json
from pathlib import Path

import pytest
import timm
import torch
import transformers as hf
from safetensors import safe_open
from torch import nn
from torchvision.models import MNASNet

from lightning_admm import ByteBudget, Int, compress, export_onnx, load_into, load_packed, save_packed
from lightning_admm.core.provenance import matching_codes
from lightning_admm.errors import PackedFileError, SetupError
from lightning_admm.storage import inspect_packed
from tests import toys
from tests.fixtures import make_phase_checkpoints as phases

FIXTURES = Path(__file__).parent.parent / "fixtures"


def gpt():
    config = hf.GPT2Config(vocab_size=20, n_positions=8, n_embd=16, n_layer=1, n_head=2)
    config.name_or_path = "openai-community/gpt2"
    return hf.GPT2LMHeadModel(config)


def models_in(path):
    with safe_open(path, "pt") as file:
        return json.loads(file.metadata()["lightning_admm"]).get("models")


def test_the_file_says_which_models_it_holds(path, tmp_path):
    local = gpt()
    local.name_or_path = str(tmp_path)
    vision = timm.create_model("test_resnet")
    report = save_packed(
        nn.ModuleDict({"text": torch.compile(gpt()), "local": local, "vision": vision}), path
    )
    text = {"library": "transformers", "architecture": "GPT2LMHeadModel"}
    assert models_in(path) == {
        "text": text | {"name": "openai-community/gpt2"},
        "local": text,
        "vision": {"library": "timm", "architecture": "test_resnet", "name": "timm/test_resnet.r160_in1k"},
    }
    assert report.models == inspect_packed(path).models == models_in(path)
    assert save_packed(load_packed(path), "again.safetensors") == report


def test_a_budget_counts_the_model_s_name(path):
    compress(model := gpt(), [{"input_ids": torch.randint(20, (4, 8))}], ByteBudget(5000))
    assert save_packed(model, path).file_bytes <= 5000


def test_tied_weights_and_compiled_models_get_their_codes(path):
    compress(model := gpt(), [{"input_ids": torch.randint(20, (4, 8))}], Int(4))
    save_packed(model, path)
    load_into(torch.compile(fresh := gpt()), path)
    toys.assert_same_state(fresh.state_dict(), model.state_dict())
    assert len(matching_codes(fresh)) == len(matching_codes(model)) == 6
    assert matching_codes(fresh.lm_head)


def test_a_part_of_the_saved_model_gets_its_own_module_versions(path):
    save_packed(nn.ModuleDict({"net": (model := MNASNet(0.1, num_classes=2))}), path)
    toys.assert_same_state(load_into(MNASNet(0.1, num_classes=2), path).state_dict(), model.state_dict())


OTHERS = {
    "it lacks 1.weight": lambda: nn.Sequential(nn.Linear(4, 3), nn.Linear(3, 3)),
    "the model has no 0.bias": lambda: nn.Sequential(nn.Linear(4, 3, bias=False)),
    r"0.weight is \[3, 4\] in the file and \[3, 5\]": lambda: nn.Sequential(nn.Linear(5, 3)),
}


@pytest.mark.parametrize("cause", OTHERS)
def test_another_model_is_refused_and_stays_as_it_was(path, cause):
    save_packed(nn.Sequential(nn.Linear(4, 3)), path)
    before = copy.deepcopy((model := OTHERS[cause]()).state_dict())
    with pytest.raises(SetupError, match=cause):
        load_into(model, path)
    toys.assert_same_state(model.state_dict(), before)


def test_the_refusal_names_the_model_in_the_file(path):
    save_packed(gpt(), path)
    with pytest.raises(SetupError, match="The file holds openai-community/gpt2"):
        load_into(nn.Linear(2, 2), path)
    with pytest.raises(SetupError, match="The order is"):
        load_into(path, nn.Linear(2, 2))


def test_a_part_that_is_in_doubt_and_a_tie_that_the_file_lacks_are_named(path):
    save_packed(nn.ModuleDict({"net": (tied := nn.Sequential(nn.Linear(3, 3), nn.Linear(3, 3)))}), path)
    tied[1].weight = tied[0].weight
    for model, cause in [
        (tied, "ties 1.weight to 0.weight, and they differ"),
        (nn.Linear(3, 3), "both net.0 and net.1 have its keys"),
        (nn.Sequential(nn.Linear(3, 3)), "has no 1.weight, and 1 more. Its nearest part is net"),
    ]:
        with pytest.raises(SetupError, match=cause):
            load_into(model, path)


def test_a_released_checkpoint_without_codes_loads():
    file = FIXTURES / "checkpoints_v1_phases" / "grid-late.ckpt"
    toys.assert_same_state(load_into(phases.Trained(), file).state_dict(), torch.load(file)["state_dict"])


@pytest.mark.parametrize("value", [torch.inf, -torch.inf])
def test_an_infinite_weight_is_refused_and_an_infinite_mask_is_not(path, value):
    model = nn.Linear(4, 3)
    model.register_buffer("mask", torch.full((3,), value))
    save_packed(model, path)
    model.weight.data[0, 0] = value
    for saved in (model, model.state_dict()):
        with pytest.raises(PackedFileError, match="'weight': it holds infinity"):
            save_packed(saved, path)
    with pytest.raises(SetupError, match="weight holds infinity"):
        export_onnx(model, torch.randn(2, 4), "net.onnx")
    assert load_packed(path)["weight"].isfinite().all()
