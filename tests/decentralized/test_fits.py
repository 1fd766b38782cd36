"""Whole fits. Each test's body runs on every one of three ranks."""

import copy

import lightning as L
import networkx as nx
import pytest
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint, WeightAveraging
from lightning.pytorch.tuner import Tuner
from torch.utils.data import DataLoader

from lightning_admm import ADMM, Binary, Inexact
from lightning_admm.decentralized import ChocoSGD, ProxPDA, RandomK, ScaledSign, TopK, collectives
from lightning_admm.decentralized.checkpoints import KEY
from lightning_admm.errors import DivergenceError, SetupError
from tests.decentralized.ranks import gathered, needs_fork, on_each_rank, trainer_for, vector, warns
from tests.toys import Net, Plain, assert_same_state, loaders

pytestmark = needs_fork
on_three_ranks = on_each_rank(3)


class Scheduled(Plain):
    def __init__(self, norm=True, dropout=0.2, lr=0.02, seed=0):
        super().__init__(norm, dropout, lr, seed + dist.get_rank() if dist.is_initialized() else seed)

    def configure_optimizers(self):
        groups = [{"params": self.net[0].parameters()}, {"params": self.net[1:].parameters()}]
        optimizer = torch.optim.Adam(groups, self.hparams.lr)
        schedules = [lambda epoch: 0.7**epoch, lambda epoch: 0.9**epoch]
        return [optimizer], [torch.optim.lr_scheduler.LambdaLR(optimizer, schedules)]


def fit(module, *callbacks, data=None, ckpt_path=None, compressor=TopK(0.1), **options):  # noqa: B008
    trainer = trainer_for(*callbacks, compressor=compressor, **options)
    trainer.fit(module, *(data or loaders(144, 16)), ckpt_path=ckpt_path)
    return trainer


def every_epoch(folder, **options):
    return ModelCheckpoint(folder, "{epoch}", save_top_k=-1, **options)


def same_on_all_ranks(tensor):
    rows = gathered(tensor)
    return bool((rows == rows[0]).all())


class Watcher(L.Callback):
    """Keeps all workers' states after each batch, and its own at validation."""

    def on_train_batch_end(self, trainer, module, *_):
        self.states = {name: gathered(value) for name, value in module.state_dict().items()}
        self.weights = gathered(vector(module))

    def on_validation_start(self, trainer, module):
        self.validated = copy.deepcopy(module.state_dict())

    @property
    def distance(self):
        return float((self.weights - self.weights.mean(0)).square().sum(1).mean().sqrt())


@on_three_ranks
def test_validation_checkpoints_and_the_end_hold_the_average():
    module, watcher = Scheduled(), Watcher()
    module.register_buffer("constant", torch.tensor([0.1, 1 / 3, -torch.inf]))
    module.register_buffer("mask", torch.tensor([True, False]))
    weights_only = every_epoch(
        "weights", save_weights_only=True, monitor="val_loss", save_on_train_epoch_end=False
    )
    trainer = fit(module, watcher, every_epoch("full"), weights_only, max_epochs=2)
    average = {name: rows.double().mean(0).to(rows.dtype) for name, rows in watcher.states.items()}
    assert watcher.distance > 0.01
    torch.testing.assert_close(dict(module.state_dict()), average)
    assert torch.equal(module.constant, torch.tensor([0.1, 1 / 3, -torch.inf]))
    assert same_on_all_ranks(vector(module))
    assert_same_state(watcher.validated, module.state_dict())
    for folder in ("full", "weights"):
        checkpoint = torch.load(f"{folder}/epoch=1.ckpt", weights_only=True)
        assert_same_state(checkpoint["state_dict"], module.state_dict())
        assert (KEY in checkpoint) == (folder == "full")
    assert float(trainer.callback_metrics["decentralized/disagreement"]) == pytest.approx(
        watcher.distance, rel=0.15
    )
    score = float(trainer.callback_metrics["val_loss"])
    for path in (None, "full/epoch=1.ckpt"):
        assert trainer.test(module, loaders()[1], path, verbose=False)[0]["val_loss"] == pytest.approx(score)


@on_three_ranks
def test_looking_changes_nothing():
    watched, alone = Scheduled(), Scheduled()
    torch.manual_seed(dist.get_rank())
    saver = ModelCheckpoint("looks", every_n_train_steps=2)
    fit(watched, saver, val_check_interval=1, log_every_n_steps=1, max_epochs=2)
    torch.manual_seed(dist.get_rank())
    fit(alone, limit_val_batches=0, max_epochs=2)
    assert_same_state(watched.state_dict(), alone.state_dict())


def check_resume(name, saver=None, **options):
    options = {"max_epochs": 2} | options
    whole = Scheduled()
    unbroken = fit(whole, every_epoch(name, **saver or {}), **options)
    resumed = Scheduled(seed=7)
    trainer = fit(resumed, ckpt_path=f"{name}/epoch=0.ckpt", **options)
    assert_same_state(resumed.state_dict(), whole.state_dict())
    for figure in ("decentralized/bytes_sent", "decentralized/disagreement"):
        assert trainer.callback_metrics[figure] == unbroken.callback_metrics[figure] > 0


@on_three_ranks
def test_a_resumed_run_equals_an_unbroken_one():
    check_resume("top")
    check_resume("random", {"save_on_train_epoch_end": False}, compressor=RandomK(0.3), graph="star")
    check_resume("choco", compressor=ScaledSign(), method=ChocoSGD(), accumulate_grad_batches=2)
    check_resume("bf16", compressor=None, method=ProxPDA(), precision="bf16-true")
    check_resume("steps", {"every_n_train_steps": 3}, max_epochs=-1, max_steps=8)


@on_three_ranks
def test_a_checkpoint_saved_after_fit_resumes_exactly():
    whole, resumed = Scheduled(), Scheduled()
    fit(Scheduled(), max_epochs=1).save_checkpoint("after.ckpt", weights_only=False)
    fit(resumed, ckpt_path="after.ckpt", max_epochs=2)
    Scheduled()  # Seeds the generator as the first run found it.
    fit(whole, max_epochs=2)
    assert_same_state(resumed.state_dict(), whole.state_dict())


@on_three_ranks
def test_a_changed_setup_or_changed_weights_are_named_and_go_on_from_the_state_dict():
    fit(Scheduled(), every_epoch("changed"), max_epochs=1)
    checkpoint = torch.load("changed/epoch=0.ckpt")
    if dist.get_rank() == 0:
        torch.save({key: value for key, value in checkpoint.items() if key != KEY}, "plain.ckpt")
        halved = {name: value // 2 for name, value in checkpoint["state_dict"].items()}
        torch.save(checkpoint | {"state_dict": halved}, "edited.ckpt")
    dist.barrier()

    def check(path, **options):
        starts = []
        note = LambdaCallback(
            on_train_batch_start=lambda _, module, *__: starts.append(module.net[0].weight.clone())
        )
        assert fit(Scheduled(), note, ckpt_path=path, max_epochs=2, **options).global_step == 6
        torch.testing.assert_close(starts[0], torch.load(path)["state_dict"]["net.0.weight"])

    with warns(r"trained with compressor=TopK\(density=0.1.*not ScaledSign"):
        check("changed/epoch=0.ckpt", compressor=ScaledSign())
    with warns("another graph"):
        check("changed/epoch=0.ckpt", graph="star")
    with warns("weights have been changed"):
        check("edited.ckpt")
    check("plain.ckpt")


@on_three_ranks
def test_workers_start_from_rank_0_and_unfrozen_layers_join():
    module, watcher = Scheduled(), Watcher()
    first = gathered(module.net[0].weight.detach())[0]
    module.net[0].requires_grad_(False)

    def thaw(trainer, module):
        if trainer.current_epoch == 1:
            assert torch.equal(module.net[0].weight, first)
            module.requires_grad_(True)

    fit(module, watcher, LambdaCallback(on_train_epoch_start=thaw), compressor=None)
    assert not torch.equal(module.net[0].weight, first)
    assert same_on_all_ranks(vector(module))


class Manual(Plain):
    """Two optimizers. One is stepped behind Lightning's back, and one skips batches on rank 1."""

    def __init__(self):
        super().__init__()
        self.automatic_optimization = False
        self.unused = torch.nn.Linear(2, 2)

    def training_step(self, batch, batch_idx):
        self.zero_grad()
        self.manual_backward(self.loss(batch))
        self.optimizers(use_pl_optimizer=False)[0].step()
        if self.global_rank != 1 or batch_idx % 2:
            self.optimizers()[1].step()

    def configure_optimizers(self):
        return [
            torch.optim.SGD(self.net[0].parameters(), 0.5),
            torch.optim.Adam(self.net[4].parameters(), 0.03),
        ]


@on_three_ranks
def test_manual_optimization_with_two_optimizers_learns():
    trainer = fit(Manual(), max_epochs=10, check_val_every_n_epoch=10)
    assert trainer.callback_metrics["val_acc"] > 0.6


@on_three_ranks
def test_accumulation_sends_once_per_optimizer_step():
    once, thrice = (fit(Plain(), max_epochs=1, accumulate_grad_batches=batches) for batches in (3, 1))
    name = "decentralized/bytes_sent"
    assert 3 * once.callback_metrics[name] == thrice.callback_metrics[name] > 0


@on_three_ranks
def test_learning_rates_that_differ_are_noticed():
    def lower(trainer, module):
        trainer.optimizers[0].param_groups[0]["lr"] *= 0.5 if trainer.global_rank == 1 else 1

    with warns("learning rates differ"):
        trainer = fit(Plain(), LambdaCallback(on_train_epoch_end=lower))
    duals = gathered(trainer.strategy._gossip.replica.run.dual)
    assert duals.sum(0).abs().max() < 1e-5 < duals.abs().max()


@on_three_ranks
def test_workers_that_end_far_apart_are_reported():
    with warns("from their average"):
        fit(Plain(lr=3.0), compressor=RandomK(0.01), max_epochs=1)


@on_three_ranks
def test_nan_stops_every_worker_and_overwrites_nothing():
    def spoil(trainer, module):
        if trainer.current_epoch == 1 and trainer.global_rank == 2:
            module.net[0].weight.data[0] = torch.nan

    saver = ModelCheckpoint("nan", "last", every_n_train_steps=1, enable_version_counter=False)
    with pytest.raises(DivergenceError, match="NaN"):
        fit(Plain(), LambdaCallback(on_train_epoch_start=spoil), saver)
    checkpoint = torch.load("nan/last.ckpt")
    assert checkpoint["global_step"] == 3
    assert all(value.isfinite().all() for value in checkpoint["state_dict"].values())


@on_three_ranks
def test_the_learning_rate_finder_leaves_no_trace():
    module = Plain()
    before, trainer = vector(module), trainer_for(compressor=TopK(0.1), max_epochs=1)
    Tuner(trainer).lr_find(module, *loaders(144, 16), num_training=5, update_attr=False)
    assert torch.equal(vector(module), before)
    trainer.fit(module, *loaders(144, 16))
    plain = fit(Plain(), max_epochs=1)
    name = "decentralized/bytes_sent"
    assert trainer.callback_metrics[name] == plain.callback_metrics[name]


@on_three_ranks
def test_setups_that_cannot_work_are_refused_before_the_first_step():
    rank = dist.get_rank()
    uneven = [DataLoader(loaders(32 + 16 * rank)[0].dataset, 16)]
    cases = [
        ("sees only its own", Net(), [ADMM(Binary(), rho=0.1, inner_stop=Inexact(0.5))], {}),
        ("WeightAveraging", Plain(), [WeightAveraging()], {}),
        ("after an exception", Plain(), [ModelCheckpoint("never", save_on_exception=True)], {}),
        ("from 2 to 4 training batches", Plain(), [], {"data": uneven, "use_distributed_sampler": False}),
        ("differ in their graph", Plain(), [], {"graph": nx.path_graph(3) if rank else "ring"}),
        ("differ in their compressor", Plain(), [], {"compressor": TopK(0.1 + rank / 10)}),
        ("differ in their parameters", Plain(norm=rank == 2), [], {}),
    ]
    for message, module, callbacks, options in cases:
        before = vector(module)
        with pytest.raises(SetupError, match=message):
            fit(module, *callbacks, **options)
        torch.testing.assert_close(vector(module), before)


@on_three_ranks
def test_the_estimate_of_the_disagreement_is_close_for_a_large_model():
    torch.manual_seed(dist.get_rank())
    x = 10 + torch.randn(100_000) * torch.randn(100_000).exp()
    rows = gathered(x)
    exact = (rows - rows.mean(0)).square().sum(1).mean().sqrt(), rows.mean(0).norm()
    assert collectives.disagreement(x) == pytest.approx(tuple(map(float, exact)), rel=0.15)
