"""Patches, against torch's own convolutions."""

import pytest
import torch
from torch.nn import functional

from lightning_admm.constraints.tensors import Layout
from lightning_admm.oneshot.capture.uses import recognised

CONVOLUTIONS = [
    (functional.conv1d, (2, 4, 9), (6, 2, 3), {"stride": 2, "padding": 1, "groups": 2}),
    (functional.conv1d, (4, 9), (6, 4, 4), {"padding": "same", "dilation": 3}),
    (functional.conv2d, (2, 4, 7, 8), (4, 1, 3, 2), {"stride": (2, 1), "dilation": (1, 2), "groups": 4}),
    (functional.conv3d, (2, 2, 4, 5, 6), (3, 2, 2, 3, 1), {"padding": (1, 0, 2)}),
    (functional.conv_transpose1d, (2, 4, 5), (4, 3, 3), {"stride": 3, "padding": 3, "output_padding": 2}),
    (functional.conv_transpose2d, (2, 4, 5, 4), (4, 3, 3, 2), {"stride": 2, "dilation": (2, 1), "groups": 2}),
]


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize(("function", "inputs", "shape", "options"), CONVOLUTIONS)
def test_patches_times_weights_give_the_convolution(function, inputs, shape, options):
    x, weight, groups = torch.randn(inputs), torch.randn(shape), options.get("groups", 1)
    [use] = recognised(function)(x, weight, **options)
    is_transposed = "transpose" in function.__name__
    matrices = Layout(is_transposed, groups).swap(weight).flatten(1).unflatten(0, (groups, -1))
    outputs = function(x, weight, **options)
    if is_transposed:  # the patches come in mirrored order
        outputs = outputs.flip(list(range(2, outputs.ndim)))
    expected = outputs.movedim(1 - len(shape), -1).flatten(0, -2)
    rows = use.rows(x, 10**6, 0)
    torch.testing.assert_close((rows @ matrices.mT).transpose(0, 1).flatten(1), expected, atol=1e-5, rtol=0)
    some = use.rows(x, 5, 0)
    assert some.shape[1] == 5
    assert (some[0, :, None] == rows[0]).all(2).any(1).all()
