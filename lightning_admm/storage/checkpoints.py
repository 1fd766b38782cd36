"""Reading a checkpoint without running any code in it."""

import pickle
from typing import Any

import torch

from lightning_admm.errors import SetupError
from lightning_admm.storage.paths import AnyPath, StoreError, local_copy, locate


def read_checkpoint(source: AnyPath) -> dict[str, Any]:
    """The contents of a Lightning checkpoint."""
    path = locate(source)
    remedy = "Name a .ckpt file from a run's checkpoints folder."
    if not path.is_file():
        raise SetupError(
            f"The checkpoint {path} {'is a folder' if path.is_dir() else 'does not exist'}. {remedy}"
        )
    if path.suffix.lower() == ".safetensors":
        raise SetupError(f"{path} is no checkpoint. A packed file goes to `inspect`, or after --packed.")
    try:
        with local_copy(path) as file:
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
    except StoreError:
        raise
    except (OSError, EOFError, LookupError, RuntimeError, ValueError, pickle.UnpicklingError) as error:
        if "Unsupported global" in str(error):
            raise SetupError(
                f"{path} holds Python objects, and loading them could run code. Save no whole model, and "
                "keep a module's hyperparameters to plain values, with save_hyperparameters(ignore=...)."
            ) from error
        raise SetupError(f"{path} is damaged or no checkpoint. {remedy}") from error
    if not isinstance(checkpoint, dict) or not isinstance(checkpoint.get("state_dict"), dict):
        raise SetupError(
            f"{path} has no state_dict entry, so it is no Lightning checkpoint. {remedy} A bare state_dict "
            "goes to the model's own load_state_dict."
        )
    return checkpoint
