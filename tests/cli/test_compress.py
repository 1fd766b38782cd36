"""`lightning-admm compress`, ONNX from `lightning-admm export`, and the examples on pretrained models."""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import onnxruntime
import pytest
import torch
from PIL import Image
from torch import nn

from lightning_admm import Binary, NofM, load_packed, save_packed
from lightning_admm.cli import main
from lightning_admm.zoo import Classifier
from tests.cases import is_feasible
from tests.oneshot.nets import Conv1D, matrices

EXAMPLES = Path(__file__).parents[2] / "examples" / "pretrained"
COMPRESS = "compress --config digits-binary --model.width=16 --batches=3 --trainer.accelerator=cpu"


def test_compress_and_export_from_the_command_line(capsys):
    model = Classifier("digits-mlp", width=16)
    torch.save({"state_dict": model.state_dict()}, "dense.ckpt")
    assert main(f"{COMPRESS} --ckpt_path dense.ckpt --effort high".split()) == 0
    (out, err), packed = capsys.readouterr(), Path("runs/digits-binary-compress-1/model.safetensors")
    assert "Probing 3/3" in err
    assert all(text in out for text in ("Before:", "Compressed:", "val/accuracy", str(packed)))
    signs = model.network[1].weight.sign()
    model.load_state_dict(load_packed(packed))
    assert is_feasible(Binary(), matrices(model))
    assert (model.network[1].weight.sign() == signs).float().mean() > 0.7  # it began from the checkpoint

    assert main(["export", str(packed), "-o", "net.onnx"]) == 0
    images = torch.randn(3, 1, 8, 8)
    [outputs] = onnxruntime.InferenceSession("net.onnx").run(None, {"images": images.numpy()})
    torch.testing.assert_close(torch.from_numpy(outputs), model(images))
    assert [path.name for path in Path("runs").iterdir()] == [packed.parent.name]


def test_compress_takes_a_budget_with_a_unit():
    save_packed(Classifier("digits-mlp", width=16), "dense.safetensors")
    budget = ["--admm.constraints=ByteBudget", "--admm.constraints.max_bytes=2 kB"]
    assert main([*COMPRESS.split(), "--packed=dense.safetensors", *budget]) == 0
    assert 1900 <= Path("runs/digits-binary-compress-1/model.safetensors").stat().st_size <= 2000


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{COMPRESS} --ckpt_path wide.ckpt", "does not fit this model"),
        (f"{COMPRESS} --ckpt_path wide.ckpt --batches=0", "--batches is 0"),
        (f"{COMPRESS} --ckpt_path wide.ckpt --model.width=32 --admm=null", "needs a constraint"),
        ("export wide.ckpt --format onnx", "Name its --config"),
        ("export wide.ckpt --config digits-binary", "--format onnx"),
    ],
)
def test_mistakes_get_a_message_and_leave_nothing(line, message, capsys):
    torch.save({"state_dict": Classifier("digits-mlp", width=32).state_dict()}, "wide.ckpt")
    assert main(line.split()) == 1
    assert message in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == ["wide.ckpt"]


class TinyLanguageModel(nn.Module):
    def __init__(self):
        super().__init__()
        self.transformer = nn.ModuleDict({"wte": nn.Embedding(128, 8), "h": nn.Sequential(Conv1D(128, 8))})

    def forward(self, input_ids, labels=None):
        logits = self.transformer.h(self.transformer.wte(input_ids))
        return SimpleNamespace(loss=nn.functional.cross_entropy(logits[:, :-1].mT, input_ids[:, 1:]))


def run_example(name, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")


def test_the_language_example_runs_on_a_stand_in(monkeypatch):
    def tokenize(text, **_):
        return SimpleNamespace(input_ids=torch.tensor([list(text.encode())]))

    transformers = SimpleNamespace(
        AutoTokenizer=SimpleNamespace(from_pretrained=lambda _: tokenize),
        AutoModelForCausalLM=SimpleNamespace(from_pretrained=lambda _, **__: TinyLanguageModel()),
    )
    monkeypatch.setitem(sys.modules, "transformers", transformers)
    Path("book.txt").write_text("The quick brown fox jumps over the lazy dog. " * 150)
    run_example("distilgpt2.py", monkeypatch, "book.txt")
    assert is_feasible(NofM(2, 4), [load_packed("distilgpt2.safetensors")["transformer.h.0.weight"].T])


def test_the_image_example_runs_on_a_stand_in(monkeypatch):
    timm = SimpleNamespace(
        create_model=lambda *_, **__: nn.Sequential(nn.Conv2d(3, 8, 3), nn.Flatten(), nn.Linear(288, 10)),
        data=SimpleNamespace(
            resolve_model_data_config=lambda _: {},
            create_transform=lambda: lambda image: torch.randn(3, *image.size),
        ),
    )
    monkeypatch.setitem(sys.modules, "timm", timm)
    for number in range(10):
        Image.new("L", (8, 8)).save(f"{number}.PNG")
    run_example("resnet18.py", monkeypatch, ".", "--size=2 kB")
    assert Path("resnet18.safetensors").stat().st_size <= 2000
    assert Path("resnet18.onnx").stat().st_size < 4 * 288 * 10
