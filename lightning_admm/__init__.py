"""Train a Lightning model to exactly binary, low-bit or sparse weights, and ship a file that small.

Names load on first use, so that reading a packed file does not import Lightning.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# ruff: noqa: F401
if TYPE_CHECKING:
    from lightning_admm.budget.oneshot import compress
    from lightning_admm.callbacks.admm import ADMM
    from lightning_admm.callbacks.baselines import ProjectAfterTraining, ProjectedGradient
    from lightning_admm.callbacks.packed_export import PackedExport
    from lightning_admm.callbacks.plots import Plots
    from lightning_admm.callbacks.pretraining import Pretraining
    from lightning_admm.callbacks.rho_scheduler import RhoScheduler
    from lightning_admm.callbacks.storage_monitor import StorageMonitor
    from lightning_admm.constraints import (
        L1,
        Ball,
        Binary,
        ByteBudget,
        Channels,
        Constraint,
        Joint,
        Lattice,
        NofM,
        Sparse,
        Ternary,
        Uniform,
    )
    from lightning_admm.core.inner_stop import Inexact, Patience
    from lightning_admm.core.updates import Randomized, Soft
    from lightning_admm.decentralized import DecentralizedStrategy, RandomK, ScaledSign, TopK
    from lightning_admm.errors import ADMMError, ADMMWarning
    from lightning_admm.mixin import ADMMMixin
    from lightning_admm.storage import load_packed, save_packed
    from lightning_admm.storage.onnx_export import export_onnx

_MODULES = {
    "budget.oneshot": ["compress"],
    "callbacks.admm": ["ADMM"],
    "callbacks.baselines": ["ProjectAfterTraining", "ProjectedGradient"],
    "callbacks.packed_export": ["PackedExport"],
    "callbacks.plots": ["Plots"],
    "callbacks.pretraining": ["Pretraining"],
    "callbacks.rho_scheduler": ["RhoScheduler"],
    "callbacks.storage_monitor": ["StorageMonitor"],
    "constraints": [
        "L1",
        "Ball",
        "Binary",
        "ByteBudget",
        "Channels",
        "Constraint",
        "Joint",
        "Lattice",
        "NofM",
        "Sparse",
        "Ternary",
        "Uniform",
    ],
    "core.inner_stop": ["Inexact", "Patience"],
    "core.updates": ["Randomized", "Soft"],
    "decentralized": ["DecentralizedStrategy", "RandomK", "ScaledSign", "TopK"],
    "errors": ["ADMMError", "ADMMWarning"],
    "mixin": ["ADMMMixin"],
    "storage": ["load_packed", "save_packed"],
    "storage.onnx_export": ["export_onnx"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *_HOMES])
