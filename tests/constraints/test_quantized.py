"""A projection with its codes is the projection."""

import pytest
import torch

from lightning_admm import Binary, Joint, NofM, QuantizedTensor, Sparse, Ternary, Uniform
from tests.cases import CONVEX, SETS


def weights_of(y):
    return y.dequantize() if isinstance(y, QuantizedTensor) else y


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("constraint", SETS + CONVEX, ids=str)
def test_quantizing_gives_the_bits_of_the_projection(constraint, dtype):
    zs = [torch.randn(shape, dtype=dtype) for shape in [(6, 7, 3), (13,)]]
    importances = [torch.rand(z.shape) for z in zs]
    pairs = zip(
        constraint.quantize_all(zs, importances), constraint.project_all(zs, importances), strict=True
    )
    for y, projected in pairs:
        assert isinstance(y, QuantizedTensor) == (constraint.grid_part is not None)
        assert torch.equal(
            weights_of(y).contiguous().view(torch.uint8), projected.contiguous().view(torch.uint8)
        )


def test_steps_and_zero_points_apply_to_runs_of_which_the_last_is_short():
    codes = torch.tensor([[-128, 2, 3], [4, 5, 6]], dtype=torch.int8)
    steps, zeros = torch.tensor([[1.0], [2], [3], [4]]), torch.tensor([[1], [0], [5], [-1]], dtype=torch.int8)
    assert QuantizedTensor(codes, steps, 2, zeros).dequantize().tolist() == [[-129, 1, 6], [-3, 0, 28]]


@pytest.mark.parametrize(
    ("base", "arguments", "method", "wrap"),
    [
        *[(Binary, (), method, None) for method in ("project", "project_all", "round", "decode")],
        *[(Joint, (NofM(), Ternary()), "project_all", None), (Ternary, (), "round", NofM())],
    ],
)
def test_a_subclass_is_obeyed(base, arguments, method, wrap):
    def doubled(self, *args):
        result = getattr(base, method)(self, *args)
        return (2 * y for y in result) if method == "project_all" else 2 * result

    own, plain = type("Own", (base,), {method: doubled})(*arguments), base(*arguments)
    own, plain = (Joint(wrap, own), Joint(wrap, plain)) if wrap else (own, plain)
    zs = [torch.randn(4, 8)]
    assert torch.equal(weights_of(next(own.quantize_all(zs))), next(own.project_all(zs)))
    assert not torch.equal(next(own.project_all(zs)), next(plain.project_all(zs)))


def test_parts_are_not_taken_from_attributes_of_the_same_name():
    sparsity, grid = Sparse(0.5), Uniform(4)
    sparsity.grid = grid.sparsity = "my own"
    parts = [(c.sparsity_part, c.grid_part) for c in (sparsity, grid, Joint(sparsity, grid), CONVEX[0])]
    assert parts == [(sparsity, None), (None, grid), (sparsity, grid), (None, None)]
