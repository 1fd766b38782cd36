"""The names and the free axes of a file's inputs and outputs."""

import re

import onnxruntime
import pytest
import torch
import transformers as hf
from torch import nn
from torch.export import Dim

from lightning_admm import ADMMWarning, Int, export_onnx
from lightning_admm.errors import SetupError
from tests.export.files import run, run_all
from tests.oneshot.nets import projected

pytestmark = pytest.mark.filterwarnings("error::lightning_admm.ADMMWarning")


def slots(path):
    session = onnxruntime.InferenceSession(path)
    return {slot.name: slot.shape for slot in session.get_inputs()}, [y.name for y in session.get_outputs()]


class OfDicts(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(32, 32)

    def forward(self, batch):
        y = self.layer(batch["Pixels"]) + batch["shift"]
        return {"linear": y, "again": y, "shift": batch["shift"], "parts": [y + 1, y + 2]}


@pytest.mark.parametrize("by_tensor", [False, True])
def test_keys_are_names_and_any_axis_may_be_free(by_tensor):
    model, example = (
        projected(OfDicts(), Int(4)),
        {"Pixels": torch.randn(1, 1, 32), "shift": torch.randn(1, 1, 1)},
    )
    shapes = ({"Pixels": (Dim("batch"), Dim("length"), None)},)
    if by_tensor:
        shapes = torch.export.ShapesCollection()
        shapes[example["Pixels"]] = {1: Dim("length")}
    export_onnx(model, example, "net.onnx", dynamic_shapes=shapes)
    assert slots("net.onnx") == (
        {"Pixels": ["batch", "length", 32], "shift": ["batch", 1, 1]},
        ["linear", "again", "shift_output", "parts_0", "parts_1"],
    )
    batch = {"Pixels": torch.randn(3, 7, 32), "shift": torch.randn(3, 1, 1)}
    y = model(batch)["linear"]
    torch.testing.assert_close(run_all("net.onnx", *batch.values()), [y, y, batch["shift"], y + 1, y + 2])


@pytest.mark.parametrize(
    ("shapes", "message"),
    [({"x": {0: "n"}}, r"entry 'x'.*\['input'\]"), ([{2: "n"}], "axis 2.*from 0 to 1"), (1, "is a int")],
)
def test_shapes_that_do_not_fit_are_refused(shapes, message):
    with pytest.raises(SetupError, match=message):
        export_onnx(nn.Linear(4, 4), torch.ones(2, 4), "net.onnx", dynamic_shapes=shapes)


def test_a_causal_language_model_exports_with_its_cache_switched_on():
    sizes = {"hidden_size": 32, "num_attention_heads": 2, "intermediate_size": 32, "num_hidden_layers": 1}
    model = projected(hf.LlamaForCausalLM(hf.LlamaConfig(vocab_size=50, **sizes)), Int(4, scale=32))
    example = {"input_ids": torch.tensor([[3]]), "attention_mask": torch.tensor([[1]])}
    export_onnx(model, example, "net.onnx", dynamic_shapes={key: {1: "length"} for key in example})
    assert slots("net.onnx") == ({key: ["batch", "length"] for key in example}, ["logits"])
    for shape in [(1, 1), (3, 9)]:
        ids, mask = torch.randint(50, shape), torch.ones(shape, dtype=torch.long)
        mask[1:, 2:4] = 0
        outputs = model(ids, mask)
        assert any(isinstance(value, hf.Cache) for value in outputs.values())
        torch.testing.assert_close(run("net.onnx", ids, mask), outputs.logits)


def test_a_positional_input_keeps_the_exporters_name():
    class Capital(nn.Linear):
        def forward(self, X):
            return super().forward(X)

    export_onnx(projected(Capital(32, 8), Int(4)), torch.ones(2, 32), "net.onnx")
    assert list(slots("net.onnx")[0]) == ["x"]


def test_what_a_padded_position_gives_is_not_compared(recwarn):
    class Padded(torch.nn.Linear):
        def forward(self, x, attention_mask):
            noise = torch.rand_like(x) * (1 - attention_mask[..., None])  # the runtime draws other numbers
            return super().forward(x + 100 * noise)

    example = {"x": torch.randn(2, 3, 4), "attention_mask": torch.tensor([[0, 1, 1], [1, 1, 1]])}
    export_onnx(Padded(4, 4), example, "net.onnx")
    assert not [w for w in recwarn if "not PyTorch's" in str(w.message)]


class Branching(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(16, 32)

    def forward(self, x):
        batch, length = x.shape[:2]
        return self.layer(x) * (2 if length > 16 else 1) * (3 if length < 4 else 1) + (1 if batch % 2 else 0)


def test_a_decision_on_a_length_is_named():
    with pytest.warns(ADMMWarning, match="only the branch") as heard:
        export_onnx(
            projected(Branching(), Int(4)), torch.randn(2, 8, 16), "net.onnx", dynamic_shapes={"x": {1: "n"}}
        )
    found = re.findall(r"axis (\d) of x has the length (\d+)", str(heard.pop(ADMMWarning).message))
    assert found == [("0", "1"), ("0", "3"), ("1", "3"), ("1", "17")]
