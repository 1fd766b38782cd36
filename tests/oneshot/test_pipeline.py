"""Singular inputs, odd models and errors, and what the exporters get."""

import copy
import tempfile
from dataclasses import make_dataclass
from pathlib import Path

import pytest
import torch
from lightning import LightningModule
from torch import nn

from lightning_admm import ADMMWarning, Binary, ByteBudget, Joint, NofM, Sparse, Ternary, Uniform, compress
from lightning_admm.core.provenance import matching_codes
from lightning_admm.errors import SetupError
from tests.cases import is_feasible
from tests.oneshot.nets import Conv1D, Wired, correlated, distance, matrices, mlp, projected, same_state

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


def test_a_weight_in_no_known_product_is_reported():
    model = nn.Bilinear(8, 8, 4)
    with pytest.warns(ADMMWarning, match="weight could only be projected"):
        compress(model, [{"input1": torch.randn(5, 8), "input2": torch.randn(5, 8)}], Sparse(0.5))
    assert is_feasible(Sparse(0.5), matrices(model))


def test_a_layer_counts_every_call_and_may_first_run_in_a_later_batch():
    model = Wired(lambda m, x: m.c(x) if len(x) == 30 else m.a(m.b(m.a(x))))
    report = compress(model, [correlated(40, 12), correlated(30, 12)], Binary())
    assert [(row.name, row.rows) for row in report] == [
        ("a.0.weight", 80),
        ("b.0.weight", 40),
        ("c.0.weight", 30),
    ]


def test_later_layers_make_up_for_earlier_ones():
    dense, x = nn.Sequential(nn.Linear(12, 12), nn.Linear(12, 12)), torch.randn(2000, 12)
    compress(first := copy.deepcopy(dense), [x], {"0.*": NofM(3, 4)})
    compress(both := copy.deepcopy(dense), [x], {"0.*": NofM(3, 4), "1.*": NofM(4, 4)})
    assert distance(both, dense, x) < 0.7 * distance(first, dense, x)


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


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_an_error_after_some_layers_leaves_the_model_as_it_was(error):
    def failing(model, x):
        y = model.b(model.a(x))
        if is_feasible(Binary(), [model.b[0].weight]):
            raise error
        return model.c(y)

    compress(model := Wired(failing), [x := torch.randn(32, 12)], {"a.*": Uniform(4)})
    before = copy.deepcopy(model)
    with pytest.raises(error):
        compress(model, [x], Binary())
    assert same_state(model, before)
    assert torch.equal(matching_codes(model)[model.a[0].weight][1].dequantize(), model.a[0].weight)
    assert model.training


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


@pytest.mark.parametrize(
    "constraint", [Uniform(3, 5), Joint(Sparse(0.5), Binary()), ByteBudget(1500)], ids=str
)
def test_the_exporters_get_the_codes_of_solved_and_of_projected_weights(constraint):
    model = nn.Sequential(nn.Embedding(40, 24), Conv1D(32, 24), nn.Linear(32, 16))
    compress(model, [torch.arange(40)], constraint)
    for weight in matrices(model):
        layout, quantized = matching_codes(model)[weight]
        assert torch.equal(layout.swap(quantized.dequantize()), weight)


def test_a_grid_that_decodes_in_its_own_way_keeps_doing_so():
    class Shifted(Binary):
        def decode(self, codes, scales):
            return super().decode(codes, scales) + 0.5

    compress(model := mlp(12, 4), [correlated(64, 12)], Shifted(scale=None))
    assert set(model[0].weight.flatten().tolist()) == {-0.5, 1.5}


@pytest.mark.filterwarnings("error::lightning_admm.ADMMWarning")
def test_an_unused_weight_that_was_zero_raises_no_alarm():
    (model := mlp(12, 4)).mask_token = nn.Parameter(torch.zeros(1, 12))
    compress(model, [correlated(64, 12)], Ternary())
    assert not model.mask_token.any()
