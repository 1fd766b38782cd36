"""Singular inputs, odd models and errors, and what the work costs."""

import copy
import gc
import itertools
import tempfile
from collections import Counter, UserDict
from dataclasses import make_dataclass
from pathlib import Path

import pytest
import torch
from lightning import LightningModule
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_admm import ADMMWarning, Binary, NofM, Sparse, compress
from lightning_admm.errors import SetupError
from lightning_admm.oneshot import layers, solver
from lightning_admm.oneshot.capture.replay import Replay
from tests.cases import is_feasible
from tests.oneshot.nets import correlated, distance, matrices, mlp, projected, same_state


@pytest.fixture(autouse=True)
def _few_iterations(monkeypatch):
    monkeypatch.setitem(solver.ITERATIONS, "small", 16)


class Wired(nn.Module):
    """Three layers, joined by a function."""

    def __init__(self, wiring):
        super().__init__()
        self.a, self.b, self.c, self.wiring = mlp(12, 12), mlp(12, 12), mlp(12, 12), wiring

    def forward(self, x):
        return self.wiring(self, x)


SINGULAR = {
    "one row": lambda x: x[:1],
    "fewer rows than features": lambda x: x[:5],
    "dead inputs": lambda x: x * (torch.arange(12) % 2),
    "duplicate inputs": lambda x: x[:, :1].expand(-1, 12),
    "huge": lambda x: x * 1e12,
    "tiny": lambda x: x * 1e-25,
}


@pytest.mark.filterwarnings("ignore::lightning_admm.ADMMWarning")
@pytest.mark.parametrize("constraint", [Binary(), Sparse(0.5)], ids=str)
@pytest.mark.parametrize("kind", SINGULAR)
def test_singular_inputs_give_finite_feasible_weights(kind, constraint):
    model, x = mlp(12, 8, 4), SINGULAR[kind](torch.randn(64, 12))
    report = compress(model, [x], constraint)
    assert all(w.isfinite().all() and w.any() for w in matrices(model))
    assert is_feasible(constraint, matrices(model))
    assert ("fewer rows" in report[0].note) == (len(x) < 12)


def test_layers_that_cannot_be_calibrated_are_projected_and_named():
    model = Wired(lambda m, x: m.a(x) + m.b(0 * x))
    with pytest.warns(ADMMWarning) as caught:
        report = compress(model, [correlated(64, 12)], Binary())
    assert [str(warning.message).split()[0] for warning in caught] == ["c.0.weight", "b.0.weight"]
    assert {row.name: row.calibrated for row in report} == {
        "a.0.weight": True,
        "b.0.weight": False,
        "c.0.weight": False,
    }
    assert "no batch reached it" in str(report)
    assert is_feasible(Binary(), matrices(model))


def test_a_recurrent_layer_is_reported():
    model = nn.LSTM(8, 8)
    with pytest.warns(ADMMWarning, match="weight_ih_l0, weight_hh_l0 could only be projected"):
        compress(model, [torch.randn(5, 3, 8)], Sparse(0.5))
    assert is_feasible(Sparse(0.5), matrices(model))


def test_a_layer_counts_every_call_and_may_first_run_in_a_later_batch():
    model = Wired(lambda m, x: m.c(x) if len(x) == 30 else m.a(m.b(m.a(x))))
    report = compress(model, [correlated(40, 12), correlated(30, 12)], Binary())
    assert [(row.name, row.rows) for row in report] == [
        ("a.0.weight", 80),
        ("b.0.weight", 40),
        ("c.0.weight", 30),
    ]


def stashing(model, x):
    """The first module leaves something on the side, so it must not be skipped."""
    model.a[0].forward = lambda y: setattr(model, "side", y.flip(1)) or nn.Linear.forward(model.a[0], y)
    model.side = 0
    return model.c(model.b(model.a(x) + model.side))


WIRINGS = {
    "skip": lambda m, x: m.c(m.b(y := m.a(x)).relu_() + y.mul_(2)),
    "input changed in place": lambda m, x: m.c(m.b(m.a(x.mul_(2)))),
    "random": lambda m, x: m.c(m.b(m.a(x) + torch.randn(12))),
    "side effect": stashing,
}


@pytest.mark.parametrize("kind", WIRINGS)
def test_replaying_changes_no_bit(kind, monkeypatch):
    dense, batches = Wired(WIRINGS[kind]), correlated(128, 12).split(64)
    before = [batch.clone() for batch in batches]
    compress(replayed := copy.deepcopy(dense), batches, Binary())
    monkeypatch.setattr(Replay, "advance", lambda *_: None)
    compress(dense, batches, Binary())
    assert same_state(replayed, dense)
    assert all(map(torch.equal, batches, before))


def test_later_layers_make_up_for_earlier_ones():
    dense, x = nn.Sequential(nn.Linear(12, 12), nn.Linear(12, 12)), torch.randn(2000, 12)
    compress(first := copy.deepcopy(dense), [x], {"0.*": NofM(3, 4)})
    compress(both := copy.deepcopy(dense), [x], {"0.*": NofM(3, 4), "1.*": NofM(4, 4)})
    assert distance(both, dense, x) < 0.7 * distance(first, dense, x)


def test_work_is_linear_and_memory_flat_in_depth_and_batches(monkeypatch):
    calls, held, solve = Counter(), [], layers.solve

    class Counted(nn.Linear):
        def forward(self, x):
            calls[self] += 1
            return super().forward(x)

    def live_bytes():
        tensors = [x for x in gc.get_objects() if type(x) is torch.Tensor and x.is_cpu and not x.is_sparse]
        return sum({x.untyped_storage().data_ptr(): x.untyped_storage().nbytes() for x in tensors}.values())

    def watched(problem, *args):
        held.extend([live_bytes()] if problem.best.shape[1] == 3 else [])
        return solve(problem, *args)

    monkeypatch.setattr(layers, "solve", watched)
    for depth, count in (2, 2), (10, 6):
        model = nn.Sequential(
            *(nn.Sequential(Counted(32, 32), nn.Tanh()) for _ in range(depth)), Counted(32, 3)
        )
        calls.clear()
        compress(model, (torch.randn(64, 32) for _ in range(count)), NofM())
        assert max(calls.values()) <= 1 + 4 * count
    assert held[1] - held[0] < 32 * 32 * 4


@pytest.mark.parametrize(
    "wrap", [lambda x: [(x,)], lambda x: [{"x": x}], lambda x: iter([UserDict(x=x)]), lambda x: x]
)
def test_every_form_of_batch_gives_the_same_weights(wrap):
    dense, x = Wired(lambda m, x: m.c(m.b(m.a(x)))), correlated(64, 12)
    compress(model := copy.deepcopy(dense), wrap(x), Binary())
    compress(dense, [x], Binary())
    assert same_state(model, dense)


def test_labels_that_forward_cannot_take_are_left_out_aloud():
    loader = DataLoader(TensorDataset(torch.randn(40, 12), torch.zeros(40)), 16, shuffle=True)
    with pytest.warns(ADMMWarning, match="left out as labels"):
        assert compress(mlp(12, 4), loader, Binary())[0].rows == 40


def test_nothing_but_the_weights_changes(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    model = nn.Sequential(nn.Linear(12, 8), nn.BatchNorm1d(8), nn.Dropout().eval(), nn.Linear(8, 4))
    model[0].weight.requires_grad_(False)
    x, norm, random = torch.randn(64, 12), copy.deepcopy(model[1]), torch.get_rng_state()
    compress(model, [x], Sparse(0.5))
    assert is_feasible(Sparse(0.5), matrices(model))
    assert [module.training for module in model] == [True, True, False, True]
    assert [(w.requires_grad, w.grad) for w in matrices(model)] == [(False, None), (True, None)]
    assert same_state(model[1], norm)
    assert torch.equal(torch.get_rng_state(), random)
    assert not any("forward" in vars(module) for module in model.modules())
    assert not list(Path().glob("lightning-admm-*"))
    assert "Compressing 2/2: 3.weight" in capsys.readouterr().err


def test_a_compiled_model_is_calibrated_under_its_plain_names():
    model, x = mlp(12, 8, 4), correlated(64, 12)
    model[0] = torch.compile(model[0], backend="eager")
    report = compress(torch.compile(model, backend="eager"), [x], Sparse(0.5), progress=False)
    assert [(row.name, row.rows) for row in report] == [("0.weight", 64), ("2.weight", 64)]


def test_a_model_without_gradients_still_shares_a_budget():
    dense, x = Wired(lambda m, x: m.c(m.b(m.a(x))).detach()), correlated(64, 12)
    with pytest.warns(ADMMWarning, match="give no gradient"):
        compress(model := copy.deepcopy(dense), [x], Sparse(0.4))
    assert distance(model, dense, x) < distance(projected(dense, Sparse(0.4)), dense, x)


@pytest.mark.parametrize(
    ("batches", "message"),
    [
        ([], "no batch"),
        ([torch.ones(4, 12), torch.full((4, 12), torch.nan)], "Batch 1 holds NaN"),
        ([torch.ones(4, 12), torch.full((4, 12), torch.inf)], "In batch 1, NaN or infinity reaches 0.weight"),
        ([torch.full((4, 12), 1e25)], "too large"),
        ((torch.ones(4, 12), torch.ones(4)), "one pair of inputs and labels"),
        ([{"image": torch.ones(4, 12)}], "none of the keys"),
        (["text"], "A batch is a str"),
        (None, "batches is a NoneType"),
        ([torch.ones(1, 12)] * 5000, "more than 4096"),
        (itertools.repeat(()), "more than 4096"),
    ],
)
def test_bad_batches_are_refused_and_change_nothing(batches, message):
    dense = mlp(12, 8, 4)
    with pytest.raises(SetupError, match=message):
        compress(model := copy.deepcopy(dense), batches, Binary())
    assert same_state(model, dense)


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_an_error_after_some_layers_leaves_the_model_as_it_was(error):
    def failing(model, x):
        y = model.b(model.a(x))
        if is_feasible(Binary(), [model.b[0].weight]):
            raise error
        return model.c(y)

    dense = Wired(failing)
    with pytest.raises(error):
        compress(model := copy.deepcopy(dense), [torch.randn(32, 12)], Binary())
    assert same_state(model, dense)
    assert model.training


def test_labels_under_a_key_are_left_out_and_those_in_an_optional_argument_are_named():
    class Scaled(nn.Linear):
        def forward(self, x, scale=1.0):
            return super().forward(x) * scale

    x, y = torch.randn(16, 12), torch.ones(16, 1)
    with pytest.warns(ADMMWarning, match="left out as labels"):
        assert compress(Scaled(12, 4), [{"x": x, "labels": y}], Binary())[0].rows == 16
    with pytest.warns(ADMMWarning, match="optional argument 'scale'"):
        compress(Scaled(12, 4), [(x, y)], Binary())


def test_a_module_without_forward_is_refused():
    module = LightningModule()
    module.net = mlp(12, 4)
    with pytest.raises(SetupError, match="has no forward"):
        compress(module, [torch.randn(4, 12)], Binary())


def test_a_padding_row_that_cannot_stay_zero_is_named():
    with pytest.warns(ADMMWarning, match="padding row of weight"):
        compress(nn.Embedding(9, 4, padding_idx=0), [torch.arange(9)], Binary())


def test_outputs_in_a_dataclass_share_a_budget_as_those_in_a_mapping_do():
    results = []
    for kind in (dict, make_dataclass("Outputs", ["logits"])):
        torch.manual_seed(0)
        results.append(Wired(lambda m, x, kind=kind: kind(logits=m.c(m.b(m.a(x))))))
        compress(results[-1], [correlated(64, 12)], Sparse(0.3))
    assert same_state(*results)
