"""What the tests of trust share."""

import warnings
from contextlib import contextmanager
from pathlib import Path

import lightning as L
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils._pytree import tree_flatten_with_path

from lightning_admm import ADMMWarning


def every_epoch(folder, **options):
    return ModelCheckpoint(folder, filename="{epoch}", save_top_k=-1, **options)


def saved(folder, epoch):
    return str(Path(folder, f"epoch={epoch}.ckpt"))


def trained_state(path):
    """All that training has made of a checkpoint: weights, y, λ, ρ, masks, phase, moments and generators."""
    checkpoint = torch.load(path, weights_only=True)
    return {key: checkpoint[key] for key in ("state_dict", "lightning_admm", "optimizer_states")}


def assert_equal(actual, expected, atol=0):
    """Compare nested tensors and plain values, bit for bit unless a tolerance is given."""
    ours, theirs = (dict(tree_flatten_with_path(tree)[0]) for tree in (actual, expected))
    assert ours.keys() == theirs.keys()
    for path, value in theirs.items():
        if isinstance(value, torch.Tensor) and not (
            value.dtype == ours[path].dtype and value.equal(ours[path])
        ):
            torch.testing.assert_close(
                ours[path], value, rtol=0, atol=atol, msg=lambda m, p=path: f"{p}: {m}"
            )
        elif isinstance(value, float):
            assert abs(ours[path] - value) <= atol or ours[path] == value, path
        elif not isinstance(value, torch.Tensor):
            assert ours[path] == value, path


def on(hook, action):
    """A callback that calls `action(trainer, module)` in one hook."""
    return type("On", (L.Callback,), {hook: lambda _, trainer, module, *__: action(trainer, module)})()


@contextmanager
def heard(*, cost=False):
    """Collect the texts of the library's warnings. That of a large `cost` is left out unless it is asked for.

    A toy network that trains for a dozen steps often earns that one.
    """
    texts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield texts
        finally:
            own = (str(w.message) for w in caught if issubclass(w.category, ADMMWarning))
            texts += [text for text in own if cost or not text.startswith("The constraint costs much")]
