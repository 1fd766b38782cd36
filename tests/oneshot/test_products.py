"""The large products, against einsum and exact norms."""

import pytest
import torch

from lightning_admm.oneshot import products
from lightning_admm.oneshot.capture.precision import fast_float32


@pytest.mark.parametrize(("outputs", "features"), [(40, 6), (6, 40)])
def test_both_orders_of_the_drift_agree_with_einsum(outputs, features):
    weight, (lost, rows) = torch.randn(2, outputs, features), torch.randn(2, 2, 30, features)
    expected = torch.einsum("goi,gri,grj->goj", weight, lost, rows)
    torch.testing.assert_close(products.chained(weight, lost, rows), expected, atol=1e-3, rtol=1e-4)


def test_rows_times_an_inverse_agree_with_a_plain_solve():
    rows, factor = torch.randn(2, 5, 8), torch.randn(2, 8, 20)
    matrix = factor @ factor.mT
    ours = products.times_inverse(rows, torch.linalg.cholesky(matrix))
    torch.testing.assert_close(ours, torch.linalg.solve(matrix, rows.mT).mT, atol=1e-5, rtol=1e-4)


def test_the_faster_float32_rounds_nothing_and_leaves_no_setting_behind():
    matrix, before = torch.randn(256, 256), torch.backends.mkldnn.matmul.fp32_precision
    with fast_float32(matrix):
        square = matrix @ matrix
    torch.testing.assert_close(square, (matrix.double() @ matrix.double()).float(), atol=1e-3, rtol=0)
    assert torch.backends.mkldnn.matmul.fp32_precision == before
