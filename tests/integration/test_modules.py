"""Modules as people write them: overridden hooks, averaging, the Tuner and torch.compile."""

import copy
import functools
import pickle
from pathlib import Path

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import LearningRateFinder, StochasticWeightAveraging
from lightning.pytorch.core.hooks import CheckpointHooks, ModelHooks
from lightning.pytorch.tuner import Tuner

from lightning_admm import (
    ADMM,
    ADMMMixin,
    ADMMWarning,
    Binary,
    PackedExport,
    Pretraining,
    Sparse,
    load_packed,
)
from tests.cases import is_feasible
from tests.runs import assert_equal, every_epoch, heard, on, saved, trained_state
from tests.toys import METHODS, Net, Plain, fit, loaders, make_trainer, weights

HOOKS = ["setup", "teardown", "configure_callbacks"] + [
    name for kind in (ModelHooks, CheckpointHooks) for name in vars(kind) if name.startswith("on_")
]
HOOKS = [name for name in HOOKS if "_model_" not in name]


def outcome(module, folder, start=None):
    data = loaders(shuffle=False)
    fit(module, ADMM(Binary(), rho=0.05), every_epoch(folder), data=data, ckpt_path=start, max_epochs=2)
    state = trained_state(saved(folder, 1))
    return state["state_dict"], state["lightning_admm"]["run"], module.state_dict()


def silent(*_, **__):
    return None


def assigned_to_the_class():
    kind = type("Later", (Net,), {})
    for name in HOOKS:
        setattr(kind, name, silent)
    kind.training_step = Plain.training_step
    return kind()


def assigned_to_the_module():
    module = Net()
    vars(module).update(dict.fromkeys(HOOKS, silent), training_step=Plain.training_step.__get__(module))
    return module


def decorated():
    def step(self, batch):
        return self.loss(batch)

    return type(
        "Decorated", (Net,), {"training_step": functools.wraps(step)(lambda *a, **k: step(*a, **k))}
    )()


@pytest.mark.parametrize(
    "make",
    [
        type("WithoutSuper", (Net,), dict.fromkeys(HOOKS, silent)),
        type("MixinLast", (Plain, ADMMMixin), dict.fromkeys(HOOKS, silent)),
        type("OtherBaseFirst", (type("Base", (), dict.fromkeys(HOOKS, silent)), Net), {}),
        type("WithoutMixin", (Plain,), dict.fromkeys(HOOKS, silent)),
        assigned_to_the_class,
        assigned_to_the_module,
        decorated,
    ],
    ids=lambda make: make.__name__,
)
def test_no_way_of_overriding_hooks_switches_the_mixin_off(make):
    expected = outcome(Net(), "expected")
    assert_equal(outcome(make(), "first"), expected)
    assert_equal(outcome(make(), "second", saved("first", 0)), expected)


def test_the_module_can_bring_the_callback():
    module = type("Brings", (Net,), {"configure_callbacks": lambda _: ADMM(Binary())})()
    fit(module, PackedExport()).test(module, loaders()[1], verbose=False)
    assert is_feasible(Binary(), weights(module))


def test_every_validation_hook_sees_feasible_weights_whatever_the_order():
    seen = []

    def look(_, module):
        seen.append(is_feasible(Binary(), weights(module)))

    hooks = ("on_validation_start", "on_validation_end")
    module = type("Looks", (Net,), dict.fromkeys(hooks, lambda self: look(None, self)))()
    fit(module, *(on(h, look) for h in hooks), ADMM(Binary(), rho=0.05), *(on(h, look) for h in hooks))
    assert seen == [True] * 6 * 4


def test_what_hooks_put_into_a_checkpoint_is_feasible_and_stays():
    class Saves(Net):
        def on_save_checkpoint(self, checkpoint):
            checkpoint["parts"] = [self.net[0].state_dict()]
            checkpoint["copied"] = self.net[4].weight.detach().clone()

    class Drops(L.Callback):
        def on_save_checkpoint(self, trainer, module, checkpoint):
            del checkpoint["state_dict"]["net.0.bias"]

    fit(Saves(), Drops(), ADMM(Binary(), rho=0.05), every_epoch("saved"), max_epochs=1)
    checkpoint = torch.load(saved("saved", 0))
    assert is_feasible(Binary(), [checkpoint["parts"][0]["weight"], checkpoint["copied"]])
    assert "net.0.bias" not in checkpoint["state_dict"]


@pytest.mark.parametrize("method", ["auto", "textbook"])
def test_a_step_that_writes_to_parameters_can_be_replayed(method):
    class WithTeacher(Net):
        def __init__(self):
            super().__init__(norm=True)
            self.teacher = copy.deepcopy(self.net).requires_grad_(False)

        def training_step(self, batch):
            self.net[0].weight.data.clamp_(max=0.05)
            for slow, fast in zip(self.teacher.parameters(), self.net.parameters(), strict=True):
                slow.data = 0.9 * slow.data + 0.1 * fast.data
            return self.loss(batch) + (self.teacher(batch[0]) - self(batch[0])).square().mean()

    states = []
    for validation in ({"val_check_interval": 1}, {"limit_val_batches": 0}):
        fit(module := WithTeacher(), METHODS[method]({"net.*": Binary()}), max_epochs=2, **validation)
        assert is_feasible(Binary(), weights(module.net))
        states.append(module.state_dict())
    assert_equal(*states)


def test_a_step_that_differentiates_its_output_can_be_replayed():
    class Smooth(Net):
        def training_step(self, batch):
            [slope] = torch.autograd.grad(self.loss(batch), weights(self)[1], create_graph=True)
            return self.loss(batch) + slope.square().sum()

    fit(module := Smooth(norm=True), ADMM(Binary(), rho=0.05), max_epochs=1)
    inputs = module.net[0](loaders()[0].dataset.tensors[0])
    torch.testing.assert_close(module.net[1].running_mean, inputs.mean(0), atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("kind", [Net, Plain])
def test_a_module_can_be_copied_and_pickled_during_and_after_a_fit(kind):
    module, copies = kind(), []
    fit(module, ADMM(Binary()), on("on_train_epoch_end", lambda _, m: copies.append(copy.deepcopy(m))))
    assert len(copies) == 3
    assert copies[0].training_step.__self__ is copies[0]
    module._trainer = None
    assert_equal(pickle.loads(pickle.dumps(module)).state_dict(), module.state_dict())


def test_stochastic_weight_averaging_is_refused_at_setup():
    no_start = on("on_fit_start", lambda *_: pytest.fail("The fit began."))
    with pytest.raises(ValueError, match=r"StochasticWeightAveraging overwrites the .*use WeightAveraging"):
        fit(Net(), no_start, StochasticWeightAveraging(0.01), ADMM(Binary()))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("hook", ["on_validation_start", "on_train_end"])
def test_averaging_of_ones_own_is_caught_or_overruled(hook, order):
    module, average = Net(), Net(seed=1).state_dict()
    swap = on(hook, lambda _, m: weights(m)[0].data.copy_(average["net.0.weight"]))
    if hook == "on_train_end" and order == 1:
        fit(module, PackedExport(), swap, ADMM(Binary()))
        assert is_feasible(Binary(), weights(module))
        return
    with pytest.raises(ValueError, match=r"Something overwrote net\.0\.weight"):
        fit(module, PackedExport(), *[swap, ADMM(Binary())][::order])
    assert not Path("model.safetensors").exists()


class Tunable(Net):
    def __init__(self):
        super().__init__(norm=True)
        self.lr, self.batch_size = 0.02, 32

    def train_dataloader(self):
        return loaders(batch_size=self.batch_size, shuffle=False)[0]

    def val_dataloader(self):
        return loaders()[1]


@pytest.mark.parametrize("method", ["auto", "textbook"])
def test_the_tuner_leaks_nothing_into_the_run(method):
    states = []
    for tune in (True, False):
        module = Tunable()
        trainer = make_trainer(Pretraining(1), METHODS[method](Binary()), PackedExport())
        with heard() as texts:
            if tune:
                Tuner(trainer).lr_find(module, num_training=12, update_attr=False)
                Tuner(trainer).scale_batch_size(module, init_val=32, max_trials=1)
                module.batch_size = 32
                assert not Path("model.safetensors").exists()
            trainer.fit(module)
            trainer.test(module, loaders()[1], verbose=False)
        assert not texts
        assert trainer.global_step == 12
        states.append(module.state_dict())
    assert_equal(*states)


def test_a_search_for_the_rate_in_the_middle_of_a_run_gives_x_back():
    class Again(LearningRateFinder):
        def on_fit_start(self, trainer, module):
            pass

        def on_train_epoch_start(self, trainer, module):
            if trainer.current_epoch == 1:
                self.lr_find(trainer, module)

    starts = []
    for more in ([Again(num_training_steps=2, update_attr=False)], []):
        seen = {}
        look = on(
            "on_before_backward", lambda t, m, s=seen: s.setdefault(t.global_step, weights(m)[0].clone())
        )
        make_trainer(ADMM(Binary(), rho=0.05), look, *more).fit(Tunable())
        starts.append(seen[4])
    assert_equal(*starts)


@pytest.fixture
def _fresh_compiler():
    yield
    torch.compiler.reset()


@pytest.mark.usefixtures("_fresh_compiler")
@pytest.mark.parametrize(("part", "rho"), [("module", 0.05), ("child", "auto")])
def test_compiled_runs_equal_plain_ones_and_resume_either_way(part, rho):
    class Short(Net):
        def training_step(self, batch):
            return self.loss(batch)

        def validation_step(self, batch):
            self.loss(batch)

    def train(compiled, folder, start=None):
        module = Short(norm=True)
        if compiled and part == "child":
            module.net = torch.compile(module.net, backend="aot_eager")
        callbacks = ADMM({"net.0.weight": Sparse(0.3), "net.4.*": Binary()}, rho=rho), every_epoch(folder)
        wrapped = torch.compile(module, backend="aot_eager") if compiled and part == "module" else module
        fit(wrapped, *callbacks, PackedExport(), data=loaders(shuffle=False), ckpt_path=start)
        assert "_orig_mod" not in str(torch.load(saved(folder, 2)))
        assert b"_orig_mod" not in Path("model.safetensors").read_bytes()
        return load_packed("model.safetensors")

    expected = train(False, "plain")
    assert_equal(train(True, "compiled"), expected, atol=1e-6)
    assert_equal(train(False, "then-plain", saved("compiled", 0)), expected, atol=1e-6)
    assert_equal(train(True, "then-compiled", saved("plain", 0)), expected, atol=1e-6)


def scheduled(make, interval):
    class Scheduled(Net):
        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            return [optimizer], [{"scheduler": make(optimizer, self), "interval": interval}]

    return Scheduled()


RATES = torch.optim.lr_scheduler


def linear_decay(optimizer, steps):
    return RATES.LambdaLR(optimizer, lambda step: 1 - step / steps)


@pytest.mark.parametrize(
    ("make", "interval", "restart", "message"),
    [
        (
            lambda o, m: RATES.StepLR(o, 1, 0.01),
            "epoch",
            False,
            "starts at a learning rate of 2e-06.*restart_optimizer",
        ),
        (lambda o, m: RATES.StepLR(o, 1, 0.01), "epoch", True, None),
        (lambda o, m: RATES.CosineAnnealingLR(o, 4), "epoch", False, None),
        (lambda o, m: RATES.CosineAnnealingLR(o, 4), "epoch", True, "only 2 are left.*admm_phase_steps"),
        (
            lambda o, m: RATES.OneCycleLR(o, 0.02, m.trainer.estimated_stepping_batches),
            "step",
            True,
            "only 8 are left",
        ),
        (lambda o, m: RATES.OneCycleLR(o, 0.02, m.admm_phase_steps()), "step", True, None),
        (lambda o, m: linear_decay(o, m.trainer.estimated_stepping_batches), "step", True, "only 8 are left"),
        (lambda o, m: linear_decay(o, m.admm_phase_steps()), "step", True, None),
    ],
)
def test_a_schedule_that_does_not_fit_the_constrained_phase_is_reported(make, interval, restart, message):
    callbacks = Pretraining(2, restart_optimizer=restart), ADMM(Binary())
    with pytest.warns(ADMMWarning, match=message) if message else heard() as texts:
        fit(scheduled(make, interval), *callbacks, max_epochs=4)
    assert message or not texts
