"""Stacks of matrices keep their axes in training, in checkpoints and in the packed file."""

import lightning.pytorch as pl
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from lightning_admm import (
    ADMM,
    Binary,
    Channels,
    Compression,
    Joint,
    NofM,
    Sparse,
    Uniform,
    load_packed,
    save_packed,
)
from lightning_admm.core.patterns import resolve
from lightning_admm.errors import SetupError
from tests.oneshot.families import tiny

pytestmark = pytest.mark.filterwarnings("ignore::lightning_admm.errors.ADMMWarning")


def obeys(weight, axis):
    """Two of four along this axis, and one size for each output."""
    lines = weight.detach().movedim(axis, -1).abs()
    is_one_size = ((lines == lines.amax(-1, keepdim=True)) | (lines == 0)).all()
    is_own_size = len(lines.unique()) > lines[..., 0].numel() // 2
    return bool(is_one_size and is_own_size and ((lines.unflatten(-1, (-1, 4)) != 0).sum(-1) <= 2).all())


def sparse_signs():
    return Joint(NofM(2, 4), Binary())


@pytest.mark.parametrize(
    ("family", "axis", "rho"), [("mixtral", 2, "auto"), ("gpt_oss", 1, 0.1), ("llama4_text", 1, "auto")]
)
def test_the_experts_of_transformers_train_along_their_inputs(family, axis, rho):
    model, ids = tiny(family).train(), torch.randint(64, (4, 8))
    optimizer = torch.optim.Adam(model.parameters())
    compression = Compression(model, optimizer, {"*experts.*_proj": sparse_signs()}, steps=4, rho=rho)
    for _ in range(4):
        model(ids, labels=ids).loss.backward()
        optimizer.step()
    compression.finish()
    assert [obeys(p, axis) for p in model.parameters() if p.ndim == 3] == [True, True]


class Heads(pl.LightningModule):
    def __init__(self, *, example=False):
        super().__init__()
        self.w, self.mix = nn.Parameter(torch.randn(3, 8, 12)), nn.Parameter(torch.randn(12, 8))
        self.example_input_array = torch.ones(1, 8) if example else None

    def forward(self, x):
        return torch.einsum("bi,hio->bho", x, self.w) @ self.mix

    def training_step(self, batch):
        return self(batch).square().mean()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters())


def fit(module, callback, epochs=2, **options):
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    trainer = pl.Trainer(max_epochs=epochs, callbacks=[callback], accelerator="cpu", **quiet)
    trainer.fit(module, DataLoader(torch.randn(8, 8), 4), **options)
    return trainer


def test_unknown_axes_are_refused_until_they_are_named():
    with pytest.raises(SetupError, match=r"input_axes=\{'w': -1\}"):
        fit(Heads(), ADMM(sparse_signs()))
    fit(module := Heads(), ADMM(sparse_signs(), input_axes={"w": 1, "m*": [0]}))
    assert obeys(module.w, 1)
    assert obeys(module.mix, 0)


def test_an_example_input_shows_the_axes_and_a_checkpoint_keeps_them(tmp_path):
    fit(module := Heads(example=True), ADMM(sparse_signs(), rho=0.1)).save_checkpoint(tmp_path / "a.ckpt")
    fit(resumed := Heads(), ADMM(sparse_signs(), rho=0.1), 3, ckpt_path=tmp_path / "a.ckpt")
    assert all(obeys(m.w, 1) and obeys(m.mix, 0) for m in (module, resumed))
    with pytest.raises(SetupError, match="w had other input_axes"):
        fit(Heads(), ADMM(sparse_signs(), rho=0.1, input_axes={"w": 2}), 3, ckpt_path=tmp_path / "a.ckpt")


def test_a_checkpoint_that_lists_no_layouts_resumes_with_the_stored_ones(tmp_path):
    fit(Heads(), ADMM(Binary(), rho=0.1, input_axes={"w": None})).save_checkpoint(tmp_path / "a.ckpt")
    assert "layouts" not in torch.load(tmp_path / "a.ckpt")["lightning_admm"]
    fit(module := Heads(example=True), ADMM(Binary(), rho=0.1), 3, ckpt_path=tmp_path / "a.ckpt")
    assert len(module.w.abs().unique()) == 3


@pytest.mark.parametrize(
    ("shape", "constraint"),
    [
        ((1, 1, 8), Binary()),
        ((1, 17, 8), NofM()),
        ((1, 8, 14, 14), Binary()),
        ((8, 4, 3, 3), Binary()),
        ((3, 8, 12), Sparse(0.5)),
        ((3, 8, 12), Binary(scale="tensor")),
    ],
    ids=str,
)
def test_tokens_kernels_and_sets_without_axes_need_no_names(shape, constraint):
    [group] = resolve(nn.ParameterDict({"w": torch.randn(shape)}), constraint)
    assert group.targets[0].shape == shape


@pytest.mark.parametrize(
    "axes", [1, {"w": "last"}, {"w": []}, {"w": 3}, {"w": [1, -2]}, {"w": [0, 1, 2]}, {"v": 1}]
)
def test_unsound_axes_are_refused(axes):
    with pytest.raises(SetupError, match="input_axes"):
        resolve(Heads(), Binary(), input_axes=axes)


@pytest.mark.parametrize("is_known", [True, False])
@pytest.mark.parametrize("axes", [[0], [1], [2], [0, 1]], ids=str)
@pytest.mark.parametrize(
    "constraint", [Binary(), NofM(), Channels(0.5), Joint(NofM(), Uniform(4, scale=16))], ids=str
)
def test_a_stack_packs_as_small_as_the_same_matrix(tmp_path, constraint, axes, is_known):
    model = nn.ParameterDict({"w": torch.randn(16, 24, 32)})
    [group] = resolve(model, constraint, input_axes={"w": axes})
    group.assign(group.quantize(group.weights()))
    weight = model["w"].detach()
    matrix = weight.movedim(axes, list(range(-len(axes), 0))).flatten(-len(axes)).flatten(0, -2).clone()
    size = save_packed({"w": weight if is_known else weight.clone()}, tmp_path / "stack").file_bytes
    assert size <= save_packed({"w": matrix}, tmp_path / "matrix").file_bytes + 16
    assert torch.equal(load_packed(tmp_path / "stack")["w"], weight)
