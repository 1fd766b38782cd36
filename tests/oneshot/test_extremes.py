"""Huge weights are refused, and a few huge inputs do not take the fit for themselves."""

import copy

import pytest
import torch
from torch import nn

from lightning_admm import ADMMWarning, Binary, ByteBudget, Int, Lattice, Sparse, Uniform, compress
from lightning_admm.errors import SetupError
from tests.oneshot.nets import Wired, correlated, distance, mlp, same_state

pytestmark = pytest.mark.filterwarnings("error::lightning_admm.ADMMWarning")


@pytest.mark.parametrize("constraint", [Uniform(4), Sparse(0.5), ByteBudget(1500)], ids=str)
@pytest.mark.parametrize("weight", [1e38, 1e20])
def test_a_weight_too_large_to_square_is_refused(constraint, weight):
    model = mlp(12, 8, 4)
    model[2].weight.data[1, 2] = weight
    with pytest.raises(SetupError, match=r"2\.weight overflows.*up to 1e\+.*map this weight to None"):
        compress(model, [torch.randn(32, 12)], constraint)


def test_products_that_overflow_are_refused_and_change_nothing():
    dense = mlp(12, 8, 4)
    dense[2].weight.data[1] = 1e15
    with pytest.raises(SetupError, match=r"2\.weight overflows"):
        compress(model := copy.deepcopy(dense), [1e10 * torch.randn(32, 12)], Uniform(4))
    assert same_state(model, dense)


@pytest.mark.parametrize(
    ("model", "x"), [(nn.Linear(4, 4), torch.eye(4).half()), (nn.Embedding(4, 4), torch.arange(4))]
)
def test_a_weight_that_would_round_to_infinity_is_refused(model, x):
    model.half().weight.data[0, 0] = 65000
    with pytest.raises(SetupError, match=r"too large for torch\.float16"):
        compress(model, [x], Lattice(40000))


@pytest.mark.parametrize(
    ("constraint", "shape", "count", "size"),
    [
        (Int(4), (256, 12), 4, 1e6),
        (Sparse(0.5), (256, 12), 1, -1e4),
        (Binary(), (1, 256, 12), 1, 1e6),
        (Binary(), (256, 12), 2, 1e38),
    ],
    ids=str,
)
def test_one_huge_input_is_clipped_and_named(constraint, shape, count, size):
    dense, x = mlp(12, 16, 8), correlated(*shape)
    compress(clean := copy.deepcopy(dense), x.chunk(count), constraint)
    spoilt = x.clone()
    spoilt[..., -1, 3] = size
    with pytest.warns(ADMMWarning, match=f"Batch {count - 1} holds inputs of up to 1e.*were clipped"):
        compress(model := copy.deepcopy(dense), spoilt.chunk(count), constraint)
    assert distance(model, dense, x) < 1.2 * distance(clean, dense, x)
    assert spoilt[..., -1, 3] == size


def test_a_batch_that_was_not_normalized_is_named():
    batches = list(torch.rand(4, 16, 12))
    with pytest.warns(ADMMWarning, match="Batch 4 holds inputs of up to 25.*those samples alone"):
        compress(mlp(12, 4), [*batches, 255 * batches[0]], Binary())


def test_loud_samples_between_silent_ones_are_no_outliers():
    x = torch.randn(64, 12) * torch.tensor([1, 1e-3, 1e-3, 1e-3]).repeat(16)[:, None]
    compress(mlp(12, 4), x.chunk(2), Binary())


def test_a_huge_input_that_the_model_tames_is_no_outlier():
    x = torch.rand(64, 12)
    x[0, 0] = 1e6
    compress(Wired(lambda m, x: m.c(m.b(m.a(x.log1p())))), [x], Binary())


def test_a_huge_input_behind_a_mask_is_no_outlier():
    class Masked(nn.Linear):
        def forward(self, x, attention_mask):
            return super().forward(x) * attention_mask[..., None]

    x, mask = torch.randn(16, 4, 12), torch.ones(16, 4)
    x[0, -1], mask[0, -1] = 1e6, 0
    assert compress(Masked(12, 4), [{"x": x, "attention_mask": mask}], Binary())[0].rows == 63
