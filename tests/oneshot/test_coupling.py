"""The high effort: G from gradients, the x-update with it, and what it gains."""

import copy

import pytest
import torch
from torch import nn

from lightning_admm import L1, ByteBudget, Int, Joint, NofM, Sparse, compress
from lightning_admm.errors import ADMMWarning, SetupError
from lightning_admm.oneshot import curvature
from lightning_admm.oneshot.solver import coupling_for, pull_of, x_update
from tests.cases import is_feasible
from tests.oneshot.nets import Conv1D, Wired, correlated, distance, hessian, mlp, problem_for, same_state


def sampled(outputs, features, count):
    """A problem, a G with two strong directions, and gradients whose covariance is G ⊗ H."""
    problem, factors = (
        problem_for(torch.randn(outputs, features), correlated(500, features)),
        torch.randn(outputs, 2),
    )
    g = factors @ factors.T + torch.eye(outputs)
    noise = torch.randn(count, 1, outputs, features)
    return problem, g, list(torch.linalg.cholesky(g) @ noise @ torch.linalg.cholesky(hessian(problem)).T)


def matrix_of(coupling):
    sizes, u, a = coupling.sizes[0], coupling.directions[0], coupling.strengths[0]
    return sizes * (torch.eye(len(u)) + u @ ((a - 1) * u.T)) * sizes.T


def test_gradients_show_the_matrix_that_they_were_drawn_with():
    problem, g, gradients = sampled(40, 30, 12)
    found = matrix_of(coupling_for(problem, pull_of(problem, problem.sizes, 0.5), gradients))

    def similarity(other):
        return torch.cosine_similarity(g.flatten(), other.flatten(), 0)

    assert similarity(found) > 0.95 > 0.6 > similarity(g.diag().diag())


def test_repeated_x_updates_solve_the_kronecker_system():
    problem, _, gradients = sampled(8, 6, 12)
    pull, v = pull_of(problem, problem.sizes, 0.5), torch.randn(1, 8, 6)
    coupling = coupling_for(problem, pull, gradients)
    update = x_update(problem.best, pull, coupling)
    x = [update(v.clone()) for _ in range(40)][-1]
    curvatures = torch.kron(matrix_of(coupling).contiguous(), hessian(problem).contiguous())
    penalty = 0.5 * (coupling.sizes * problem.sizes).square().flatten()
    exact = torch.linalg.solve(curvatures + penalty.diag(), penalty * (v - problem.best).flatten())
    torch.testing.assert_close((x - problem.best).flatten(), exact, atol=1e-3, rtol=0)


LAYERS = {
    "linear": lambda: nn.Sequential(nn.Linear(32, 32), nn.Linear(32, 2)),
    "gpt-2": lambda: nn.Sequential(Conv1D(24, 32), nn.Linear(24, 2)),
    "grouped": lambda: nn.Sequential(nn.Conv1d(32, 48, 1, groups=2), nn.Conv1d(48, 2, 1)),
}


@pytest.mark.parametrize(
    ("kind", "constraint"),
    [*((kind, Int(3)) for kind in LAYERS), ("linear", Sparse(0.4)), ("linear", Joint(NofM(), Int(4)))],
    ids=str,
)
def test_errors_move_to_where_the_outputs_do_not_see_them(kind, constraint):
    dense, x = LAYERS[kind](), torch.randn(2, 20, 32, 32)
    compress(normal := copy.deepcopy(dense), [x[0]], {"0.weight": constraint})
    compress(high := copy.deepcopy(dense), [x[0]], {"0.weight": constraint}, effort="high")
    assert distance(high, dense, x[1]) < 0.7 * distance(normal, dense, x[1])
    assert kind == "gpt-2" or is_feasible(constraint, [high[0].weight])


@pytest.mark.parametrize("constraint", [ByteBudget(900), L1(0.01), Int(4)], ids=str)
def test_many_batches_give_one_result_wherever_their_activations_wait(constraint, monkeypatch):
    dense, batches = mlp(12, 24, 1).requires_grad_(False), correlated(14, 8, 12).unbind()
    compress(model := copy.deepcopy(dense), batches, constraint, effort="high")
    monkeypatch.setattr(curvature, "_ROOM", 0)
    compress(twin := copy.deepcopy(dense), batches, constraint, effort="high")
    assert same_state(model, twin)
    assert not any(x.requires_grad or x.grad is not None for x in model.parameters())


def test_a_layer_whose_gradients_vanish_is_still_solved():
    dense, x = Wired(lambda m, x: m.c(m.a(x)) + 0 * m.b(x)), correlated(64, 12)
    report = compress(dense, [x], Int(4), effort="high")
    assert all(row.error < 0.1 for row in report)


def test_a_model_without_gradients_falls_back_and_an_unknown_effort_is_refused():
    model, x = Wired(lambda m, x: m.c(m.b(m.a(x))).detach()), correlated(64, 12)
    with pytest.raises(SetupError, match="effort is 'low'"):
        compress(model, [x], Int(4), effort="low")
    with pytest.warns(ADMMWarning, match="only takes more iterations"):
        assert all(row.error < 0.1 for row in compress(model, [x], Int(4), effort="high"))
