"""Evaluating the weights of a packed file."""

from pathlib import Path

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor
from torch.nn.parameter import is_lazy

from lightning_admm.core import shards
from lightning_admm.core.patterns import plain_name
from lightning_admm.errors import SetupError
from lightning_admm.storage import load_packed


class PackedWeights(Callback):
    """Loads a packed file once the module has its final layers, dtype and devices."""

    def __init__(self, path: str | Path) -> None:
        self.path, self.state = path, load_packed(path)

    def _load(self, trainer: Trainer, pl_module: LightningModule) -> None:
        shards.reshard(pl_module)
        own = pl_module.state_dict()
        keys = {plain_name(key): key for key in own}
        problems = [
            *(f"it lacks {name}" for name in keys if name not in self.state),
            *(f"the model has no {name}" for name in self.state if name not in keys),
            *(
                f"{name} is {list(value.shape)} in the file and {list(own[keys[name]].shape)} in the model"
                for name, value in self.state.items()
                if name in keys and _has_another_shape(value, own[keys[name]])
            ),
        ]
        if problems:
            raise SetupError(
                f"{self.path} does not fit this model: {problems[0]}. "
                "Use the config.yaml of the run that wrote it."
            )
        pl_module.load_state_dict(
            {key: _laid_out_as(self.state[name], own[key]) for name, key in keys.items()}
        )

    on_validation_start = on_test_start = on_predict_start = _load


def _has_another_shape(value: object, own: object) -> bool:
    both_tensors = isinstance(value, Tensor) and isinstance(own, Tensor) and not is_lazy(own)
    return both_tensors and value.shape != own.shape  # type: ignore[attr-defined]


def _laid_out_as(value: Tensor, target: Tensor) -> Tensor:
    return shards.spread(shards.scatter(value, target), target)
