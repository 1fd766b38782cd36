"""A setup that cannot work fails before the first step, with the cause and the remedy."""

from pathlib import Path
from types import SimpleNamespace

import lightning as L
import pytest
from lightning.pytorch.strategies import DDPStrategy, DeepSpeedStrategy, FSDPStrategy, XLAStrategy

from lightning_admm import (
    ADMM,
    L1,
    Binary,
    Inexact,
    PackedExport,
    Patience,
    Pretraining,
    ProjectedGradient,
    Randomized,
    RhoScheduler,
    Soft,
    Sparse,
)
from lightning_admm.integration.checks import check_trainer
from tests.toys import Net, fit, loaders


class NoStep(L.Callback):
    def on_train_batch_start(self, *_):
        pytest.fail("Training began.")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ADMM(Binary(), rho=-1), "rho.* is -1. Set it to a finite number that is above 0"),
        (lambda: ADMM(Binary(), rho="high"), "rho"),
        (lambda: ADMM(Binary(), every_n_epochs=2), "every_n_epochs needs textbook ADMM.*Set rho to a number"),
        (lambda: ADMM(Binary(), update=Soft(1.0)), "update needs textbook"),
        (lambda: ADMM(Binary(), inner_stop=Inexact(0.1)), "inner_stop needs textbook"),
        (lambda: ADMM(L1(0.1)), r"L1\(weight=0.1\) needs textbook"),
        (lambda: ADMM(Binary(), rho=1, every_n_epochs=1, every_n_steps=1), "Give one"),
        (lambda: ADMM(Binary(), rho=1, every_n_steps=0), "at least 1"),
        (lambda: ADMM(Sparse(0.1), rho=1, update=Randomized(0.5)), "Randomized cannot be used with Sparse"),
        (lambda: ADMM(Binary(), rho=1, inner_stop=Inexact(0.1, mu=2)), "can never be met"),
        (lambda: ADMM("binary"), "^'binary' is not a constraint"),
        (RhoScheduler, "exactly one"),
        (lambda: RhoScheduler(milestones={3: -1}), "rho at epoch 3"),
        (lambda: Pretraining(-1), "at least 0"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("callbacks", "options", "message"),
    [
        ([ADMM({"fc.*": Binary()})], {}, "matches no parameter.*net.0.weight"),
        ([ADMM(Binary()), PackedExport("file/net.safetensors")], {}, "file/net.safetensors"),
        ([ADMM(Binary())], {"max_epochs": -1}, "length is unknown. Set max_steps"),
        ([ADMM(Binary()), RhoScheduler(growth=2)], {}, "RhoScheduler needs textbook"),
        ([ADMM(Binary()), Pretraining(3)], {}, "max_epochs counts both phases"),
        ([Binary()], {}, r"is a constraint, not a callback. Pass ADMM\(Binary"),
        ([Pretraining(1)], {}, "without an ADMM callback"),
        ([ProjectedGradient(Binary()), RhoScheduler(growth=2)], {}, "without an ADMM callback"),
        ([ADMM(Binary()), ProjectedGradient(Binary())], {}, "Keep one"),
        ([ADMM(Binary(), rho=1, inner_stop=Patience("val_loss", 2))], {"limit_val_batches": 0}, "has none"),
    ],
)
def test_bad_setups(callbacks, options, message):
    Path("file").touch()
    with pytest.raises(ValueError, match=message):
        fit(Net(), NoStep(), *callbacks, **options)


@pytest.mark.parametrize("kind", [DeepSpeedStrategy, FSDPStrategy, XLAStrategy])
def test_strategies_that_cannot_work_are_refused_by_name(kind):
    trainer = SimpleNamespace(strategy=object.__new__(kind))  # none of them can be made on a CPU alone
    with pytest.raises(ValueError, match=f"{kind.__name__} is not supported.*ModelParallelStrategy"):
        check_trainer(trainer)


def test_local_sgd_is_refused():
    with pytest.raises(ValueError, match="DDPStrategy with model_averaging_period is not supported"):
        check_trainer(SimpleNamespace(strategy=DDPStrategy(model_averaging_period=4)))


def test_patience_that_cannot_run_out_is_reported(recwarn):
    rule = Patience("val_loss", 2)
    fit(Net(), ADMM(Binary(), rho=0.05, inner_stop=rule), val_check_interval=1, max_epochs=1)
    assert not any("Patience" in str(warning.message) for warning in recwarn)
    with pytest.warns(UserWarning, match="Patience needs 3 validations.*holds 2"):
        fit(Net(), ADMM(Binary(), rho=0.05, inner_stop=rule, every_n_epochs=3), max_epochs=1)


def test_data_without_a_length_needs_max_steps():
    class Stream:
        def __iter__(self):
            return iter(loaders()[0])

    with pytest.raises(ValueError, match="length is unknown"):
        fit(Net(), NoStep(), ADMM(Binary()), data=[Stream()])
    module = Net()
    fit(module, ADMM(Binary("tensor")), data=[Stream()], max_steps=10)
    assert len(module.net[0].weight.unique()) == 2


def test_a_metric_that_is_not_logged_fails_at_the_first_validation():
    with pytest.raises(ValueError, match=r"'val_los', which was not logged.*val_loss"):
        fit(Net(), ADMM(Binary(), rho=1, inner_stop=Patience("val_los", 2)))
