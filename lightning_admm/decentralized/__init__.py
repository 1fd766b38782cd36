"""Training on a graph of workers who send compressed messages to their neighbours alone.

The strategy loads on first use, so that a simulation does not import Lightning.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lightning_admm.decentralized.compressors import Compressor, RandomK, ScaledSign, TopK
from lightning_admm.decentralized.failures import WorkerLostError
from lightning_admm.decentralized.graphs import Topology
from lightning_admm.decentralized.methods import ChocoSGD, PacedPrimalDual, PrimalDual, ProxPDA
from lightning_admm.decentralized.problems import Problem, nonconvex_regression
from lightning_admm.decentralized.simulation import simulate

if TYPE_CHECKING:
    from lightning_admm.decentralized.strategy import DecentralizedStrategy

__all__ = [
    "ChocoSGD",
    "Compressor",
    "DecentralizedStrategy",
    "PacedPrimalDual",
    "PrimalDual",
    "Problem",
    "ProxPDA",
    "RandomK",
    "ScaledSign",
    "TopK",
    "Topology",
    "WorkerLostError",
    "nonconvex_regression",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name != "DecentralizedStrategy":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.strategy"), name)
