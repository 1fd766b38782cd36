"""Starting weights for fine-tuning, from torchvision or from a file."""

import pickle
from collections.abc import Mapping

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file
from torch import Tensor, nn
from torchvision import models

from lightning_admm.errors import SetupError
from lightning_admm.storage import load_packed
from lightning_admm.storage.container import METADATA_KEY
from lightning_admm.storage.paths import Location, StoreError, local_copy, locate


def load_pretrained(network: nn.Module, name: str, weights: str) -> None:
    """Load `weights` into the network. A last layer for another number of classes stays as it is."""
    path = locate(weights)
    state = _read(path) if path.suffix or "/" in weights else _download(name, weights)
    own = network.state_dict()
    if own.keys().isdisjoint(state):  # the file of a whole Classifier
        state = {key.removeprefix("network."): value for key, value in state.items()}
    fitting = {key: state[key] for key in own if getattr(state.get(key), "shape", None) == own[key].shape}
    *_, head = (layer for layer, kind in network.named_modules() if isinstance(kind, nn.Linear | nn.Conv2d))
    needed = (key for key in own if not (key.startswith(f"{head}.") or key.endswith("num_batches_tracked")))
    if absent := [key for key in needed if key not in fitting]:
        raise SetupError(
            f"The weights {weights} do not fit {name}: {absent[0]} is missing or has another shape. "
            "Name the state_dict of this network."
        )
    network.load_state_dict(own | fitting)


def _read(path: Location) -> Mapping[str, Tensor]:
    remedy = "Set weights to a state_dict saved with torch.save or safetensors, or to a packed file."
    if not path.is_file():
        raise SetupError(f"The weights file {path} does not exist. {remedy}")
    try:
        with local_copy(path) as local:
            if path.suffix.lower() == ".safetensors":
                with safe_open(local, "pt") as file:
                    is_packed = METADATA_KEY in (file.metadata() or {})
                return load_packed(local) if is_packed else load_file(local)
            state = torch.load(local, map_location="cpu", weights_only=True)
    except StoreError:
        raise
    except (OSError, EOFError, LookupError, RuntimeError, pickle.UnpicklingError, SafetensorError) as error:
        raise SetupError(f"The weights file {path} cannot be read. {remedy}") from error
    if not isinstance(state, Mapping):
        raise SetupError(f"{path} holds a {type(state).__name__}. {remedy}")
    return state


def _download(name: str, weights: str) -> Mapping[str, Tensor]:
    offered = models.get_model_weights(name).__members__ if name in models.list_models(models) else {}
    if weights not in offered:
        choices = ", ".join([*offered, "the path of a state_dict file"])
        raise SetupError(f"{name} has no weights named {weights!r}. Set weights to {choices} or null.")
    try:
        return offered[weights].get_state_dict(progress=True, check_hash=True, weights_only=True)
    except (OSError, RuntimeError) as error:
        raise SetupError(
            f"The pretrained weights of {name} could not be downloaded from {offered[weights].url} "
            f"({error}). Set weights to the path of a copy, or to null to start from random weights."
        ) from error
