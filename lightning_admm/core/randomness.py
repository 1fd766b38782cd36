"""Seed the global random generators, and save and restore them as values that load safely."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch


def random_state(device: torch.device) -> dict[str, Any]:
    """The state of Python's, NumPy's and torch's generators, with the one of `device`."""
    _, key, *rest = np.random.get_state()
    state = {
        "python": random.getstate(),
        "numpy": (torch.from_numpy(np.asarray(key, np.int64)), *rest),
        "cpu": torch.get_rng_state(),
    }
    if device.type != "cpu":
        state[device.type] = torch.get_device_module(device).get_rng_state(device)
    return state


def set_random_state(state: dict[str, Any], device: torch.device) -> None:
    """Put back what `random_state` gave."""
    version, words, spare = state["python"]
    random.setstate((version, tuple(words), spare))
    key, place, has_spare, spare = state["numpy"]
    np.random.set_state(("MT19937", key.cpu().numpy().astype(np.uint32), place, has_spare, spare))
    torch.set_rng_state(state["cpu"].cpu())
    if device.type != "cpu" and device.type in state:
        torch.get_device_module(device).set_rng_state(state[device.type].cpu(), device)


@contextmanager
def same_random_state(device: torch.device) -> Iterator[None]:
    """Undo the draws that the block makes."""
    state = random_state(device)
    try:
        yield
    finally:
        set_random_state(state, device)


def seed_all(seed: int, device: torch.device) -> None:
    """Seed the generators of `random_state`. Those of other devices stay as they are."""
    random.seed(seed)
    np.random.seed(seed % 2**32)
    torch.default_generator.manual_seed(seed)
    if device.type != "cpu":
        state = torch.Generator(device).manual_seed(seed).get_state()
        torch.get_device_module(device).set_rng_state(state, device)
