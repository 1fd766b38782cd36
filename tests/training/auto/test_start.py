"""A trained network starts from one shot on the run's first batches."""

import copy
import math

import pytest
import torch
from torch import nn

from lightning_admm import (
    ADMM,
    Binary,
    ByteBudget,
    Compression,
    Int,
    Joint,
    NofM,
    Sparse,
    Ternary,
    Uniform,
    compress,
)
from lightning_admm.storage import measure
from lightning_admm.training.auto.start import structure
from tests.cases import is_feasible
from tests.runs import every_epoch, heard, on, saved
from tests.toys import (
    Net,
    Plain,
    Recorder,
    assert_same_state,
    first_batches,
    fit,
    loaders,
    pretrained,
    scores,
    weights,
)


def in_plain_loop(module, constraint, batches, steps=None, call=None):
    optimizer = module.configure_optimizers()
    compression = Compression(module, optimizer, constraint, steps=steps or len(batches))
    for batch in batches:
        (call or module.loss)(batch).backward()
        optimizer.step()
        optimizer.zero_grad()
    compression.finish()
    return module


def test_structure_is_a_standard_score_for_random_weights_and_large_for_trained_ones():
    torch.manual_seed(0)
    for draw in (torch.randn, lambda *shape: (torch.rand(shape) - 0.5) * torch.rand(shape[1]) ** 2):
        found = torch.tensor([structure(draw(24, 200)) for _ in range(200)])
        assert abs(found.mean()) < 0.3
        assert 0.8 < found.std() < 1.2
    assert structure(torch.zeros(4, 4)) == structure(torch.ones(1, 9)) == 0
    assert structure(weights(pretrained())[0].detach()) > 20


@pytest.mark.parametrize(
    "constraint",
    [Ternary(), Int(3, scale=8, symmetric=False), Sparse(0.2), Joint(NofM(2, 4), Int(3))],
    ids=repr,
)
@pytest.mark.parametrize("steps", [1, 20])
def test_without_training_a_run_of_any_length_ends_where_compress_does(constraint, steps):
    batches, alone = first_batches(steps), pretrained(Plain)
    compress(alone, [images for images, _ in batches[:16]], constraint, progress=False)
    fit(
        module := pretrained(lr=0.0),
        ADMM(constraint),
        data=[loaders(32 * steps, shuffle=False)[0]],
        max_epochs=1,
    )
    for ours in (module, in_plain_loop(pretrained(Plain, lr=0.0), constraint, batches)):
        torch.testing.assert_close(ours.state_dict(), alone.state_dict())


@pytest.mark.parametrize(
    ("grid", "half_cell"),
    [(Binary(), 1), (Ternary(), 0.5), (Uniform(2, scale=5), 1), (Int(3, scale=8, symmetric=False), 0.5)],
    ids=repr,
)
def test_the_latent_weights_lean_towards_the_dense_ones_and_keep_their_codes(grid, half_cell):
    module = pretrained(Plain, lr=0.0)
    dense, optimizer = [w.detach().clone() for w in weights(module)], module.configure_optimizers()
    compression = Compression(module, optimizer, grid, steps=100)
    for batch in first_batches(16):
        module.loss(batch).backward()
        optimizer.step()
    stage = compression.methods[0].stage
    for y, latent, scales, far in zip(weights(module), stage.latent, stage.scales, dense, strict=True):
        gap, radius = grid.rows(far - y.detach()), 0.9 * half_cell * scales
        assert (gap.abs() > half_cell * scales).any()
        torch.testing.assert_close(grid.rows(latent - y.detach()), gap.sign() * gap.abs().minimum(radius))
        torch.testing.assert_close(grid.round(latent, scales), y.detach())


@pytest.mark.parametrize("others", [None, Ternary()], ids=repr)
def test_weights_under_a_fixed_scale_start_from_their_own_signs(others):
    module = pretrained(Plain, lr=0.0)
    name, first = next((name, p) for name, p in module.named_parameters() if p.ndim > 1)
    signs = first.detach().sign()
    in_plain_loop(module, {name: Binary(scale=None), "*": others}, first_batches(20))
    assert torch.equal(first, signs)


@pytest.mark.parametrize("constraint", [Ternary(), Sparse(0.2), ByteBudget(1000)], ids=repr)
def test_a_short_run_keeps_what_a_projection_loses_even_if_it_is_cut(constraint):
    with heard():
        rounded = in_plain_loop(pretrained(Plain), constraint, [], steps=1)
        cut = in_plain_loop(pretrained(Plain, lr=1e-4), constraint, first_batches(5), steps=100)
    for module in (cut, in_plain_loop(pretrained(Plain, lr=1e-4), constraint, first_batches())):
        assert scores(module)[1] < 0.9 * scores(rounded)[1]
        if isinstance(constraint, ByteBudget):
            assert measure(module.state_dict()).file_bytes <= 1000
        else:
            assert is_feasible(constraint, weights(module))


def test_the_first_steps_leave_no_noise_in_the_weights():
    module, alone = pretrained(Plain, lr=0.1), pretrained(Plain)
    for network in (module, alone):
        nn.ParameterList(p for p in network.parameters() if p.ndim == 1).requires_grad_(False)
    in_plain_loop(module, Int(4), first_batches(16))
    alone.hparams.lr = 0.0
    assert_same_state(module.state_dict(), in_plain_loop(alone, Int(4), first_batches(16)).state_dict())


def test_random_and_feasible_weights_start_at_once():
    compress(feasible := pretrained(), first_batches(1)[0][0], Ternary(), progress=False)
    for module, phases in [(Net(), [2, 2]), (feasible, [2, 2]), (pretrained(), [6, 2])]:
        fit(module, ADMM(Ternary()), max_epochs=2, logger=(log := Recorder()))
        assert log.series("admm/phase") == phases


def test_a_plain_loop_says_once_that_trained_weights_wait(capsys):
    for module, count in [(Net(), 0), (pretrained(), 1)]:
        capsys.readouterr()
        in_plain_loop(module, Ternary(), first_batches(3))
        assert capsys.readouterr().err.count("wait for a one-shot start") == count


def test_frozen_tensors_and_the_modules_own_state_stay_as_they_are():
    class Counting(Net):
        steps = 0

        def training_step(self, batch, batch_idx):
            self.steps += 1
            return super().training_step(batch, batch_idx)

    module = pretrained(Counting, norm=True)
    module.net[1].eval().requires_grad_(False)
    frozen = nn.ParameterList([module.net[0].bias, module.net[4].bias]).requires_grad_(False)
    before = copy.deepcopy([frozen.state_dict(), module.net[1].state_dict()])
    fit(module, ADMM(Ternary()), max_epochs=2)
    torch.testing.assert_close([frozen.state_dict(), module.net[1].state_dict()], before, rtol=0, atol=0)
    assert module.steps == 8


def test_a_run_resumes_exactly_after_the_start_and_gathers_anew_within_it():
    def run(*callbacks, **options):
        fit(module := pretrained(norm=True, dropout=0.2), ADMM(Sparse(0.3)), *callbacks, **options)
        return module.state_dict()

    save = on("on_train_batch_start", lambda t, _: t.global_step == 2 and t.save_checkpoint("early.ckpt"))
    unbroken = run(every_epoch("saved"), save, val_check_interval=1)
    assert_same_state(run(limit_val_batches=0), unbroken)
    assert_same_state(run(ckpt_path=saved("saved", 0)), unbroken)
    run(ckpt_path="early.ckpt", logger=(log := Recorder()))
    assert log.series("admm/phase")[:2] == [6, 1]


def test_a_loop_that_cannot_be_run_again_gets_a_warning_and_a_projection():
    class Picky(Plain):
        def forward(self, images):
            return self.net(images) if self.training else math.sqrt(-1)

    class Reading(Net):
        def training_step(self, dataloader_iter):
            return self.loss(next(dataloader_iter)[0])

    expected, inner = [Ternary().project(w) for w in weights(pretrained())], pretrained(Plain, lr=0.0)
    with heard() as texts:
        picky = in_plain_loop(pretrained(Picky, lr=0.0), Ternary(), first_batches(2))
        in_plain_loop(inner, Ternary(), first_batches(2), call=lambda batch: inner.net(batch[0]).sum())
        fit(reading := pretrained(Reading, lr=0.0), ADMM(Ternary()))
    for module, text, cause in zip(
        (picky, inner, reading), texts, ("math domain", "a part of the model", "dataloader_iter"), strict=True
    ):
        torch.testing.assert_close(weights(module), expected)
        assert cause in text


def test_a_model_that_is_compiled_as_one_graph_starts_alike():
    expected, module = in_plain_loop(pretrained(Plain), Ternary(), first_batches(3)), pretrained(Plain)
    compiled = torch.compile(module, fullgraph=True, backend="eager")
    in_plain_loop(
        module, Ternary(), first_batches(3), call=lambda b: nn.functional.cross_entropy(compiled(b[0]), b[1])
    )
    assert_same_state(module.state_dict(), expected.state_dict())
