"""The mathematics of one layer, against closed forms, brute force and torch's own convolutions."""

import copy
import itertools

import pytest
import torch
from sklearn.linear_model import Lasso
from torch import nn
from torch.nn import functional

from lightning_admm import L1, Binary, Joint, NofM, Sparse, Uniform, compress
from lightning_admm.constraints.tensors import Layout
from lightning_admm.oneshot import products, sinks
from lightning_admm.oneshot.capture.uses import RECOGNISED
from lightning_admm.oneshot.moments import Moments
from lightning_admm.oneshot.sinks import quieted
from lightning_admm.oneshot.solver import Form, solve
from tests.cases import is_feasible
from tests.oneshot.nets import correlated, distance, projected, same_state


def problem_for(weight, rows):
    moments = Moments(weight[None])
    moments.add(rows[None], None)
    return moments.problem()


def hessian(problem):
    return (problem.correlations * problem.sizes * problem.sizes.mT)[0]


def test_the_hessian_is_the_damped_second_moment():
    rows = correlated(4000, 400)
    second = rows.T @ rows / 4000
    expected = second + torch.diag(0.01 * second.diag().mean() + 0.1 * 400 / 4000 * second.diag())
    torch.testing.assert_close(
        hessian(problem_for(torch.randn(3, 400), rows)), expected, atol=1e-3, rtol=1e-3
    )


def test_the_target_undoes_a_linear_distortion_of_the_inputs():
    weight, dense, distortion = (
        torch.randn(3, 8),
        torch.randn(4000, 8),
        torch.eye(8) + 0.1 * torch.randn(8, 8),
    )
    moments = Moments(weight[None])
    moments.add((dense @ distortion)[None], (dense - dense @ distortion)[None])
    torch.testing.assert_close(moments.problem().best[0], weight @ distortion.inverse().T, atol=0.03, rtol=0)


@pytest.mark.parametrize(("outputs", "features"), [(40, 6), (6, 40)])
def test_both_orders_of_the_drift_agree_with_einsum(outputs, features):
    weight, (lost, rows) = torch.randn(2, outputs, features), torch.randn(2, 2, 30, features)
    expected = torch.einsum("goi,gri,grj->goj", weight, lost, rows)
    torch.testing.assert_close(products.chained(weight, lost, rows), expected, atol=1e-3, rtol=1e-4)


def test_a_sketch_keeps_the_norms_of_outputs_even_in_one_channel():
    weight, rows = torch.randn(1, 600, 400), torch.randn(1, 50, 400)
    weight[0, 7, 0], rows[0, :25, 0] = 1e4, 0
    sketch = products.sketched(weight)
    ratios = (rows @ sketch.mT).norm(dim=2) / (rows @ weight.mT).norm(dim=2)
    assert sketch.shape[1] < 150
    assert 0.8 < ratios.min() < ratios.max() < 1.2


def with_sinks(count, spread):
    """Every twentieth row fires eight inputs of its own, and the first of them meets huge weights."""
    rows = correlated(count, 64)
    rows[:, :8] = 0
    rows[::20, :8] = 4 * rows.std() * (1 + spread * torch.randn(count // 20, 8))
    weight = torch.randn(64, 64)
    weight[:2, 0] = 200
    return weight, rows


def test_the_mean_of_loud_rows_keeps_3_percent_and_their_differences_stay():
    weight, rows = with_sinks(2000, 0.05)
    rows[::20, 0] *= 10
    quiet, lost = (x[0] for x in quieted(weight[None], rows[None], 2 * rows[None]))
    others = torch.arange(2000) % 20 != 0
    assert torch.equal(quiet[others], rows[others])
    torch.testing.assert_close(lost, 2 * quiet)
    torch.testing.assert_close(quiet[::20].diff(dim=0), rows[::20].diff(dim=0), atol=1e-3, rtol=0)
    share = 100 * (weight @ quiet[::20].mean(0)).square().sum() / (rows[others] @ weight.T).square().sum()
    assert share == pytest.approx(0.03, rel=1e-3)


@pytest.mark.parametrize("background", [0.0, 0.01])
def test_rows_that_are_merely_large_count_in_full(background):
    weight, rows = torch.randn(1, 16, 32), torch.randn(1, 500, 32) + 1
    rows[:, 50:] *= background
    assert torch.equal(quieted(weight, rows, None)[0], rows)


def test_sinks_do_not_spoil_the_other_rows(monkeypatch):
    weight, rows = with_sinks(2000, 0.01)
    others = rows[torch.arange(2000) % 20 != 0]

    def error():
        y = solve(problem_for(weight, rows), Uniform(4), Form(weight.shape), weight.dtype)
        return float((others @ (y - weight).T).norm())

    ours = error()
    monkeypatch.setattr(sinks, "_LOUD", torch.inf)
    assert ours < 0.8 * error()


def test_binary_comes_near_brute_force():
    weight, rows = torch.randn(40, 10), correlated(500, 10)
    problem = problem_for(weight, rows)
    h, signs = hessian(problem), torch.tensor(list(itertools.product([-1.0, 1.0], repeat=10)))
    gains = (weight @ h @ signs.T).square() / ((signs @ h) * signs).sum(1)
    optimum = float((((weight @ h) * weight).sum(1) - gains.amax(1)).sum())
    ours = problem.error(solve(problem, Binary(), Form(weight.shape), weight.dtype)[None])
    assert optimum * 0.999 <= ours <= 1.6 * optimum
    assert ours < 0.3 * problem.error(Binary().project(weight)[None])


def test_the_kept_weights_are_the_best_for_their_support():
    weight, rows = torch.randn(6, 24), correlated(500, 24)
    problem = problem_for(weight, rows)
    y, h = solve(problem, NofM(2, 4), Form(weight.shape), weight.dtype), hessian(problem)
    best = torch.zeros_like(y)
    for row, kept in enumerate(y != 0):
        best[row, kept] = torch.linalg.solve(h[kept][:, kept], (h @ weight[row])[kept])
    assert problem.error(y[None]) <= 1.02 * problem.error(best[None])


def test_l1_gives_the_lasso():
    weight, rows = torch.randn(1, 12), torch.randn(500, 12) * torch.linspace(0.5, 2, 12)
    problem = problem_for(weight, rows)
    root = torch.linalg.cholesky(hessian(problem)).T * 12**0.5
    lasso = Lasso(0.5, fit_intercept=False, tol=1e-8).fit(root.numpy(), (root @ weight[0]).numpy())
    y = solve(problem, L1(0.5), Form(weight.shape), weight.dtype)[0]
    torch.testing.assert_close(y, torch.tensor(lasso.coef_), atol=1e-3, rtol=0)
    assert 0 < y.count_nonzero() < 12


@pytest.mark.parametrize("bfloat16", [False, True])
@pytest.mark.parametrize("constraint", [NofM(), Sparse(0.3), Joint(NofM(), Uniform(2)), Binary()], ids=str)
def test_the_shortcuts_for_large_layers_end_feasible(constraint, bfloat16, monkeypatch):
    monkeypatch.setattr(products, "has_fast_bfloat16", lambda: bfloat16)
    monkeypatch.setattr(products, "_LARGE", 1)
    dense, x = nn.Linear(64, 1040), correlated(600, 64)
    compress(model := copy.deepcopy(dense), x[:500], constraint)
    assert is_feasible(constraint, [model.weight[:40] if isinstance(constraint, Joint) else model.weight])
    assert distance(model, dense, x[500:]) < 0.6 * distance(projected(dense, constraint), dense, x[500:])


@pytest.mark.parametrize("constraint", [NofM(), Uniform(3), Binary()], ids=str)
def test_feasible_weights_stay_and_white_inputs_lose_nothing(constraint):
    dense, x = nn.Linear(32, 16), torch.randn(4000, 32)
    rounded = projected(dense, constraint)
    compress(model := copy.deepcopy(dense), x, constraint)
    assert distance(model, dense, x) <= 1.01 * distance(rounded, dense, x)
    compress(again := copy.deepcopy(rounded), x, constraint)
    assert distance(again, rounded, x) < 1e-5
    compress(twin := copy.deepcopy(dense), x, constraint)
    assert same_state(twin, model)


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
    [use] = RECOGNISED[function](x, weight, **options)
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
