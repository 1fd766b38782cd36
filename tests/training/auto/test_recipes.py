"""The recipes behind rho="auto" equal plain loops."""

import math

import pytest
import torch
from torch.utils.data import DataLoader

from lightning_admm import ADMM, Binary, NofM, Sparse, Uniform
from lightning_admm.constraints.tensors import Layout
from lightning_admm.core.patterns import resolve
from lightning_admm.core.targets import Target
from lightning_admm.training.auto import masks
from lightning_admm.training.auto.flat import Bundle, Flat, bundles_of
from lightning_admm.training.auto.preconditioning import Preconditioner, Steps, Whitener
from lightning_admm.training.auto.straight_through import Scales
from tests.toys import Net, Plain, fit, loaders, weights

pytestmark = pytest.mark.usefixtures("at_once")
STEPS = 120


class Descent(Net):
    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), self.hparams.lr)


def batches(epochs):
    """The same steps, as this many passes over the data."""
    return list(loaders(shuffle=False, dtype=torch.float64)[0]) * (STEPS // 4 // epochs)


def trained(constraint, lr, epochs=1, module=None):
    module, data = (module or Descent(lr=lr)).double(), [DataLoader(batches(epochs), batch_size=None)]
    fit(module, ADMM(constraint), data=data, max_epochs=epochs, precision="64-true")
    return module


def cosine(progress):
    return math.cos(math.pi * progress / 2) ** 2


def bundle_of(*tensors):
    return Bundle([Target(str(i), torch.nn.Parameter(x), Layout()) for i, x in enumerate(tensors)])


def whitened(step, whitener, power, steps):
    flat = Flat(whitener.bundle).fill([step])
    seen = whitener.whiten_(flat, observed=True)
    if steps:
        whitener.update(seen, step.norm()[None], step.new_tensor([power]), steps)
    return flat.parts[0]


class BinaryLayer:
    """docs/recipes.md for one matrix. The whitening has tests of its own."""

    def __init__(self, w):
        self.latent, self.scale = w.clone(), w.abs().mean(1, keepdim=True)
        self.distance, self.whitener, self.guess = (w - self.y()).norm(), Whitener(bundle_of(w)), self.scale
        self.length, self.slope, self.square = None, 0, 0

    def y(self):
        return self.latent.sign() * self.scale

    def step(self, gradient, lr, t):
        y, step, midway = self.y(), -lr * gradient, (t + 0.5) / STEPS
        since = {1: 1, 2: 1, 4: 2}.get(t + 1, 0 if (t + 1) % 8 else 8)
        self.size = y.norm() if since else self.size
        cooling = min(1, 2 * (1 - midway))
        rate = cosine(midway) / math.sqrt(STEPS)
        if t + 1 in (1, 2) or (t + 1) % 4 == 0:
            self.length = step.norm() if t == 0 else 0.65 * self.length + 0.35 * step.norm()
            self.stride = cooling * self.length / self.size
        power = 0.35 * cooling * min(1, 3 * self.distance / y.norm())
        turned = whitened(step, self.whitener, power, since)
        self.latent += turned * cooling * step.norm() / turned.norm()
        slope, chance = (gradient * y).sum(1, keepdim=True), (gradient * y).square().sum(1, keepdim=True)
        self.slope = 0.9 * self.slope + 0.1 * slope
        self.square = 0.99 * self.square + 0.01 * (slope**2 + 0.1 * chance)
        rate = min(0.4 * rate, self.stride)
        factor = (-rate * self.slope / (self.square / (1 - 0.99 ** (t + 1))).sqrt()).nan_to_num().exp()
        self.scale, fading = self.scale * factor, cosine((t + 1) / STEPS) / STEPS
        if since:
            self.latent *= self.scale / self.guess
            way = self.latent.abs().mean(1, keepdim=True) - self.scale
            self.guess = self.scale = self.scale + way * (way * self.slope <= 0) * (
                1 - (1 - 4 * fading) ** since
            )
        self.latent += (self.y() - self.latent) * fading


@pytest.mark.parametrize(
    ("lr", "epochs"), [(0.01, 1), (0.5, 30)], ids=["short steps", "long steps in many passes"]
)
def test_the_grid_recipe_equals_a_plain_loop(lr, epochs):
    module = Plain().double()
    layers = {w: BinaryLayer(w.detach()) for w in weights(module)}
    for t, batch in enumerate(batches(1)):
        for w, layer in layers.items():
            w.data = layer.y()
        module.zero_grad()
        module.loss(batch).backward()
        for w, layer in layers.items():
            layer.step(w.grad, lr, t)
        for bias in (p for p in module.parameters() if p.ndim == 1):
            bias.data -= lr * bias.grad
    for actual, layer in zip(weights(trained(Binary(), lr, epochs)), layers.values(), strict=True):
        torch.testing.assert_close(actual.data, layer.y(), rtol=0, atol=1e-8)


@pytest.mark.parametrize("size", [1e-6, 1.0])
def test_whitening_settles_on_the_eigendecomposition(size):
    torch.manual_seed(0)
    left, right = (torch.linalg.qr(torch.randn(rows, 8, dtype=torch.float64)).Q for rows in (8, 40))
    singular = torch.tensor([16, 8, 4, 2, 1, 1, 1, 1], dtype=torch.float64)
    step = size * left * singular @ right.T
    whitener = Whitener(bundle_of(step))
    for _ in range(200):
        result = whitened(step, whitener, 0.5, 8)
    eigenvalues = singular**2 * 40 / singular.square().sum() + 0.05
    rest = (40 - eigenvalues[:4].sum()) / 36 + 0.05
    expected = torch.cat([singular[:4] * (rest / eigenvalues[:4]).sqrt(), singular[4:]])
    torch.testing.assert_close(result / size, left * expected @ right.T, rtol=0, atol=1e-3)


def test_the_slopes_of_group_scales_are_those_of_autograd():
    torch.manual_seed(0)
    grid, logs = Uniform(2, scale=4), torch.zeros(6, 1, requires_grad=True)
    y = grid.scaled(grid.project(torch.randn(3, 7)), logs.exp())
    gradient, expected = torch.autograd.grad(y.sin().sum().square(), [y, logs])
    scales = Scales(grid, grid.scale, steps := Steps(bundle_of(y.detach()), Preconditioner()))
    scales.observe(steps.scratch().fill([8 * gradient * y.detach()]), 8.0)
    torch.testing.assert_close(scales.slopes[0], expected[:, 0])


def test_a_stack_shows_each_layout_with_its_outputs_first_and_takes_changes_back():
    nn = torch.nn
    layers = [nn.Embedding(6, 4), nn.Linear(6, 4), nn.Embedding(6, 4), nn.ConvTranspose1d(4, 6, 3, groups=2)]
    [bundle] = bundles_of(resolve(nn.Sequential(*layers), Binary())[0].targets)
    flat, expected = Flat(bundle).fill(bundle.weights()), []
    for matrices, stack in zip(flat.matrices(write=True), bundle.stacks, strict=True):
        assert torch.equal(matrices, torch.stack([t.whole(t.x).flatten(1) for t in stack]))
        matrices[:, 0] = 0
        expected += [t.part(t.whole(t.x).index_fill(0, torch.tensor(0), 0)) for t in stack]
    assert sorted(bundle.counts) == [1, 1, 2]
    torch.testing.assert_close(flat.parts, expected)


@pytest.mark.parametrize("tightness", [0.5, 1])
@pytest.mark.parametrize("sparsity", [Sparse(0.03), Sparse(0.03, scope="layer"), NofM(2, 4)], ids=repr)
@pytest.mark.parametrize(("width", "slack"), [(10, 0), (1500, 0.01)])
def test_the_masks_of_an_iteration_are_nearly_the_exact_ones(sparsity, tightness, width, slack):
    scores = [size * torch.rand(24, width, 3, 3, dtype=torch.float64) for size in (1, 1.1)] + [
        torch.rand(7, 9).double()
    ]
    flat = Flat(bundle_of(*scores)).fill(scores)
    assert masks.keep_(sparsity, [flat], tightness)
    exact = torch.cat([mask.flatten() for mask in sparsity.masks(scores, tightness)])
    assert (flat.data != exact).sum() <= slack * exact.sum()


def test_scales_under_a_normalization_stay_where_they_are():
    start = weights(Plain(norm=True))
    ends = weights(trained(Binary(), None, module=Descent(norm=True, lr=0.01)))
    moves = [(b.abs().mean(1) / a.abs().mean(1)).log().abs().max() for a, b in zip(start, ends, strict=True)]
    assert moves[0] < 0.06
    assert moves[1] > 0.2


@pytest.mark.parametrize("grid", [Binary(), Uniform(4)], ids=repr)
def test_a_layer_that_starts_at_zero_learns(grid):
    module = Descent(lr=0.5)
    torch.nn.init.zeros_(weights(module)[1])
    assert trained(grid, None, module=module).loss(batches(1)[0]) < 0.5 * math.log(10)


def test_a_learning_rate_of_zero_moves_nothing():
    for actual, start in zip(weights(trained(Binary(), lr=0.0)), weights(Plain().double()), strict=True):
        assert torch.equal(actual, Binary().project(start))


def test_n_of_m_tightens_by_dropping_the_smallest_of_the_entries_that_must_go():
    scores = torch.tensor([[1.0, 2, 3, 4, 50, 60, 70, 80]])
    kept = [scores[next(NofM(2, 4).masks([scores], tightness))].tolist() for tightness in (0, 0.4, 1)]
    assert kept == [scores[0].tolist(), [3, 4, 50, 60, 70, 80], [3, 4, 70, 80]]


@pytest.mark.parametrize("scale", ["tensor", "channel"])
def test_eight_bits_train_as_dense_weights_do(scale):
    start, dense = weights(Plain().double()), Plain().double()
    for t, batch in enumerate(batches(1)):
        dense.zero_grad()
        dense.loss(batch).backward()
        for p in dense.parameters():
            p.data -= 0.1 * p.grad * (min(1, 2 * (1 - (t + 0.5) / STEPS)) if p.ndim > 1 else 1)
    ends = zip(weights(trained(Uniform(8, scale), 0.1)), weights(dense), start, strict=True)
    for actual, expected, first in ends:
        assert (actual - expected).norm() < 0.25 * (expected - first).norm()
