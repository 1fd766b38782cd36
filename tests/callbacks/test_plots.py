"""What `Plots` draws, and that it changes nothing."""

from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from PIL import Image

from lightning_admm import ADMM, Binary, Int, Joint, NofM, ProjectedGradient, Sparse, Uniform
from lightning_admm.callbacks.plots import Plots
from lightning_admm.errors import ADMMWarning, SetupError
from lightning_admm.integration import figures
from tests.toys import Net, Recorder, assert_same_state, fit


@pytest.fixture
def drawn(monkeypatch):
    """The arguments of each figure, by its kind, without the cost of rendering."""
    calls = {"histograms": [], "patterns": [], "residual_curves": []}
    for name, seen in calls.items():

        def note(content, title, seen=seen):
            seen.append(list(content))
            return figures.Figure(figsize=(0.1, 0.1))

        monkeypatch.setattr(figures, name, note)
    return calls


def files():
    return sorted(path.name for path in Path("plots").iterdir())


@pytest.mark.usefixtures("early")
def test_three_pictures_are_written():
    fit(Net(), ADMM({"net.0.*": Sparse(0.2), "*": Uniform(2)}), Plots())
    assert files() == ["histograms.png", "residuals.png", "sparsity.png"]
    assert all(len(Image.open(Path("plots", name)).getcolors(10**6)) > 20 for name in files())


@pytest.mark.parametrize("order", [1, -1])
def test_the_pictures_show_the_run_and_leave_it_as_it_was(drawn, order):
    plain, log = Net(norm=True, dropout=0.2), Recorder()
    fit(plain, ADMM(Binary(), rho=0.03), logger=log)
    module = Net(norm=True, dropout=0.2)
    fit(module, *[Plots(every_n_epochs=2), ADMM(Binary(), rho=0.03)][::order])
    assert_same_state(module.state_dict(), plain.state_dict())
    assert files()[:2] == ["histograms-epoch-1.png", "histograms.png"]
    for first, _ in drawn["histograms"]:
        assert (len(first.x[0].unique()), len(first.y[0].unique())) == (64, 2)
    assert torch.equal(drawn["patterns"][-1][0].y, module.net[0].weight)
    steps, primal, *_ = zip(*drawn["residual_curves"][-1], strict=True)
    assert (steps, list(primal)) == ((4, 8, 12), log.series("admm/primal_residual"))


def test_a_resumed_run_keeps_its_curves(drawn):
    saver = ModelCheckpoint("saved", "{epoch}", save_top_k=-1)
    fit(Net(), ADMM(Binary(), rho=0.03), Plots(), saver)
    fit(Net(), ADMM(Binary(), rho=0.03), Plots(), ckpt_path="saved/epoch=1.ckpt")
    assert drawn["residual_curves"][0] == drawn["residual_curves"][1]


def test_a_long_history_is_thinned_evenly(drawn):
    (callback := Plots()).load_state_dict({"history": [[step, 1, 1, 1, 1] for step in range(-2000, 0)]})
    fit(Net(), ADMM(Binary(), rho=0.03, every_n_steps=1), callback, max_epochs=1)
    steps = torch.tensor([row[0] for row in drawn["residual_curves"][0]])
    assert (steps[0], steps[-1]) == (-2000, 4)
    assert 900 < len(steps) < 1100
    assert steps.diff().max() <= 3


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ({}, ["net.0.weight", "net.4.weight"]),
        ({"max_tensors": 1}, ["net.0.weight"]),
        ({"tensors": "net.4.*"}, ["net.4.weight", "net.4.bias"]),
    ],
)
def test_the_choice_of_tensors_under_a_baseline(drawn, options, names):
    fit(Net(), ProjectedGradient(Binary(), biases=True), Plots(**options), max_epochs=1)
    assert [weights.name for weights in drawn["patterns"][0]] == names
    assert files() == ["histograms.png", "sparsity.png"]


@pytest.mark.parametrize(
    ("constraint", "levels"),
    [
        (Binary(scale=8), [-1, 1]),
        (Uniform(2), [-3, -1, 1, 3]),
        (Joint(NofM(2, 4), Binary()), [-1, 0, 1]),
        (Int(2), [-2, -1, 0, 1]),
    ],
    ids=repr,
)
def test_histograms_put_every_channel_on_one_grid(constraint, levels):
    x = torch.randn(6, 32) * torch.logspace(-2, 2, 6)[:, None]
    (axes,) = figures.histograms([figures.Weights("a$^$", constraint, x, constraint.project(x))], "").axes
    stems = axes.collections[0].get_segments()
    assert [stem[0, 0] for stem in stems] == levels
    assert sum(stem[1, 1] for stem in stems) == axes.patches[0].get_data().values.sum() == x.numel()


def test_filters_are_tiled_with_outputs_down_and_inputs_across():
    y = torch.zeros(2, 3, 2, 2)
    y[1, 2, 0, 1] = -5
    picture = figures.tiled(y)
    assert (picture.shape, (picture == -1).nonzero().tolist()) == ((5, 8), [[3, 7]])
    assert (picture == 0).sum() == y.numel() - 1


@pytest.mark.parametrize("shape", [(5,), (2, 500), (4, 3, 5), (4, 3, 1, 1), (2, 2, 2, 3, 3)], ids=str)
def test_any_shape_can_be_drawn_even_if_all_zero(shape):
    zeros = torch.zeros(shape, dtype=torch.bfloat16)
    tensors = [figures.Weights("w", Binary(), zeros, zeros)]
    assert figures.histograms(tensors, "").axes[0].get_xlabel() == "weight"
    assert figures.patterns(tensors, "").axes[0].get_xlabel().endswith("corner") == (500 in shape)


def test_mistakes_are_refused_before_the_first_step():
    Path("taken").touch()
    for callbacks, message in [
        ([Plots()], "without an ADMM callback"),
        ([ADMM(Binary()), Plots("taken")], "is a file"),
        ([ADMM(Binary()), Plots("nowhere://bucket")], "Protocol not known"),
        ([ADMM(Binary()), Plots(tensors="head.*")], r"Choose among net\.0\.weight"),
    ]:
        with pytest.raises(SetupError, match=message):
            fit(Net(), *callbacks)


def test_a_folder_that_fails_during_the_run_costs_only_the_pictures(drawn):
    class Blocking(Net):
        def on_train_epoch_start(self):
            Path("plots").touch()

    with pytest.warns(ADMMWarning, match="Plots cannot write"):
        fit(Blocking(), ADMM(Binary()), Plots())
